"""The two conditions on Guarded-Swap's witness, after every arrival, by plain formulas."""

import random

import numpy as np
import pytest

from beam_csm import Selector, oracles
from beam_csm.algorithms.guarded_swap import GuardedSwap
from tests.algorithms.test_check_point_proof import leaping
from tests.support import ORACLES, covered, loaded, rich_events

COVERAGE = oracles.Coverage("tags")
SLACK = 1 + 1e-9


def check_witness(algorithm, events, formula):
    """`events` are those that have arrived and are retained, by row."""

    def value(rows):
        return formula([events[row] for row in dict.fromkeys(rows)])

    k, members, witness = algorithm.k, algorithm.solution.members, algorithm.witness.members
    whole = value(witness)
    assert len(set(members)) == len(members) <= k
    assert set(members) <= set(witness)
    for row in range(len(events)):
        assert value([*witness, row]) <= (whole + whole / k) * SLACK, "an event escapes"
    for j in range(1, k + 1):
        assert value(members[:j]) * SLACK >= (1 - (k / (k + 1)) ** j) * whole, "a prefix is short"


def step_through(algorithm, events, formula):
    for row in range(len(events)):
        before, matters = algorithm.export(list), algorithm.matters(np.array([row]))[0]
        algorithm.step(row)
        assert matters or algorithm.export(list) == before
        assert (
            len(set(algorithm.solution.members) - set(before["members"])) <= algorithm.max_changes
        )
        check_witness(algorithm, events[: row + 1], formula)


@pytest.mark.slow
@pytest.mark.parametrize(("oracle", "formula"), ORACLES.values(), ids=ORACLES)
def test_the_witness_holds_for_every_oracle(oracle, formula):
    events = rich_events(16, seed=4)
    step_through(GuardedSwap(loaded(oracle, events), 3, 1, 0.05), events, formula)


@pytest.mark.parametrize(("max_changes", "min_gain"), [(1, 0.05), (3, 0), (1, 3)])
def test_the_witness_holds_as_sizes_leap(max_changes, min_gain):
    for seed in range(12):
        events, k = leaping(seed, 40), 1 + seed % 6
        step_through(
            GuardedSwap(loaded(COVERAGE, events), k, max_changes, min_gain), events, covered
        )


class Careless(GuardedSwap):
    """Proposes any one change, in any order, or none."""

    def matters(self, rows):
        return np.ones(len(rows), bool)

    def propose(self, row):
        rng, members = random.Random(row), self.solution.members
        if rng.random() < 0.3:
            return self.solution, False
        staying = rng.sample(members, min(len(members), self.k - 1))
        return self.objective.evaluate(dict.fromkeys([rng.randint(0, row), *staying])), False


def test_the_witness_holds_whatever_is_proposed():
    for seed in range(18):
        events = leaping(seed, 40)
        step_through(Careless(loaded(COVERAGE, events), 1 + seed % 6, 1, 0), events, covered)


@pytest.mark.parametrize("min_gain", [0.05, 3])
def test_the_witness_holds_for_the_retained_events_through_evictions_and_restores(min_gain):
    options = {"algorithm": "guarded-swap", "max_changes": 1, "min_gain": min_gain}
    options |= {"max_candidates": 4}
    for seed in range(3):
        events, selector = leaping(seed, 40), Selector(1 + seed, COVERAGE, **options)
        for event in events:
            selector.add(event)
            selector = Selector.from_bytes(selector.to_bytes(), 1 + seed, COVERAGE, **options)
            retained = [events[int(name[1:])] for name in selector._stream._pool.ids]
            check_witness(selector._stream._algorithm, retained, covered)
        assert not selector.snapshot().history_complete


def test_the_check_fails_if_only_the_whole_set_must_keep_pace(monkeypatch):
    evaluation = type(loaded(COVERAGE, leaping(0)).evaluate(()))
    monkeypatch.setattr(
        evaluation, "prefix_values", lambda self: np.full(len(self.members), np.inf)
    )
    with pytest.raises(AssertionError, match="a prefix is short"):
        test_the_witness_holds_as_sizes_leap(1, 0.05)
