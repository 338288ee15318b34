"""Solvers for a list of events that is known in full."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from beam_csm import checks
from beam_csm.errors import InvalidEventError, OptionError
from beam_csm.events.extraction.fields import Problems
from beam_csm.objectives.base import Objective
from beam_csm.oracles.base import as_oracle
from beam_csm.routines.base import Draws
from beam_csm.routines.registry import find_routine
from beam_csm.routines.residual import residual
from beam_csm.search.greedy import greedy

MAX_SUBSETS = 1_000_000


def objective_over(oracle: Any, events: Sequence[Any]) -> Objective:
    """The oracle's function, with event i as row i. The events are its sample, if it needs one."""
    if not events:
        raise OptionError("there are no events")
    oracle = as_oracle(oracle)
    problems: Problems = {}
    features = oracle.features(list(events), problems)
    _refuse(problems)
    objective: Objective = oracle.objective(features if oracle.needs_sample else None)
    _refuse(objective.refusals(features))
    objective.append(features)
    return objective


def _refuse(problems: Problems) -> None:
    if problems:
        index = min(problems)
        raise InvalidEventError(f"event {index}: {problems[index]}", index)


def best_value(events: Iterable[Any], k: int, oracle: Any) -> float:
    """The optimum, by trying every set of k events. Refuses more than a million sets."""
    checks.whole("k", k)
    events = list(events)
    size = min(k, len(events))
    if math.comb(len(events), size) > MAX_SUBSETS:
        raise OptionError(
            f"{len(events)} events have more than {MAX_SUBSETS:,} subsets of {size}; "
            "run_greedy gives a bound on the optimum instead"
        )
    objective = objective_over(oracle, events)
    return max(map(objective.value, combinations(range(len(events)), size)))


class GreedyRun(NamedTuple):
    """Greedy's solution, and what Lemma 6.1 proves about it."""

    members: list[Any]
    """Events, in the order picked."""
    value: float
    mu: tuple[float, float]
    """The least and the most that the lemma's μ can be, since it depends on the optimum."""
    share: float
    """`value` is at least this share of the optimum."""


def run_greedy(events: Iterable[Any], k: int, oracle: Any) -> GreedyRun:
    """Picks the event of largest gain, k times or until none gains."""
    checks.whole("k", k)
    events = list(events)
    rows = np.arange(len(events))
    solution = greedy(objective_over(oracle, events).evaluate(()), rows, k)
    lowest, highest, share = residual(solution, rows, k)
    members = [events[row] for row in solution.members]
    return GreedyRun(members, solution.value, (lowest, highest), share)


@dataclass(frozen=True)
class RoutineRun:
    """A distribution over sets of at most k events.

    Attributes:
        alpha: whatever events are added later, a draw and those events together are expected to
            be worth this share of the best k of all.
    """

    alpha: float
    _draw: Callable[[int], list[Any]] = field(repr=False)

    def draw(self, seed: int = 0) -> list[Any]:
        """One set of events, in their given order."""
        return self._draw(seed)


def run_routine(
    events: Iterable[Any], k: int, oracle: Any, *, routine: Any = "local-search"
) -> RoutineRun:
    """Runs an addition-robust routine alone: one of `SelectConsistently`'s names, or your own."""
    checks.whole("k", k)
    events = list(events)
    objective = objective_over(oracle, events)
    solver = find_routine(routine)
    alpha = solver.guarantee(k, objective.is_coverage)
    result = solver.solve(objective, np.arange(len(events)), k, None)

    def draw(seed: int) -> list[Any]:
        return [events[row] for row in sorted(result.draw(Draws((seed, None, None))))]

    return RoutineRun(alpha, draw)
