"""Stored state goes on under other options, and consumers notice nothing but deltas."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beam_csm import Selector, StateError, oracles
from beam_csm.engine.eviction.evicted import Evicted
from tests.living_model import Model, living_events, with_costs
from tests.support import ORACLES

SCORE = oracles.Score("points")
pytestmark = [pytest.mark.usefixtures("plain"), pytest.mark.filterwarnings("ignore")]


def retuned(selector, k, oracle=SCORE, **options):
    return Selector.from_bytes(selector.to_bytes(), k, oracle, retune=True, **options)


def scores(count, first=0, **fields):
    return [{"id": n, "points": n + 1, "t": n, **fields} for n in range(first, first + count)]


def some_of(**choices):
    return st.fixed_dictionaries({}, optional={n: st.sampled_from(v) for n, v in choices.items()})


TUNINGS = some_of(
    half_life=[3, 40],
    max_age=[25, 60],
    caps=[{"site": 1}, {"site": 2}],
    max_changes=[1, 2],
    min_gain=[0, 0.3],
    max_swaps=["2/9s"],
    budget=[1, 1.4],
)


def check_a_retuned_run(name, seed, old_k, k, old, new):
    (oracle, formula), events = ORACLES[name], with_costs(living_events(44, seed, pins=0))
    old, new = ({"relevance": "votes", **rules} for rules in (old, new))
    new = {name: new[name] for name in new if name in old or name not in ("caps", "budget")}
    old, new = (rules | {"cost": "cost"} if "budget" in rules else rules for rules in (old, new))
    common = {"time": "t", "max_candidates": 4}
    selector, before = Selector(old_k, oracle, **common, **old), Model(old_k, formula, old)
    selector.add_many(events[:32])
    for event in events[:32]:
        before.take(event)
    model, snapshot = Model(k, formula, new), selector.snapshot()
    model.latest, model.now = before.alive(), before.now
    members, version = set(snapshot.members), snapshot.version
    selector = retuned(selector, k, oracle, **common, **new)
    for event in [None, *events[32:]]:
        twin = Selector.from_bytes(selector.to_bytes(), k, oracle, **common, **new)
        deltas = selector.add_many([event] if event else [])
        assert twin.add_many([event] if event else []) == deltas
        assert event is None or model.take(event)
        for delta in deltas:
            assert len(delta.added) <= (new.get("max_changes", 101) if event else 0)
            assert (set(delta.removed) <= members, delta.version) == (True, version + 1)
            members, version = members - set(delta.removed) | set(delta.added), version + 1
        snapshot, chosen = selector.snapshot(), [model.alive()[member] for member in members]
        assert (set(snapshot.members), model.allows(chosen)) == (members, True)
        assert snapshot.value == pytest.approx(model.value(chosen))
        if event in (None, events[-1]):
            assert model.optimum() <= snapshot.upper_bound * (1 + 1e-9)


@pytest.mark.parametrize("name", ["coverage", "score", "facility-rbf", "log-det-rbf", "sum"])
def test_rules_bounds_and_certificate_hold_from_the_moment_of_retuning(name):
    @settings(max_examples=8)
    @given(st.integers(0, 99), st.integers(1, 4), st.integers(1, 3), TUNINGS, TUNINGS)
    def check(seed, old_k, k, old, new):
        check_a_retuned_run(name, seed, old_k, k, old, new)

    check()


def test_the_certificate_covers_more_evicted_events_at_a_larger_k():
    selector = Selector(1, SCORE, max_candidates=2)
    selector.add_many({"id": n, "points": 1} for n in range(50))
    assert retuned(selector, 30, max_candidates=2).snapshot().upper_bound == 30


def test_a_summary_that_was_dropped_is_not_begun_again(monkeypatch):
    def bound():
        selector = Selector(1, oracle := oracles.Sum((1, SCORE)), max_candidates=2)
        selector.add_many({"id": n, "points": 1} for n in range(50))
        selector = retuned(selector, 30, oracle, max_candidates=2)
        selector.add_many({"id": n, "points": 0} for n in range(50, 99))
        return selector.snapshot().upper_bound

    assert bound() >= 30
    monkeypatch.setattr(Evicted, "lacks_summary", False)
    assert bound() < 30


def test_a_smaller_k_keeps_the_best_at_once_and_the_next_call_returns_that_delta():
    selector = Selector(5, SCORE)
    selector.add_many(scores(5))
    smaller = Selector.from_bytes(retuned(selector, 2).to_bytes(), 2, SCORE)
    assert smaller.snapshot().members == ["3", "4"]
    delta = smaller.add({"id": "low", "points": 0})
    [step] = delta.earlier
    assert (step.seq, step.version, step.event_id, step.removed) == (6, 6, "", ["0", "1", "2"])
    assert (delta.seq, smaller.add_many([])) == (7, [])


@pytest.mark.parametrize("algorithm", ["auto", "guarded-swap", "swapping"])
def test_a_larger_k_fills_by_max_changes_for_each_event(algorithm):
    selector = Selector(1, oracles.Coverage("tags"))
    selector.add_many({"id": n, "tags": [n]} for n in range(9))
    larger = retuned(selector, 4, oracles.Coverage("tags"), max_changes=1, algorithm=algorithm)
    assert larger.snapshot().floor == 0  # It holds again once the members have caught up.
    deltas = larger.add_many({"id": n, "tags": []} for n in range(9, 19))
    assert [(len(delta.added), delta.removed) for delta in deltas] == [(1, [])] * 3
    assert larger.snapshot().floor > 0


def test_a_timed_shelf_fills_by_itself_and_swaps_within_its_new_pace():
    selector = Selector(2, SCORE, time="t", upsert=True, min_gain=99)
    selector.add_many(scores(9))
    calm = retuned(selector, 3, time="t", max_changes=1, max_swaps="1/100s")
    steps = calm.advance(1000)
    assert [(step.added, step.removed) for step in steps] == [
        (["8"], []),
        (["7"], ["0"]),
        (["6"], ["1"]),
    ]
    first, second = (np.datetime64(step.event_time[:-1]) for step in steps[1:])
    assert second - first >= np.timedelta64(100, "s")


def test_a_longer_max_age_brings_nothing_back_and_no_stale_version_either():
    options = {"time": "t", "upsert": True, "delete_when": "gone"}
    selector = Selector(9, SCORE, max_age=5, **options)
    selector.add_many([*scores(2), {"id": 0, "t": 2, "gone": True}, *scores(1, first=20)])
    longer, rejected = retuned(selector, 9, max_age=99, **options), []
    assert not longer.add_many(scores(1), rejected.append) + longer.advance(118)
    assert "too late to tell" in rejected[0].reason
    assert [step.removed for step in longer.advance(119)] == [["20"]]


def test_pins_that_no_longer_fit_leave_and_without_pin_when_they_compete():
    selector = Selector(3, SCORE, pin_when="pinned")
    selector.add_many([*scores(3, pinned=True), *scores(1, first=9, pinned=False)])
    fewer = retuned(selector, 2, pin_when="pinned")
    assert [step.removed for step in fewer.add_many(scores(1, 20, pinned=False))] == [["0"]]
    free = retuned(selector, 3, upsert=True)
    assert free.add({"id": "low", "points": 0}).added == ["9"]


def test_a_new_condition_applies_to_the_events_from_then_on():
    selector = Selector(2, SCORE)
    selector.add_many(scores(3))
    delta = retuned(selector, 2, ban_when="banned").add({"id": 2, "banned": True})
    assert (delta.seq, delta.added, delta.removed) == (4, ["0"], ["2"])


def test_a_fixed_reference_can_start_to_follow():
    old, new = [{"id": n, "x": [n % 2]} for n in range(40)], [{"x": [50]}] * 9
    selector = Selector(2, oracles.FacilityLocation("x", reference=old, bandwidth=1))
    selector.add_many(old)
    following = retuned(selector, 2, oracles.FacilityLocation("x", bandwidth=1))
    assert following.snapshot().value == pytest.approx(40)
    assert not selector.add_many(new)
    assert len(following.add_many(new * 3)) == 1


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ({}, {"caps": {"site": 1}}, "a cap on 'site'"),
        ({}, {"half_life": 5}, "half_life"),
        ({}, {"relevance": "points"}, "relevance='points'"),
        ({"relevance": "points"}, {}, "relevance=None"),
        ({"max_age": 50}, {"max_age": 50, "age_from": "t"}, "age_from='t'"),
        ({"max_age": 50, "age_from": "t"}, {"max_age": 50}, "age_from=None"),
        ({"upsert": True, "time": None}, {"max_age": 5}, "max_age"),
        ({}, {"oracle": oracles.Score("t")}, "oracle="),
    ],
)
def test_what_was_not_stored_is_refused_by_name(old, new, cause):
    selector = Selector(2, SCORE, **{"time": "t", **old})
    selector.add_many(scores(3))
    with pytest.raises(StateError, match=f"cannot be retuned to {cause}"):
        retuned(selector, 2, time="t", **new)


def test_without_retune_the_error_names_it():
    with pytest.raises(StateError, match=r"k=2 and cannot go on with k=3.*retune"):
        Selector.from_bytes(Selector(2, SCORE).to_bytes(), 3, SCORE)
