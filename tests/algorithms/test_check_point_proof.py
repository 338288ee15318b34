"""The invariants of Check-Point's proof, after every arrival. The floor has too much slack for it.

The routine is watched from outside, so the test keeps its own record of each check-point.
"""

import random
from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest

from beam_csm import Selector, oracles
from beam_csm.routines.base import Draws, Routine, RoutineResult
from beam_csm.routines.registry import find_routine
from tests.algorithms.test_invariants import Oldest
from tests.support import loaded, tagged

COVERAGE = oracles.Coverage("tags")


@cache
def leaping(seed, count=70):
    """Sizes leap and fall back, so an arrival often matters to one check-point and not the next."""
    rng, level, sets = random.Random(seed), 1.0, []
    for _ in range(count):
        level *= rng.choice([1, 1, 1, 1.05, 1.5])
        size = round(level * rng.choice([0, 0.3, 0.6, 1, 1, 2, 4]))
        if sets and rng.random() < 0.2:  # Part of a recent event, or several of them together.
            sets.append(set().union(*rng.choices(sets[-9:], k=rng.choice([1, 1, 4]))))
        else:
            sets.append(set(rng.sample(range(int(100 * level)), size)))
    return tagged(map(sorted, sets))


@dataclass
class Solved:
    """A check-point, with events numbered by arrival."""

    candidates: list
    certificate: RoutineResult
    drawn: set


class Watched(Routine):
    """Passes every call on to a routine, and records its check-points."""

    name = "watched"

    def __init__(self, routine, events):
        self.routine, self.whole = routine, loaded(COVERAGE, events)
        self.numbered = None
        self.solved = [Solved([], routine.solve(self.whole, np.arange(0), 1, None), set())]

    def guarantee(self, size, is_coverage):
        return self.routine.guarantee(size, is_coverage)

    def restore(self, *stored):
        return self.routine.restore(*stored)

    def solve(self, objective, candidates, size, previous):
        certificate = self.routine.solve(objective, candidates, size, previous)
        rows, draw = self.numbered(certificate.rows), certificate.draw
        twin = self.routine.restore(self.whole, size, rows, certificate.numbers)

        def record(draws):
            drawn = draw(draws)
            self.solved.append(Solved(self.numbered(candidates), twin, set(self.numbered(drawn))))
            return drawn

        certificate.draw = record
        return certificate


def keeps_up(solved, seen, locked, events):
    """Whether every later arrival is folded, or adds nothing to the later ones that are locked."""
    later = np.arange(max(solved.candidates, default=-1) + 1, seen)
    held = {tag for at in locked.intersection(later.tolist()) for tag in events[at]["tags"]}
    needed = later[solved.certificate.classify(later)[0]]
    return all(held.issuperset(events[at]["tags"]) for at in needed)


def run(events, k, name, textbook=False, restores=False, **options):
    """Checks what holds on every run. Yields the clock, and whether the proof counts it as lost."""
    routine = Watched(find_routine(name, textbook=textbook), events)
    options |= {"algorithm": "check-point", "routine": routine, "textbook": textbook}
    selector = Selector(k, COVERAGE, **options)
    routine.numbered = lambda rows: [int(name[1:]) for name in selector._stream._pool.ids_of(rows)]
    most = selector.snapshot().max_changes
    for seen, event in enumerate(events, 1):
        solved_before = len(routine.solved)
        assert len(selector.add(event).added) <= most
        if restores:
            selector = Selector.from_bytes(selector.to_bytes(), k, COVERAGE, **options)
        algorithm = selector._stream._algorithm
        plan, locked = algorithm.plan, set(routine.numbered(algorithm.required()))
        members = set(routine.numbered(algorithm.solution.members))
        assert locked == members if textbook else locked <= members
        assert len(members) <= k
        assert max(len(algorithm.earlier), len(algorithm.recent)) <= plan.block
        if len(routine.solved) > solved_before and options["max_candidates"] is None:
            assert routine.solved[-1].candidates == list(range(seen - (textbook and k > 2)))
        # A move of one tick is made at once, which leaves one check-point.
        live = routine.solved[-1 if plan.sub_block == 1 and (k <= 2 or not textbook) else -2 :]
        assert all(keeps_up(solved, seen, locked, events) for solved in live), "R misses an event"
        is_caught = not any(solved.drawn <= locked for solved in live)
        if is_caught:
            sub_block, ticks_into_it = divmod(algorithm.ticks, plan.sub_block)
            assert sub_block == algorithm.drawn_sub_block
            assert ticks_into_it > 0
        yield (algorithm.round, algorithm.ticks), is_caught


SIZES = [(1, 2), (2, 2), (3, 2), (8, 9), (7, 2), (14, 3), (24, 5), (30, 5)]
ROUTINES = ["local-search", "greedy-with-certificate", "anchored-greedy", "concave-rounding"]


@pytest.mark.parametrize("textbook", [False, True])
@pytest.mark.parametrize("name", ROUTINES)
def test_outside_a_move_the_locked_members_have_a_live_check_points_guarantee(name, textbook):
    for seed, (k, max_changes) in enumerate(SIZES):
        options = {"max_changes": max_changes, "seed": seed, "max_candidates": None}
        steps = list(run(leaping(seed), k, name, textbook, **options))
        assert steps[-1][0][0] >= 2


@pytest.mark.parametrize("name", ROUTINES)
def test_that_holds_through_evictions_and_restores(name):
    for seed, (k, max_changes) in enumerate(SIZES[3:6]):
        options = {"max_changes": max_changes, "seed": seed, "max_candidates": 4}
        steps = list(run(leaping(seed, 45), k, name, restores=True, **options))
        assert steps[-1][0][0] >= 2


@pytest.mark.parametrize("textbook", [False, True])
def test_each_moment_is_caught_in_mid_move_by_at_most_one_of_the_m_draws(textbook, monkeypatch):
    """At k = 30 and 5 changes, a block has m = 3 sub-blocks of 3 ticks."""
    events, runs = tagged([n] for n in range(90)), []
    for draw in range(3):
        monkeypatch.setattr(Draws, "sub_block", lambda _, count, draw=draw: draw % count)
        runs.append(list(run(events, 30, Oldest(), textbook, max_changes=5, max_candidates=None)))
    assert len({tuple(clock for clock, _ in steps) for steps in runs}) == 1
    assert np.sum([[caught for _, caught in steps] for steps in runs], axis=0).max() == 1


def test_the_check_fails_if_nothing_is_held_for_the_older_check_point(monkeypatch):
    def solve(self, objective, candidates, size, previous, solve=Watched.solve):
        if previous:
            previous.classify = lambda rows: np.zeros((2, len(rows)), bool)
        return solve(self, objective, candidates, size, previous)

    monkeypatch.setattr(Watched, "solve", solve)
    with pytest.raises(AssertionError, match="R misses an event"):
        test_outside_a_move_the_locked_members_have_a_live_check_points_guarantee(
            ROUTINES[0], False
        )
