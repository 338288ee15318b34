"""Living shelves with far more living events than they retain."""

import random

import numpy as np
import pytest

from beam_csm import Selector, oracles, select_rows
from beam_csm.engine import versions
from beam_csm.engine.eviction.until_expiry import EvictedUntilExpiry

TAGS = oracles.Coverage("tags")


def places(count):
    """Around eight centres, which all move far away half-way through."""
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 30, (8, 2))[rng.integers(8, size=count)] + rng.normal(size=(count, 2))
    points[count // 2 :] += 100
    votes = rng.uniform(1, 2, count)
    return [{"id": n, "t": n, "at": points[n], "votes": votes[n]} for n in range(count)]


def snapshots(events, oracle, every, **options):
    selector = Selector(5, oracle, time="t", max_changes=1, **options)
    for start in range(0, len(events), every):
        selector.add_many(events[start : start + every])
        yield selector.snapshot()
        selector = Selector.from_bytes(
            selector.to_bytes(), 5, oracle, time="t", max_changes=1, **options
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rules", "certified"),
    [
        ({"max_age": 700}, (0.85, 0.85)),
        ({"max_age": 700, "relevance": "votes"}, (0.75, 0.75)),
        ({"half_life": 200}, (0.6, 0.5)),  # Without max_age, the summary never forgets.
    ],
    ids=str,
)
def test_the_certificate_stays_valid_and_forgets_what_has_aged_out(rules, certified):
    events = places(4400)
    oracle = oracles.FacilityLocation("at", reference=events[::40], bandwidth=2)
    small = list(snapshots(events, oracle, 220, max_candidates=100, **rules))
    full = list(snapshots(events, oracle, 220, max_candidates=None, **rules))
    assert not any(snapshot.history_complete for snapshot in small)
    assert all(ours.upper_bound >= best.value for ours, best in zip(small, full, strict=True))
    assert np.mean([ours.value / best.value for ours, best in zip(small, full, strict=True)]) > 0.98
    assert small[9].value / small[9].upper_bound >= certified[0]
    assert small[-1].value / small[-1].upper_bound >= certified[1]


def test_a_summary_covers_events_that_outlive_their_era():
    """The far event is evicted in the first era, and dies in the next."""
    oracle = oracles.FacilityLocation("at", reference=[[0.0], [50.0]], bandwidth=1)
    objective = oracle.objective()
    objective.append(oracle.features([{"at": [0.0]}, {"at": [50.0]}, {"at": [0.1]}], {}))
    solution, forgone = objective.evaluate([0]), EvictedUntilExpiry(max_age=100)
    forgone = forgone.plus(solution, np.array([1]), np.array([150]), 2, now=60)
    forgone = forgone.alive_at(120).plus(solution, np.array([2]), np.array([210]), 2, now=120)
    retained = oracle.objective()
    retained.append(oracle.features([{"at": [0.0]}], {}))
    evicted = forgone.evicted(140)
    assert retained.bound(2, (0,), evicted.singletons, evicted.summary) >= 2 - 1e-9
    assert (forgone.evicted(200).count, forgone.evicted(220).count) == (1, 0)


@pytest.mark.parametrize(
    ("rules", "sites", "values"),
    [
        ({"upsert": True}, "abcd", [3, 6, 6, 8]),
        ({"caps": {"site": 1}}, "abab", [3, 6, 6, 8]),
        ({"caps": {"site": 1}}, "abaa", [3, 6]),
        ({"pin_when": "site=a"}, "abcd", [3, 6]),
    ],
)
def test_a_walk_to_greedy_gains_where_no_single_swap_does(rules, sites, values):
    """Neither of the last two gains by any swap, but together they are better."""
    tags = [[1, 2, 3], [4, 5, 6], [1, 4, 7, 8], [2, 5, 9, 10]]
    events = [{"tags": each, "site": site} for each, site in zip(tags, sites, strict=True)]
    events += [{"tags": [], "site": "z"}] * 90
    arguments = {"k": 2, "oracle": TAGS, "max_changes": 1, "max_candidates": 128, **rules}
    deltas = Selector(**arguments).add_many(events)
    assert [delta.value for delta in deltas] == values

    selector, again = Selector(**arguments), []
    for event in events:
        again += selector.add_many([event])
        selector = Selector.from_bytes(selector.to_bytes(), **arguments)
    assert again == deltas


def test_state_is_flat_under_endless_updates_and_deletes(monkeypatch):
    monkeypatch.setattr(versions, "MOST_IDS", 1000)
    selector, rng, sizes = (
        Selector(3, TAGS, time="t", upsert=True, delete_when="gone", max_candidates=200),
        random.Random(0),
        [],
    )
    for start in range(0, 24_000, 400):
        selector.add_many(
            {"id": n + rng.randrange(999), "t": n, "tags": [n, n + 1], "gone": n % 9 == 0}
            for n in range(start, start + 400)
        )
        sizes.append(len(selector.to_bytes()))
    assert max(sizes[40:]) < 1.15 * max(sizes[:20])


@pytest.mark.parametrize("seed", range(8))
def test_two_tight_caps_reach_greedy(seed):
    draw, k, caps = random.Random(seed), 6, {"a": 1, "b": 1}
    rows = [{"a": draw.randrange(k), "b": draw.randrange(k), "s": n + 1} for n in range(40 * k)]
    greedy = []
    for row in reversed(rows):
        greedy += [row] * all(row["a"] != other["a"] and row["b"] != other["b"] for other in greedy)
    best, score = sum(row["s"] for row in greedy), oracles.Score("s")
    assert select_rows(rows, k, score, caps=caps).gains.sum() >= best

    selector = Selector(k, score, caps=caps, max_changes=1)
    deltas = selector.add_many(rows + [{"a": 0, "b": 0, "s": 0}] * 5 * k)
    assert max(len(delta.added) for delta in deltas) == 1
    assert selector.snapshot().value >= 0.99 * best
