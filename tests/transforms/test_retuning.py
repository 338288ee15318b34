"""Saved state and a stream's state go on under other options, as a `Selector`'s bytes do."""

import pytest

from beam_csm import Selector, StateError, oracles
from tests.living_model import living_events
from tests.transforms.driver import Driver, in_all_conditions
from tests.transforms.harness import TAGS, in_order, run

pytestmark = pytest.mark.filterwarnings("ignore:event .* moved the clock")
EVENTS = [each | {"t": 1000 + n, "desk": "ab"[n % 2]} for n, each in enumerate(living_events(60))]
OLD = {"max_age": 40, "caps": {"author": 2, "site": 3}}
NEW = {"max_age": 25, "half_life": 9, "caps": {"site": 1}, "max_changes": 1, "retune": True}


def by_selector(events, taken, key=None, until=None):
    """The deltas after `taken` events, where k goes from 5 to 2."""
    deltas = []
    for desk in "ab" if key else [None]:
        first, rest = (
            [e for e in part if desk in (None, e["desk"])]
            for part in (events[:taken], events[taken:])
        )
        selector = Selector(5, TAGS, time="t", key=desk, **OLD)
        selector.add_many(first)
        selector = Selector.from_bytes(selector.to_bytes(), 2, TAGS, time="t", **NEW)
        deltas += selector.add_many(rest) + selector.advance(until or events[-1]["t"])
    return deltas


def test_a_resumed_run_opens_with_the_old_members_and_then_removes_what_is_forbidden():
    monday = run(EVENTS[:30], 5, time="t", save_state=True, **OLD)
    tuesday = run(EVENTS[30:], 2, time="t", resume=monday.state, shelves=True, **NEW)
    assert tuesday.deltas == by_selector(EVENTS, 30)
    assert tuesday.snapshots[0].members == monday.snapshots[-1].members
    assert (tuesday.deltas[0].seq, tuesday.deltas[0].added) == (tuesday.snapshots[0].seq + 1, [])


def after_savepoint(first, k, options, **arguments):
    second = Driver(k, options=options, **arguments)
    second.restore(first.checkpoint())
    second.outputs.clear()
    return second


@in_all_conditions
@pytest.mark.parametrize("key", [None, "desk"])
def test_events_that_wait_in_a_savepoint_get_the_new_rules(key):
    first = Driver(5, options=OLD, key=key)
    first.send(EVENTS[:20])
    first.settle(EVENTS[20]["t"])
    first.send(EVENTS[20:40])
    second = after_savepoint(first, 2, NEW, key=key)
    second.send(EVENTS[40:])
    second.settle(1200.5)
    assert in_order(second.deltas) == by_selector(EVENTS, 20, key, until=1200)


def test_one_event_retunes_every_key_of_its_group_once():
    first = Driver(5, key="desk")
    first.send(EVENTS[:20])
    first.settle(1021)
    second = after_savepoint(first, 2, {"retune": True}, key="desk")
    second.send([EVENTS[30]])
    assert sorted((each.key, len(each.removed)) for each in second.deltas) == [("a", 3), ("b", 3)]
    third = after_savepoint(second, 2, {}, key="desk")
    third.settle()
    assert [len(each.members) for each in third.snapshots] == [2, 2]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [({"upsert": True}, {}, "its timers are stored"), ({}, {"upsert": True}, "without key_groups")],
)
def test_a_change_of_the_jobs_graph_is_refused(old, new, cause):
    first = Driver(oracle=oracles.Score("score"), options=old)
    first.send(EVENTS[:5])
    second = after_savepoint(first, 3, new | {"retune": True}, oracle=oracles.Score("score"))
    with pytest.raises(StateError, match=cause):
        second.send(EVENTS[5:9])
