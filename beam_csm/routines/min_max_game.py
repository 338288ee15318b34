"""MinMaxSampling's linear program, with its scenarios generated on demand.

A scenario is a future R. It is kept as a row of ratios: f(A ∪ R) for each set A, over
f(T ∪ R) for a target set T. Values are in units of the best set's, so that tolerances are relative.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import count
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from beam_csm.events.columns import Column, Floats, Integers, Mask
from beam_csm.objectives.base import Objective, as_rows

# After `Futures.rounds`, the aim moves to the proven α over this many rounds, so the search ends.
_SETTLING_ROUNDS = 12


class Futures(ABC):
    """The adversary, who picks the future R that is worst for a given distribution over sets.

    Attributes:
        alpha: the ratio that some distribution is proven to reach against it.
        rounds: how many rounds aim for this instance's best α, before settling towards `alpha`.
        batch: the most scenarios to find in a round.
        values: f of each set, which is the scenario in which nothing arrives.
        playable: which sets may be drawn.
    """

    alpha: float
    rounds: int
    batch: int
    values: Floats
    playable: Mask

    @abstractmethod
    def worst(self, chances: Floats, aim: float, slack: float) -> list[Floats]:
        """Some scenarios with E f(A ∪ R) < aim · f(T ∪ R) − slack, unless there are none."""


def solve_game(futures: Futures, slack: float) -> tuple[Floats, float]:
    """Returns a probability for each set, and the share of the optimum kept in every future.

    Each round solves the program for the scenarios so far, and then adds some that it violates.
    """
    scenarios = [futures.values]
    for round_ in count():
        chances = np.zeros(len(futures.values))
        chances[futures.playable], best = _best_against(np.array(scenarios)[:, futures.playable])
        aim = float(
            np.interp(round_ - futures.rounds, [0, _SETTLING_ROUNDS], [best, futures.alpha])
        )
        if not (found := futures.worst(chances, aim, slack)):
            break
        scenarios += found
    return chances, aim - slack


def _minimise(costs: Floats, **program: Any) -> Floats:
    result = linprog(costs, method="highs-ds", **program)
    if not result.success:
        raise ArithmeticError(f"min-max-sampling: the linear program failed: {result.message}")
    return np.asarray(result.x)


def _best_against(ratios: Floats) -> tuple[Floats, float]:
    """The paper's program: maximise α such that Σ_A λ_A · ratio_A ≥ α in each scenario."""
    scenarios, sets = ratios.shape
    solution = _minimise(
        np.append(np.zeros(sets), -1.0),
        A_ub=np.hstack([-ratios, np.ones((scenarios, 1))]),
        b_ub=np.zeros(scenarios),
        A_eq=np.append(np.ones(sets), 0.0)[None],
        b_eq=[1.0],
        options={"presolve": False},
    )
    chances = np.where(solution[:-1] > 1e-9, solution[:-1], 0.0)
    chances /= chances.sum()
    return chances, float((ratios @ chances).min())


class CoverageFutures(Futures):
    """Futures that cover any set of items. The worst for a target T is known in closed form."""

    alpha, rounds, batch = 3 / 4, 40, 24

    def __init__(self, objective: Objective, sets: Sequence[Sequence[int]]) -> None:
        rows, places = np.unique(sets, return_inverse=True)
        patterns, weights = _item_groups(objective, as_rows(rows))
        self._covers = np.asarray(patterns[places.reshape(len(sets), -1)].any(axis=1))
        self._weights = weights / (self._covers @ weights).max()
        self.values = self._covers @ self._weights
        self.playable = np.ones(len(sets), np.bool_)

    def worst(self, chances: Floats, aim: float, slack: float) -> list[Floats]:
        covered = chances[chances > 0] @ self._covers[chances > 0]
        # An item outside T costs us `covered` if the future leaves it alone, and 1 − aim if not.
        budget = self._weights @ np.minimum(covered, 1 - aim)
        excess = self._covers @ (self._weights * np.minimum(aim, 1 - covered)) - budget
        targets = np.argsort(-excess, kind="stable")[: self.batch]
        futures = ~self._covers[targets[excess[targets] > slack]] & (covered > 1 - aim)
        values = [(self._covers | future) @ self._weights for future in np.unique(futures, axis=0)]
        return [row / row.max() for row in values]


