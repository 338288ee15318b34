"""With many members, evaluations are updated and rows are ruled out. Neither shows in an answer."""

import numpy as np
import pytest

from beam_csm import OptionError, Selector, oracles
from beam_csm.objectives import Evaluation
from beam_csm.objectives.log_det import cholesky, objective, rounded
from beam_csm.objectives.log_det.inverse import Inverse
from tests.support import ORACLES, loaded, rich_events

SIZE = objective.MOST_FACTORED + 20
EVENTS = rich_events(3 * SIZE)
ROWS, EVERYONE = np.arange(len(EVENTS)), np.ones(SIZE, np.bool_)
LOG_DET = ORACLES["log-det-rbf"][0]
FUNCTIONS = {
    **{
        name: ORACLES[name][0]
        for name in ("log-det-rbf", "log-det-cosine", "dense", "sparse", "sum", "facility-cosine")
    },
    "nested-sum": oracles.Sum((0.1, ORACLES["sum"][0]), (1, LOG_DET), (2, ORACLES["sparse"][0])),
}


def wander(objective, steps, seed=0):
    """Evaluations, each a swap away from the last."""
    rng, state = np.random.default_rng(seed), objective.evaluate(range(SIZE))
    for step in range(steps):
        slot, row = int(rng.integers(SIZE)), int(rng.choice(np.setdiff1d(ROWS, state.members)))
        state = state.swapped(slot, row) if step % 2 else state.plus(row).minus(slot)
        yield state


def answers(state):
    changes, slots = state.swaps(ROWS, EVERYONE, 1e-3)
    return state.value, *(
        part.tolist() for part in (state.gains(ROWS), state.losses(), changes, slots)
    )


@pytest.mark.parametrize("oracle", FUNCTIONS.values(), ids=FUNCTIONS)
def test_an_updated_evaluation_has_the_bits_of_a_fresh_one(oracle):
    older = []
    for step, state in enumerate(wander(loaded(oracle, EVENTS), 2 * SIZE)):
        state.swaps(ROWS[step : step + 40], EVERYONE, 1e-3)
        if step % 50 == 9:
            older.append(state)
            assert answers(state) == answers(loaded(oracle, EVENTS).evaluate(state.members))
    assert answers(older[0]) == answers(loaded(oracle, EVENTS).evaluate(older[0].members))


@pytest.mark.parametrize("oracle", FUNCTIONS.values(), ids=FUNCTIONS)
def test_swaps_match_trying_every_member(oracle):
    *_, state = wander(loaded(oracle, EVENTS), 3)
    removable = np.arange(SIZE) % 6 == 0
    changes, slots = state.swaps(ROWS, removable, 1e-3)
    assert changes == pytest.approx(Evaluation.swaps(state, ROWS, removable, 1e-3)[0], abs=1e-5)
    for row in changes.argsort()[-3:].tolist():
        assert removable[slots[row]]
        assert state.swapped(slots[row], row).value - state.value == pytest.approx(
            changes[row], abs=1e-5
        )


def test_log_det_is_the_factors_answer_rounded_and_seldom_needs_the_factor(monkeypatch):
    states = list(wander(loaded(LOG_DET, EVENTS), 20))
    updated = [answers(state) for state in states]
    assert sum("_exact" in vars(state) for state in states) <= 4
    exact = ORACLES["log-det-rbf"][1]([EVENTS[row] for row in states[-1].members])
    assert exact <= states[-1].value < exact + 2e-7
    monkeypatch.setattr(rounded.RoundedEvaluation, "_has_room", False)
    assert [answers(state) for state in wander(loaded(LOG_DET, EVENTS), 20)] == updated


@pytest.mark.parametrize(("margin", "is_same"), [(2.0**-24, True), (0.0, False)])
def test_the_margin_is_what_hides_the_errors_of_the_inverse(monkeypatch, margin, is_same):
    expected, solved = answers(loaded(LOG_DET, EVENTS).evaluate(range(SIZE))), Inverse.solved

    def with_errors(*arguments):
        found = solved(*arguments)
        return found._replace(
            rests=found.rests + 2.0**-23, diagonal=found.diagonal * (1 + 2.0**-23)
        )

    monkeypatch.setattr(Inverse, "solved", with_errors)
    monkeypatch.setattr(rounded, "MARGIN", margin)
    assert (answers(loaded(LOG_DET, EVENTS).evaluate(range(SIZE))) == expected) is is_same


@pytest.mark.parametrize(("scale", "bandwidth"), [(1e-3, 1), (1, 1), (256, 0.3), (256, 30)])
def test_the_errors_of_the_inverse_stay_far_below_the_margin(scale, bandwidth):
    objective = loaded(oracles.LogDet("vector", scale=scale, bandwidth=bandwidth), EVENTS)
    for state in wander(objective, SIZE - 1):
        solved = state._solved(ROWS)
    others, slots = np.setdiff1d(ROWS, state.members), np.arange(SIZE)
    diagonal, exact, allowed = solved.diagonal[solved.places], state._exact, state._margin / 16
    regains = exact.recovered_loss(others, slots)
    assert abs(state._inverse().value - exact.value) < allowed * 64
    assert np.abs(solved.gains(others) - exact.gains(others)).max() < allowed
    assert (np.abs(np.log(diagonal) + exact.losses()) < allowed * (1 + 1 / 8 / diagonal)).all()
    at_an_edge = np.maximum(regains, state._grid / 2)
    assert (
        np.abs(solved.recovered_loss(others, slots) - regains) < allowed * 16 * np.sqrt(at_an_edge)
    ).all()


def test_the_factor_has_the_same_bits_in_panels_as_row_by_row():
    objective = loaded(LOG_DET, EVENTS[:150])
    whole, by_rows = (
        objective.scaled_similarities(objective.points, objective.points) for _ in "ab"
    )
    cholesky.factorise(whole, 0)
    for row in range(len(by_rows)):
        corner = by_rows[: row + 1, : row + 1].copy()
        cholesky.factorise(corner, row)
        by_rows[row, : row + 1] = corner[row]
    assert (np.tril(whole) == np.tril(by_rows)).all()
    inverse = np.linalg.inv(np.tril(whole) @ np.tril(whole).T)
    assert cholesky.inverse_diagonal(whole) == pytest.approx(inverse.diagonal())


@pytest.mark.parametrize("options", [{}, {"max_changes": 1}], ids=["check-point", "guarded-swap"])
def test_restores_and_batches_change_no_delta_of_a_large_log_det(options):
    options = {"k": SIZE + 20, "oracle": LOG_DET, "max_candidates": 200, **options}
    selector, deltas = Selector(**options), []
    for start in range(0, len(EVENTS), 23):
        deltas += selector.add_many(EVENTS[start : start + 23])
        selector = Selector.from_bytes(selector.to_bytes(), **options)
    assert deltas == Selector(**options).add_many(EVENTS)
    assert sum(len(delta.removed) for delta in deltas) > 30


@pytest.mark.parametrize("oracle", [LOG_DET, FUNCTIONS["nested-sum"]], ids=["alone", "in-a-sum"])
def test_a_k_that_log_det_cannot_serve_is_refused_once_there_are_that_many_events(caplog, oracle):
    objective._warn_once.cache_clear()
    selector = Selector(50_000, oracle)
    assert "log-det serves at most 10,000 members" in caplog.text
    assert len(selector.add_many(EVENTS[:5])) == 5
    with pytest.raises(OptionError, match=r"at most 10,000 members.*k is 50,000"):
        selector.add_many(EVENTS * 30)
    assert selector.snapshot().seq == 5
    oracle.objective().check_k(10_000, 10**9)
