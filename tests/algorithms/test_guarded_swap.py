"""The guard, against a proposer that tries to ruin the solution."""

import random

import numpy as np
import pytest

from beam_csm import oracles
from beam_csm.algorithms.guarded_swap import GuardedSwap
from tests.support import covered, loaded, optimum, rising, tagged


class Hostile(GuardedSwap):
    """Proposes the worst of a few random changes, or refuses to change at all."""

    def __init__(self, objective, k, rng):
        super().__init__(objective, k, max_changes=1, min_gain=0)
        self.rng = rng

    def propose(self, row):
        members = list(self.solution.members)
        proposals = []
        for _ in range(self.rng.randint(0, 3)):
            staying = self.rng.sample(members, min(len(members), self.k - 1))
            proposals.append(self.objective.evaluate({*staying, self.rng.randint(0, row)}))
        return min(proposals, key=lambda p: p.value, default=self.solution), False


class Unguarded(Hostile):
    def _prefixes_suffice(self, solution, witness):
        return True


class WithoutFallback(Hostile):
    """Vetoes, but never takes the arrival."""

    def step(self, row):
        proposal, _ = self.propose(row)
        self._accept(proposal, self._witness_from(proposal, np.arange(row + 1)))


def worst_margin(kind):
    worst = np.inf
    for seed in range(300):
        rng = random.Random(seed)
        k = rng.randint(1, 4)
        events = tagged(
            rng.sample(range(60), rng.choice([0, 1, 1, 2, 3 + 3 * n])) for n in range(9)
        )
        algorithm = kind(loaded(oracles.Coverage("tags"), events), k, rng)
        for row in range(len(events)):
            before = set(algorithm.solution.members)
            algorithm.step(row)
            members = algorithm.solution.members
            assert len(set(members)) == len(members) <= k
            assert len(set(members) - before) <= 1
            if best := optimum(covered, events[: row + 1], k):
                value = covered([events[member] for member in members])
                worst = min(worst, value / best / GuardedSwap.floor(k))
    return worst


def test_the_floor_holds_against_a_hostile_proposer():
    assert 1 <= worst_margin(Hostile) < 1.5


@pytest.mark.parametrize("broken", [Unguarded, WithoutFallback])
def test_the_floor_fails_without_the_guard(broken):
    assert worst_margin(broken) < 0.5


def test_known_floors():
    floors = [GuardedSwap.floor(k) for k in (1, 20, 10**5)]
    assert floors == pytest.approx([0.25, 0.312, 0.316], abs=1e-3)


def test_an_eviction_shrinks_a_witness_that_no_rebuild_could():
    k, count = 2, 40
    algorithm = GuardedSwap(loaded(oracles.Score("score"), rising(count, 1.7)), k, 1, 0)
    algorithm.solution = algorithm.objective.evaluate([38, 37])
    algorithm.witness = algorithm.objective.evaluate(range(count))
    survivors = np.array(sorted(algorithm.survivors(lambda anchor, spare: spare.tolist())))
    witness = algorithm.witness
    assert {37, 38} <= set(witness.members) <= set(survivors)
    assert len(witness.members) <= 2 * k
    assert witness.gains(survivors).max() <= witness.value / k
