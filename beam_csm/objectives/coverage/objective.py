"""Weighted coverage: f(S) is the total weight of the distinct items of S."""

from collections.abc import Iterable, Sequence

import numpy as np

from beam_csm.events.columns import Features, Floats, GrowingArray, Integers, Mask
from beam_csm.objectives.base import TOLERANCE, Evaluation, Incidence, require_types
from beam_csm.objectives.bounds.item_floor import merged_floors, summary_from_singletons
from beam_csm.objectives.coverage import bound as coverage_bound
from beam_csm.objectives.coverage import kernels as kernels
from beam_csm.objectives.sparse import SparseObjective
from beam_csm.objectives.swaps import columns_of


class Coverage(SparseObjective):
    """Features: item hashes, and optionally a column with the weight of each."""

    is_coverage = has_plateaus = True

    def clear(self) -> None:
        super().clear()
        self._weights = GrowingArray(np.empty(0))
        self._sizes = GrowingArray(np.empty(0))  # Without weights, a row is worth its size.

    def append(self, features: Features) -> None:
        require_types(features, *(np.uint64, np.float64)[: len(features)])
        if (len(features) > 1 or self.settings.get("weights")) and not (
            len(features) > 1 and np.array_equal(features[0].offsets, features[1].offsets)
        ):
            raise ValueError("items and weights differ in number")
        known_items, known_entries = self.vocabulary_size, len(self.items)
        super().append(features)
        self._weights.extend(np.ones(self.vocabulary_size - known_items))
        if len(features) > 1:
            self._weights.view[self.items[known_entries:]] = features[1].values
        else:
            self._sizes.extend(features[0].lengths)

    @property
    def singletons(self) -> Floats:
        return self._sizes.view if len(self._columns) == 1 else super().singletons

    @property
    def item_weights(self) -> Floats:
        return self._weights.view

    def incidence(self) -> Incidence:
        return Incidence(self.offsets, self.items, self.item_weights)

    def evaluate(self, members: Iterable[int]) -> "CoverageEvaluation":
        return CoverageEvaluation(self, members)

    def ceiling(self) -> float:
        return float(self._weights.view.sum())

    def merged(self, k: int, outlines: Sequence[Floats]) -> Floats:
        return merged_floors(k, outlines)

    def upgraded(self, outline: Floats, evicted: Floats) -> Floats:
        return summary_from_singletons(evicted)

    def bound(self, k: int, members: tuple[int, ...], evicted: Floats, outline: Floats) -> float:
        solution = self.evaluate(members)
        is_whole = len(self._columns) == 1  # Without weights, the optimum is a whole number.
        return coverage_bound.bound(self, solution, solution.owners, is_whole, k, evicted, outline)


class CoverageEvaluation(Evaluation):
    """Knows which member alone covers each item. The compiled form borrows some of its methods."""

    objective: Coverage

    def __init__(self, objective: Coverage, members: Iterable[int]) -> None:
        super().__init__(objective, members)
        self.owners, self.prefixes, self.slot_losses = kernels.cover(
            *objective.incidence(), self.member_rows
        )
        self.value = float(self.prefixes[-1])

    def gains(self, rows: Integers) -> Floats:
        f = self.objective
        return kernels.gains(f.offsets, f.items, f.item_weights, self.owners, rows)

    def prefix_values(self) -> Floats:
        return self.prefixes[1:]

    def losses(self) -> Floats:
        return self.slot_losses

    def swaps(self, rows: Integers, removable: Mask, at_least: float) -> tuple[Floats, Integers]:
        f = self.objective
        return kernels.swaps(
            f.offsets,
            f.items,
            f.item_weights,
            f.singletons,
            self.owners,
            self.slot_losses,
            rows,
            removable,
            at_least,
            TOLERANCE * self.value,
        )

    def most_gains(self, rows: Integers, costs: Floats) -> Floats:
        # This is a swap's change, with these costs in place of the losses.
        tables = *self.objective.incidence(), self.objective.singletons, self.owners, costs
        return kernels.swaps(*tables, rows, costs < np.inf, -np.inf, 0.0)[0]

    def add_regains(self, rows: Integers, slots: Integers, weight: float, table: Floats) -> None:
        columns = columns_of(slots, len(self.members))
        kernels.add_recovered_loss(
            *self.objective.incidence(), self.owners, rows, columns, weight, table
        )

    def outline(self, k: int, earlier: Floats, rows: Integers) -> Floats:
        return coverage_bound.summarise(self.objective, self.members, k, earlier, rows)
