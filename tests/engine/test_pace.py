"""`max_swaps` against a plain model. `test_compiled` holds the compiled loop to the same bits."""

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from beam_csm import OptionError, Selector, oracles, testing
from beam_csm.algorithms.living import pace
from beam_csm.engine.options import Options
from tests.engine.test_living import (
    TAGS,
    cases,
    check_batches_and_restores,
    check_every_step,
    moves,
)
from tests.living_model import living_events, seconds
from tests.support import covered

pytestmark = [
    pytest.mark.usefixtures("plain"),
    pytest.mark.filterwarnings("ignore:event .* moved the clock", "ignore:a delete of the unknown"),
]
WITH_FIXTURE = settings(suppress_health_check=list(HealthCheck))
PACES = st.sampled_from(["1/3s", "1/20s", "2/7s", "3/30s"])
SCORE = oracles.Score("score")


@pytest.mark.slow
@settings(WITH_FIXTURE, max_examples=120)
@given(cases(), PACES)
def test_every_step_keeps_the_pace_and_all_other_rules(case, max_swaps):
    k, name, rules, options, events = case
    check_every_step(k, name, rules | {"max_swaps": max_swaps}, options, events)


@settings(WITH_FIXTURE, max_examples=60)
@given(cases(), PACES, st.integers(0, 99))
def test_neither_batches_nor_restores_nor_the_clock_change_a_delta(case, max_swaps, seed):
    k, name, rules, options, events = case
    check_batches_and_restores(k, name, rules | {"max_swaps": max_swaps}, options, events, seed)


@pytest.mark.parametrize("rules", [{}, {"max_age": 40, "half_life": 7}, {"ban_when": "pinned"}])
def test_long_runs_of_new_ids_give_the_deltas_of_single_events(rules):
    events = living_events(300, pins=0.004)
    events[250] = events[249]
    events[::7] = [event | {"t": event["t"] - 9} for event in events[::7]]
    arguments = {"time": "t", "max_swaps": "2/9s", "max_candidates": 200, **rules}
    whole, single = Selector(4, TAGS, **arguments), Selector(4, TAGS, **arguments)
    assert whole.add_many(events) == [d for event in events for d in single.add_many([event])]
    assert whole.snapshot() == single.snapshot()


def test_the_model_fails_a_shelf_that_ignores_its_pace(monkeypatch):
    case = 2, "score", {"max_swaps": "1/20s"}, {"max_changes": 1}, living_events(30)
    check_every_step(*case)
    monkeypatch.setattr(Options, "_pace", None)
    with pytest.raises(AssertionError):
        check_every_step(*case)


@pytest.mark.parametrize("seed", range(10))
def test_without_more_events_every_worthwhile_swap_is_made_in_the_end(seed):
    events = [event | {"t": 1000 + n // 9} for n, event in enumerate(living_events(40, seed))]
    selector = Selector(3, TAGS, time="t", max_changes=1, max_swaps="1/1h", min_gain=0)
    deltas = selector.add_many(events) + selector.advance(10**6)
    testing.pace_holds("1/1h", events, time="t")(deltas)
    members = [event for event in events if event["id"] in selector.snapshot().members]
    swapped = ([*members[:n], *members[n + 1 :], event] for n in range(3) for event in events)
    assert max(map(covered, swapped)) == covered(members)
    assert selector._stream.next_expiry == pace.FOREVER


def scored(*pairs):
    return [{"id": str(score), "t": time, "score": score} for time, score in pairs]


def timed_moves(deltas):
    return [(seconds(delta.event_time), delta.added, delta.removed) for delta in deltas]


def test_a_held_back_swap_takes_the_best_event_at_the_first_moment_allowed():
    arguments = {"k": 1, "oracle": SCORE, "time": "t", "max_swaps": "1/1m"}
    selector = Selector(**arguments)
    assert len(selector.add_many(scored((0, 1), (10, 2), (20, 9), (30, 5)))) == 2
    selector = Selector.from_bytes(selector.to_bytes(), **arguments)
    assert selector.advance(69.999) == []
    deltas = selector.advance(1000)
    assert (timed_moves(deltas), deltas[0].event_id, deltas[0].seq) == ([(70, ["9"], ["2"])], "", 5)


def test_no_member_leaves_at_the_moment_when_it_came():
    selector = Selector(1, SCORE, time="t", max_swaps="100/1h")
    deltas = selector.add_many(scored((5, 1), (5, 2), (5, 3))) + selector.advance(99)
    assert timed_moves(deltas) == [(5, ["1"], []), (6, ["3"], ["1"])]


def test_after_several_swaps_a_small_gain_waits_and_a_large_one_does_not():
    selector = Selector(1, SCORE, time="t", max_swaps="10/1000s")
    assert len(selector.add_many(scored((0, 10), (2, 20), (4, 40), (6, 100)))) == 4
    assert selector.add_many(scored((8, 101))) == []
    assert moves(selector.add_many(scored((10, 200)))) == [("200", ["200"], ["100"])]


def test_empty_slots_deletes_and_pins_do_not_wait():
    rules = {"max_swaps": "1/1h", "delete_when": "gone", "pin_when": "pin"}
    selector = Selector(1, SCORE, time="t", **rules)
    selector.add_many(scored((0, 1), (10, 2), (20, 3)))
    later = [{"id": "2", "t": 30, "gone": True}, {"id": "p", "t": 30, "score": 0, "pin": True}]
    assert moves(selector.add_many(later)) == [("2", ["3"], ["2"]), ("p", ["p"], ["3"])]


@pytest.mark.parametrize(
    ("before", "after", "due"), [("1/1m", "1/2m", 130), ("1/1m", None, 80), (None, "1/2m", 80)]
)
def test_the_algorithm_goes_on_from_the_state_of_another_pace(before, after, due):
    old, new = (Selector(1, SCORE, time="t", upsert=True, max_swaps=p) for p in (before, after))
    for selector in (old, new):
        selector.add_many(scored((0, 1), (10, 2)))
    new._stream._algorithm.restore(old._stream._algorithm.export(list), list)
    deltas = new.add_many(scored((80, 9))) + new.advance(1000)
    assert timed_moves(deltas) == [(due, ["9"], ["2"])]


@pytest.mark.parametrize("bad", ["6", 6, "0/1h", "-1/1h", "1.5/1h", "6/", "/6h", "6/0s", "6/often"])
def test_a_malformed_pace_is_refused_with_an_example(bad):
    with pytest.raises(OptionError, match=r"max_swaps must be .* such as '6/6h'"):
        Selector(2, TAGS, time="t", max_swaps=bad)


def test_a_pace_needs_time():
    with pytest.raises(OptionError, match="max_swaps needs time"):
        Selector(2, TAGS, max_swaps="6/6h")


def test_state_goes_on_under_another_spelling_of_its_pace():
    selector = Selector(1, SCORE, time="t", max_swaps="2/24h")
    selector.add_many(scored((0, 1)))
    restored = Selector.from_bytes(selector.to_bytes(), 1, SCORE, time="t", max_swaps="2/d")
    assert restored.snapshot().members == ["1"]