def _item_groups(objective: Objective, rows: Integers) -> tuple[Mask, Floats]:
    """Merges items that the same rows cover, in an order that does not depend on their numbers.

    Returns which row covers which group, and each group's weight.
    """
    offsets, items, weights = objective.incidence()
    sets = Column(offsets, items).take(rows)
    rows_of_item: dict[int, list[int]] = {}
    for place in range(len(rows)):
        for item in sets.row(place).tolist():
            rows_of_item.setdefault(item, []).append(place)
    groups: dict[tuple[int, ...], list[float]] = {}
    for item, places in rows_of_item.items():
        groups.setdefault(tuple(places), []).append(weights[item])
    ordered = sorted(groups)
    patterns = np.zeros((len(rows), len(ordered)), np.bool_)
    for column, group in enumerate(ordered):
        patterns[list(group), column] = True
    return patterns, np.array([math.fsum(groups[group]) for group in ordered])


class GeneralFutures(Futures):
    """All values h(A) = f(A ∪ R) that obey the inequalities from which Lemma 5.2 gets 2/3.

    With T the best set in that future, and s = h(T) − f(T), a monotone submodular f has h(T) ≥ 1,

        h(A) ≥ f(A)      h(A) ≥ s + f(A) + f(T) − f(A ∪ T)      h(A) + h(B) ≥ s + f(A ∪ B).

    So these futures include the real ones, and need a variable for each set that we may draw, in
    place of one for every subset of the events. The lemma draws targets only, and so do we.
    """

    alpha, rounds, batch = 2 / 3, 16, 6

    def __init__(self, objective: Objective, sets: Sequence[Sequence[int]]) -> None:
        value = cache(lambda rows: objective.value(sorted(rows)))
        members = [frozenset(rows) for rows in sets]
        unions = np.array([[value(one | other) for other in members] for one in members])
        self._unions = unions / unions.diagonal().max()
        self.values = self._unions.diagonal()
        self._overlaps = self.values[:, None] + self.values - self._unions
        self.playable = np.arange(len(sets)) == self.values.argmax()

    def worst(self, chances: Floats, aim: float, slack: float) -> list[Floats]:
        # A mix of the last two inequalities in which s cancels proves most targets safe at once.
        margins = (
            (2 * aim - 1) * (self._overlaps @ chances)
            + (1 - aim) * (chances @ self._unions @ chances)
            - aim * self.values
        )
        unproven = np.argsort(margins, kind="stable")[: np.count_nonzero(margins < -slack)]
        support = np.flatnonzero(chances)
        for start in range(0, len(unproven), self.batch):
            targets = unproven[start : start + self.batch]
            found = [
                self._extended(target, support, on_support, offset) / (offset + self.values[target])
                for target, on_support, offset in self._worst_for(targets, support, chances, aim)
                if on_support @ chances[support] < aim * (offset + self.values[target]) - slack
            ]
            if found:
                self.playable[targets] = True
                return found
        return []

    def _worst_for(
        self, targets: Integers, support: Integers, chances: Floats, aim: float
    ) -> Iterator[tuple[int, Floats, float]]:
        """Each target, with the h on the support and the s that minimise E h(A) − aim · h(T).

        All targets are blocks of one program, since a call to the solver costs more than a block.
        """
        one, other = np.triu_indices(len(support), 1)
        picks = np.eye(len(support))
        sums = np.vstack([picks, picks[one] + picks[other]])
        block = sparse.csr_array(np.column_stack([-sums, np.ones(len(sums))]))
        pairs = self._unions[support[one], support[other]]
        right_sides = [np.append(self._overlaps[target, support], pairs) for target in targets]
        lowest = np.concatenate([[*self.values[support], 1 - self.values[at]] for at in targets])
        solutions = _minimise(
            np.tile(np.append(chances[support], -aim), len(targets)),
            A_ub=sparse.block_diag([block] * len(targets)),
            b_ub=-np.concatenate(right_sides),
            bounds=np.column_stack([lowest, np.full(len(lowest), np.inf)]),
        ).reshape(len(targets), -1)
        return zip(targets.tolist(), solutions[:, :-1], solutions[:, -1], strict=True)

    def _extended(
        self, target: int, support: Integers, on_support: Floats, offset: float
    ) -> Floats:
        """Extends h from the support to all sets, with low values that obey the inequalities."""
        future = np.maximum(self.values, offset + self._overlaps[target])
        future = np.maximum(future, (offset + self._unions[:, support] - on_support).max(axis=1))
        future[support] = on_support
        shortfall = (offset + self._unions - future - future[:, None]).max(axis=1)
        return np.asarray(future + np.maximum(shortfall, 0.0) / 2)
