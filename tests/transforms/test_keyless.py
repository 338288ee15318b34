"""Deletes and bans with no key, which reach every key."""

import base64
import json
import math
import random
from collections import defaultdict
from pathlib import Path

import pytest
from apache_beam.transforms.window import FixedWindows, SlidingWindows
from apache_beam.utils.timestamp import Timestamp
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from beam_csm import InvalidEventError, Rejected, Selector, StateError, oracles, select_rows
from beam_csm.events.changes import ELSEWHERE, EVERYTHING, REMOVES, is_change_log_delete
from beam_csm.transforms.keys import holders
from beam_csm.transforms.keys.processor import KeyProcessor
from beam_csm.transforms.state import removals
from beam_csm.transforms.streaming import group_log
from tests.transforms.driver import CELLS, Driver, in_all_conditions, start_fresh_process
from tests.transforms.harness import BUNDLED, TAGS, Script, event, in_order, run

pytestmark = pytest.mark.filterwarnings("ignore")
RULES = {"upsert": True, "delete_when": "op=delete", "ban_when": "op=ban", "max_changes": 1}
KEYED = {"key": "desk", "time": "t", **RULES}
GOLDEN = Path(__file__).parents[1] / "golden/keyless-v1.json"


def mixed_events(count, seed=0, ids=12):
    """Four desks, of which the later ones begin later. A fifth of the events remove an id."""
    draw, events = random.Random(seed), []
    for n in range(count):
        each = {"id": f"e{draw.randrange(ids)}", "t": 1000 + n}
        if (op := draw.choices([None, "delete", "ban"], [16, 3, 1])[0]) is None:
            each["tags"] = draw.sample(range(30), draw.randint(1, 6))
        if op is None or draw.random() < 0.3:
            each["desk"] = draw.choice("abcd"[: 2 + 3 * n // count])
        events.append(each | {"op": op})
    return events


def by_plain_model(events, max_age=math.inf):
    """The deltas of a `Selector` for each desk that gets only what concerns it. None is evicted."""
    born, own_bans, bans, given = defaultdict(dict), defaultdict(set), set(), defaultdict(list)
    for each in events:
        name, now = each["id"], each["t"]
        if "desk" in each:
            desks = [] if name in bans else [each["desk"]]
        else:
            desks = [desk for desk in born if born[desk].get(name, -math.inf) + max_age > now]
            bans |= {name} if each["op"] == "ban" else set()
        for desk in desks:
            given[desk].append(each)
            own_bans[desk] |= {name} if each["op"] == "ban" else set()
            if each["op"]:
                born[desk].pop(name, None)
            elif name not in own_bans[desk]:
                born[desk][name] = now
    deltas, ageing = [], {} if max_age == math.inf else {"max_age": max_age}
    for desk, own in given.items():
        selector = Selector(3, TAGS, key=desk, time="t", **RULES, **ageing)
        deltas += [*selector.add_many(own), *selector.advance(events[-1]["t"])]
    return in_order(deltas)


def streamed(events, per_bundle, **options):
    driver = Driver(key="desk", options=RULES | options)
    for start in range(0, len(events), per_bundle):
        driver.send((bundle := events[start : start + per_bundle])[::-1])
        driver.settle(bundle[-1]["t"] + 0.5)
    return driver


def removal(t, name, op="delete"):
    return {"id": name, "t": t, "op": op}


@in_all_conditions
@settings(max_examples=5, suppress_health_check=list(HealthCheck))
@given(st.integers(0, 10**6), st.sampled_from([1, 7, 50]), st.sampled_from([None, 9]))
def test_each_key_takes_just_the_removals_of_ids_that_it_holds(seed, per_bundle, max_age):
    events = mixed_events(50, seed)
    driver = streamed(events, per_bundle, max_age=max_age)
    assert in_order(driver.deltas) == by_plain_model(events, max_age or math.inf)


@pytest.mark.parametrize("seed", range(3))
def test_under_tiny_limits_a_key_fares_alike_in_any_company_and_any_batches(seed, monkeypatch):
    monkeypatch.setattr(removals, "MOST_IDS", 8)
    monkeypatch.setattr(removals, "TIDY_EVERY", 3)
    monkeypatch.setattr(holders, "_SLACK_ENTRIES", 1)
    events = mixed_events(240, seed, ids=30)
    together = in_order(streamed(events, 5, max_candidates=4).deltas)
    assert together != in_order(streamed(events, 240).deltas), "some events should be evicted"
    for desk, per_bundle in [("a", 240), ("c", 17)]:
        own = [each for each in events if each.get("desk", desk) == desk]
        alone = streamed(own, per_bundle, max_candidates=4)
        alone.settle(events[-1]["t"] + 0.5)
        assert alone.deltas == [each for each in together if each.key == desk]


@in_all_conditions
def test_no_late_version_undoes_a_delete_even_in_a_key_that_is_new():
    driver = streamed([event(1, "x", desk="a"), removal(5, "x")], 2)
    driver.send([event(3, "x", desk="a"), event(4, "x", desk="b"), event(6, "x", desk="c")])
    driver.settle(7)
    changes = [(each.key, each.seq, each.added) for each in in_order(driver.deltas)]
    assert changes == [("a", 1, ["x"]), ("a", 2, []), ("c", 1, ["x"])]


@pytest.mark.parametrize("is_fresh", [False, True])
def test_a_key_that_does_not_hold_the_id_is_not_opened(is_fresh, monkeypatch):
    driver = streamed([event(1, f"e{n % 10}", desk=n) for n in range(30)], 30)
    opened, advance = [], KeyProcessor.advance
    spy = lambda self, *times: (opened.append(self._address.key), advance(self, *times))  # noqa: E731
    monkeypatch.setattr(KeyProcessor, "advance", spy)
    if is_fresh:
        start_fresh_process()
    driver.send([removal(2, "e3")])
    driver.settle(3)
    assert sorted(opened) == ["13", "23", "3"]


def test_beyond_the_limit_deletes_go_before_bans_and_neither_goes_in_silence(monkeypatch, caplog):
    monkeypatch.setattr(removals, "MOST_IDS", 8)
    monkeypatch.setattr(removals, "TIDY_EVERY", 1)
    monkeypatch.setattr(group_log, "SLACK_BYTES", 0)
    driver = streamed([removal(1, "b", "ban"), *(removal(t, f"d{t}") for t in range(2, 200))], 10)
    assert sum(map(len, driver.state["history"])) < 10_000
    driver.send([event(1, "d2", desk="a"), event(300, "b", desk="a")])
    driver.settle(301)
    [rejected] = driver.outputs
    assert isinstance(rejected, Rejected)
    assert "too late to tell" in rejected.reason
    assert "more bans" not in caplog.text
    driver.send([*(removal(t, f"b{t}", "ban") for t in range(302, 312)), event(312, "b", desk="a")])
    driver.settle(313)
    assert [each.added for each in driver.deltas] == [["b"]]
    assert "more bans" in caplog.text


@pytest.mark.slow
def test_saved_state_carries_them_to_other_groups_and_to_a_stream():
    events = mixed_events(80, seed=4)
    monday, tuesday, wanted = events[:40], events[40:], by_plain_model(events)
    first = run(monday, save_state=True, key_groups=3, **KEYED)
    idle = run([], resume=first.state, save_state=True, key_groups=1, **KEYED)
    second = run(tuesday, resume=idle.state, **KEYED)
    assert in_order(first.deltas + second.deltas) == wanted
    assert second.count("banned") > 0
    live = run(Script(tuesday), runner=BUNDLED, resume=first.state, key_groups=2, **KEYED)
    assert live.deltas == second.deltas
    with pytest.raises((StateError, RuntimeError), match="only with key_groups"):
        run(Script(tuesday), runner=BUNDLED, resume=first.state, **KEYED)


def test_a_ban_holds_in_the_windows_of_its_time_and_one_that_is_too_late_is_rejected_once():
    options = {"window": SlidingWindows(20, 10), "key_groups": 4, **KEYED}
    monday = run([event(11, "x", desk="a"), removal(21, "x", "ban")], save_state=True, **options)
    later = [event(31, "x", desk="b"), removal(5, "y")]
    tuesday = run(later, resume=monday.state, **options)
    held = {(s.key, s.window[17:19]): s.members for s in monday.snapshots + tuesday.snapshots}
    assert held == {("a", "00"): ["x"], ("a", "10"): [], ("b", "30"): ["x"]}
    assert ["window was over" in each.reason for each in tuesday.rejected] == [True, True]


def test_the_windows_of_a_stream_give_the_deltas_of_a_bounded_run():
    events, options = mixed_events(60, seed=2), {"window": FixedWindows(25), **KEYED}
    live = run(Script(events[:30], 1030, events[30:]), runner=BUNDLED, key_groups=3, **options)
    assert live.deltas == run(events, key_groups=2, **options).deltas


@pytest.mark.slow
def test_an_oracle_that_samples_its_key_takes_them_too():
    events = [event(t, desk="a", xy=[t, 1]) for t in range(1, 4)] + [removal(4, "e2", "ban")]
    got = run(events, 3, oracles.FacilityLocation("xy"), key_groups=2, **KEYED)
    assert [(each.key, each.members) for each in got.snapshots] == [("a", ["e1", "e3"])]


def test_where_it_cannot_reach_every_key_it_is_rejected_with_that_reason():
    events = [event(1, "x", desk="a"), removal(2, "x")]
    [rejected] = run(Script(events), runner=BUNDLED, **KEYED).rejected
    assert "only with key_groups" in rejected.reason
    with pytest.raises(InvalidEventError, match="only a pipeline"):
        select_rows(events, 3, TAGS, **KEYED)


def test_a_key_that_is_there_in_part_or_is_unreadable_does_not_mean_every_key():
    faulty = [removal(2, "x") | {"desk": "a"}, removal(3, "x") | {"desk": [], "shop": []}, event(4)]
    options = {**KEYED, "key": ["desk", "shop"], "key_groups": 2}
    got = run(
        [event(1, "x", desk="a", shop=1), *faulty, removal(5, "x") | {"shop": None}], **options
    )
    assert len(got.rejected) == len(faulty)
    assert [each.event_time[17:19] for each in got.deltas] == ["01", "05"]


def changes_of(deltas):
    return [(each.key, each.added, each.removed) for each in in_order(deltas)]


@pytest.fixture
def change_log(monkeypatch):
    for options in (RULES, KEYED):
        monkeypatch.setitem(options, "delete_when", ["op=delete", is_change_log_delete])


def test_only_a_change_log_can_truncate():
    got = run([event(1, desk="a"), event(2, desk="a") | {REMOVES: EVERYTHING}], **KEYED)
    assert got.snapshots[0].members == ["e1", "e2"]


@pytest.mark.usefixtures("change_log")
@in_all_conditions
def test_a_move_removes_its_id_from_every_key_but_its_own():
    def moved(t, desk):
        return [event(t, "x", desk=desk), removal(t, "x") | {"desk": desk, REMOVES: ELSEWHERE}]

    driver = streamed([*moved(1, "a"), *moved(2, "a"), *moved(3, "b")], 1)
    assert changes_of(driver.deltas) == [("a", ["x"], []), ("a", [], ["x"]), ("b", ["x"], [])]


@pytest.mark.usefixtures("change_log")
@pytest.mark.parametrize("key", ["desk", None])
def test_a_truncate_empties_every_shelf_and_lets_no_spare_event_in(key):
    before = [event(t, desk="ab"[t % 2]) for t in range(1, 40)]
    truncate, after = {"t": 50, "op": "delete", REMOVES: EVERYTHING}, event(60, desk="a")
    move = removal(61, "e60") | {"desk": "a", REMOVES: ELSEWHERE}
    options = KEYED | {"key": key, "key_groups": 3, "max_candidates": 8}
    got = run([*before, truncate, after, move], **options)
    assert not got.rejected
    assert not [each.added for each in got.deltas if each.event_time[17:19] == "50" and each.added]
    held = [(each.members, each.upper_bound) for each in got.snapshots]
    assert held == [(["e60"], 1), ([], 0)][: 2 if key else 1]
    live = run(Script(before, 45, [truncate, after, move]), runner=BUNDLED, **options)
    assert live.deltas == got.deltas


@pytest.mark.usefixtures("change_log")
@in_all_conditions
def test_a_version_from_before_a_truncate_is_rejected():
    truncate = {"t": 5, "op": "delete", REMOVES: EVERYTHING}
    driver = streamed([event(1, desk="a"), truncate], 1)
    driver.send([event(3, desk="b")])
    driver.settle(6)
    assert changes_of(driver.deltas) == [("a", ["e1"], []), ("a", [], ["e1"])]
    assert "too late" in driver.outputs[-1].reason


def write_golden():
    """Run by hand, once, for a new version of the format."""
    events = mixed_events(80, seed=4)[:40]
    driver = streamed(events, 7)
    stored = {
        "cells": driver.state,
        "timers": {tag: at.micros for tag, at in driver.timers.items()},
        "saved": run(events, save_state=True, **KEYED).state,
    }
    text = json.dumps(stored, indent=1, default=lambda data: base64.b64encode(data).decode())
    GOLDEN.write_text(text + "\n")


def test_stored_removals_open_in_every_later_release():
    stored, events = json.loads(GOLDEN.read_text()), mixed_events(80, seed=4)
    earlier = by_plain_model(events[:40])
    wanted = [each for each in by_plain_model(events) if each not in earlier]
    driver = Driver(key="desk", options=RULES)
    driver.state = {name: list(map(base64.b64decode, stored["cells"][name])) for name in CELLS}
    driver.timers = {tag: Timestamp(micros=at) for tag, at in stored["timers"].items()}
    driver.send(events[40:])
    driver.settle()
    assert in_order(driver.deltas) == wanted
    saved = list(map(base64.b64decode, stored["saved"]))
    assert run(events[40:], resume=saved, key_groups=2, **KEYED).deltas == wanted
