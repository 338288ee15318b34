"""Relevance and decay: the weighted function, the floors under it, and very long runs."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beam_csm import Selector, oracles
from beam_csm.events.columns import Column
from beam_csm.objectives.weighting import Decay, weighted
from tests.living_model import Model, living_events, weighted_value
from tests.support import MODES, ORACLES, covered, solutions

pytestmark = pytest.mark.filterwarnings("ignore:event .* moved the clock")
EVENTS = living_events(30)
TAGS = oracles.Coverage("tags")


@pytest.mark.parametrize(("oracle", "formula"), ORACLES.values(), ids=ORACLES)
def test_gains_losses_and_swaps_match_the_formula(oracle, formula):
    objective, rows = weighted(oracle.objective(), Decay()), np.arange(len(EVENTS))
    weights = Column.of_matrix(np.array([[event["votes"], 0.0] for event in EVENTS]))
    objective.append((*oracle.features(EVENTS, {}), weights))

    def at(members):
        return weighted_value(formula, [EVENTS[n] for n in set(members)], lambda e: e["votes"])

    for members in ([], [4], [9, 2, 17, 5, 21, 12]):
        state, value = objective.evaluate(members), at(members)
        assert state.value == pytest.approx(value, abs=1e-9)
        assert state.gains(rows) == pytest.approx(
            [at([*members, n]) - value for n in rows], abs=1e-9
        )
        assert state.losses() == pytest.approx([value - at({*members} - {n}) for n in members])
    removable = np.array([True, True, False, True, True, True])
    assert state.prefix_values() == pytest.approx([at(members[: n + 1]) for n in range(6)])
    for row, change, slot in zip(rows, *state.swaps(rows, removable, 1e-3), strict=True):
        tried = {n: at({*members, row} - {members[n]}) - value for n in removable.nonzero()[0]}
        best = max(tried.values()) if max(tried.values()) >= 1e-3 else 0
        assert (change, tried.get(slot, 0)) == pytest.approx((best, best), abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["check-point", "guarded-swap", "swapping", "encompassing-set"])
@pytest.mark.parametrize("name", ["coverage", "facility-rbf", "log-det-rbf"])
def test_the_floor_holds_at_every_step_across_epochs(name, mode):
    """These draw nothing that matters at this size, so the floor holds on every run."""
    (oracle, formula), rules = ORACLES[name], {"relevance": "votes", "half_life": 2}
    events = living_events(14, seed=3)
    events[5:] = [event | {"t": event["t"] + 123} for event in events[5:]]
    selector, model = (
        Selector(3, oracle, time="t", **rules, **MODES[mode]),
        Model(3, formula, rules),
    )
    epochs = set()
    for event in events:
        model.take(event), selector.add(event)
        snapshot, optimum = selector.snapshot(), model.optimum()
        epochs.add(selector._stream._decay.epoch)
        assert snapshot.value == pytest.approx(
            model.value([model.latest[n] for n in snapshot.members])
        )
        assert snapshot.floor * optimum * (1 - 1e-9) <= snapshot.value
        assert snapshot.upper_bound >= optimum * (1 - 1e-9)
    assert len(epochs) == 2
    assert snapshot.floor >= 0.16


def test_check_point_keeps_its_floor_in_expectation_while_it_moves():
    rules, events, k = {"relevance": "votes", "half_life": 9}, living_events(13, seed=5), 9
    model, options = Model(k, covered, rules), {"textbook": True, "max_changes": 2}
    runs = [Selector(k, TAGS, time="t", seed=seed, **rules, **options) for seed in range(8)]
    for count, event in enumerate(events, 1):
        model.take(event)
        optimum = max(map(model.value, combinations(events[:count], min(k, count))))
        mean = np.mean([run.add(event).value for run in runs])
        assert mean >= runs[0].snapshot().floor * optimum
    assert runs[0].snapshot().floor > 0


@pytest.mark.parametrize(
    "options",
    [
        *MODES.values(),
        {"algorithm": "check-point", "routine": "greedy-with-certificate"},
        {"max_age": 40},
    ],
    ids=str,
)
def test_a_new_epoch_changes_no_decision(options, monkeypatch):
    def run():
        selector = Selector(
            6, TAGS, time="t", relevance="votes", half_life=5, max_candidates=20, **options
        )
        return selector.add_many(living_events(150)), selector.snapshot()

    expected = run()
    monkeypatch.setattr("beam_csm.objectives.weighting.decay._LEAD", 2)
    deltas, snapshot = run()
    assert deltas == expected[0]
    assert snapshot.upper_bound == pytest.approx(expected[1].upper_bound)


@pytest.mark.parametrize("options", [{}, {"max_changes": 1}, {"upsert": True}], ids=str)
def test_a_hundred_thousand_half_lives_neither_overflow_nor_freeze(options):
    times = [start + step for start in range(0, 100_001, 2500) for step in range(5)]
    events = [{"id": t, "t": t, "tags": [t], "votes": 1e100} for t in times]
    selector = Selector(3, TAGS, time="t", relevance="votes", half_life=1, **options)
    deltas = selector.add_many(events)
    assert [delta.added for delta in deltas] == [[str(t)] for t in times]
    assert list(solutions(deltas))[-1] == {"100002", "100003", "100004"}
    assert selector.snapshot().value == pytest.approx(1.75e100)


def test_a_repeat_that_comes_later_is_no_conflict_and_no_fresher():
    selector = Selector(2, TAGS, time="t", half_life=10)
    selector.add({"id": "a", "t": 0, "tags": [1]})
    assert selector.add({"id": "a", "t": 10, "tags": [1]}).value == 0.5


@pytest.mark.slow
@settings(max_examples=80)
@given(
    st.sampled_from(sorted(ORACLES)),
    st.sampled_from(
        [{"relevance": "votes"}, {"half_life": 3}, {"relevance": "votes", "half_life": 0.2}]
    ),
    st.sampled_from(["check-point", "guarded-swap"]),
    st.sampled_from([1, 4, None]),
    st.integers(1, 3),
    st.integers(0, 999),
)
def test_floor_and_certificate_hold_against_brute_force(name, rules, mode, limit, k, seed):
    oracle, formula = ORACLES[name]
    selector = Selector(k, oracle, time="t", max_candidates=limit, **rules, **MODES[mode])
    model = Model(k, formula, rules)
    for event in living_events(11, seed):
        model.take(event), selector.add(event)
        snapshot, optimum = selector.snapshot(), model.optimum()
        assert snapshot.upper_bound >= optimum * (1 - 1e-9)
        assert snapshot.value >= snapshot.history_complete * snapshot.floor * optimum * (1 - 1e-9)


@pytest.mark.parametrize("options", [{}, {"max_changes": 1}, {"upsert": True}], ids=str)
def test_a_digest_frees_the_slots_of_what_it_repeats(options):
    stories = [{"tags": list(range(10 * n, 10 * n + 10)), "votes": 2} for n in range(7)]
    digest = {"tags": list(range(40)), "votes": 2}
    selector = Selector(4, TAGS, relevance="votes", **options)
    selector.add_many([*stories[:4], digest, *stories[4:]])
    assert selector.snapshot().value == 140
