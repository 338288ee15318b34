"""Churn by the clock, in the summary and on the page."""

import random
import statistics

import msgpack
import pytest

from beam_csm._report.churn import Churn
from beam_csm.events.extraction.times import format_time
from tests.report.records import content_of, delta

HOUR = 3600


def timed(*changes, key=None):
    """Each change is a time in seconds, the ids added and the ids removed."""
    return [
        delta(seq, seq, added, removed, key=key, event_time=format_time(at * 10**6))
        for seq, (at, added, removed) in enumerate(changes, 1)
    ]


DELTAS = timed(
    (0, "a", ""),
    (HOUR, "b", ""),
    (2 * HOUR - 1, "c", ""),
    (2 * HOUR, "a", "a"),
    (3 * HOUR, "", "b"),
    (30 * HOUR, "b", "a"),
    (31 * HOUR, "", "b"),
)
FIGURES = [
    ("Busiest hour", "2 added", "from 1970-01-01 01:00 UTC"),
    ("Busiest day", "3 added", "on 1970-01-01"),
    ("Median stay", "2 hours", "of the 3 that came and left"),
]


def test_the_page_shows_churn_only_for_a_timed_run(show):
    page = show(content_of(DELTAS))
    assert page.locator("#churn .tile > *").all_inner_texts() == [*sum(FIGURES, ())]
    assert not show(content_of([delta(1, 1, "a")])).locator("#churn").count()


@pytest.mark.parametrize("seed", range(5))
def test_any_order_and_any_split_give_the_true_stays(seed):
    draw, deltas, stays = random.Random(seed), [], []
    for key in "xy":
        since, changes = {}, []
        for at in sorted(draw.sample(range(90), 40)):
            member = draw.choice("abcd")
            if member in since:
                stays.append(at - since.pop(member))
                changes.append((at, "", member))
            else:
                since[member] = at
                changes.append((at, member, ""))
        deltas += timed(*changes, key=key)
    parts = [deltas[start : start + 7] for start in range(0, len(deltas), 7)]
    merged = Churn()
    for part in draw.sample(parts, len(parts)):
        churn = Churn()
        for each in draw.sample(part, len(part)) if seed % 2 else part:
            churn.add_delta(each)
        merged.add_wire(msgpack.unpackb(msgpack.packb(churn.to_wire()), use_list=False))
    hour, stay = merged.figures()
    assert hour.value == f"{len(deltas) - len(stays)} added"
    assert stay.value == f"{statistics.median_low(stays)} seconds"
    assert stay.remark == f"of the {len(stays)} that came and left"
