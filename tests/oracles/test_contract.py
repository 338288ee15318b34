"""What every oracle must satisfy. A new one joins by its entry in `beam_csm.registry`."""

import random

import numpy as np
import pytest

from beam_csm.objectives import Evaluation
from beam_csm.search.greedy import greedy
from beam_csm.testing import check_oracle
from tests.support import ORACLES, loaded, rich_events

pytestmark = pytest.mark.parametrize(("oracle", "formula"), ORACLES.values(), ids=ORACLES)
EVENTS = rich_events(45)
ROWS = np.arange(len(EVENTS))


def member_lists():
    rng = random.Random(1)
    return [rng.sample(range(len(EVENTS)), size) for size in (0, 1, 2, 5)]


def at(formula, rows):
    return formula([EVENTS[row] for row in set(rows)])


def test_is_monotone_submodular_and_incremental(oracle, formula):
    assert check_oracle(oracle, EVENTS[:10]) is None


def test_values_gains_and_losses_match_the_formula(oracle, formula):
    objective = loaded(oracle, EVENTS)
    for members in member_lists():
        state, value = objective.evaluate(members), at(formula, members)
        gains = [at(formula, [*members, row]) - value for row in ROWS]
        losses = [value - at(formula, set(members) - {row}) for row in members]
        prefixes = [at(formula, members[: size + 1]) for size in range(len(members))]
        assert state.value == pytest.approx(value, abs=1e-9)
        assert state.gains(ROWS) == pytest.approx(gains, abs=1e-9)
        assert state.losses() == pytest.approx(losses, abs=1e-9)
        assert state.prefix_values() == pytest.approx(prefixes, abs=1e-9)


@pytest.mark.parametrize("at_least", [1e-6, 0.4])
def test_swaps_match_trying_every_member(oracle, formula, at_least):
    members = member_lists()[-1]
    state = loaded(oracle, EVENTS).evaluate(members)
    removable = np.array([True, False, True, True, False])
    for swaps in (type(state).swaps, Evaluation.swaps):
        changes, slots = swaps(state, ROWS, removable, at_least)
        for row in ROWS:
            tried = {
                slot: at(formula, {*members, row} - {members[slot]}) - state.value
                for slot in np.flatnonzero(removable)
            }
            if max(tried.values()) < at_least:
                assert (changes[row], slots[row]) == (0, -1)
            else:
                assert changes[row] == pytest.approx(max(tried.values()), abs=1e-7)
                assert changes[row] == pytest.approx(tried[slots[row]], abs=1e-7)
        assert not swaps(state, ROWS, np.zeros(5, bool), at_least)[0].any()


def test_no_bit_of_an_answer_depends_on_batching_or_path(oracle, formula):
    whole, piecemeal = loaded(oracle, EVENTS), oracle.objective()
    for event in EVENTS[:9]:
        piecemeal.append(oracle.features([event], {}))
    early = piecemeal.evaluate([7, 0]).plus(3).plus(8).swapped(1, 5).minus(0)
    for event in EVENTS[9:]:
        piecemeal.append(oracle.features([event], {}))
    fresh, removable = whole.evaluate([3, 8, 5]), np.ones(3, bool)
    singly = [ROWS[row : row + 1] for row in ROWS]
    assert (early.members, early.value) == (fresh.members, fresh.value)
    assert [early.gains(row)[0] for row in singly] == fresh.gains(ROWS).tolist()
    swapped = fresh.swaps(ROWS, removable, 1e-6)[0].tolist()
    assert [early.swaps(row, removable, 1e-6)[0][0] for row in singly] == swapped


def test_lazy_greedy_picks_what_plain_greedy_picks(oracle, formula):
    objective, rows = loaded(oracle, rich_events(200)), np.arange(200)
    plain = objective.evaluate(())
    while len(plain.members) < 8 and plain.gains(rows).max() > 1e-9:
        plain = plain.plus(int(plain.gains(rows).argmax()))
    assert greedy(objective.evaluate(()), rows, 8).members == plain.members
