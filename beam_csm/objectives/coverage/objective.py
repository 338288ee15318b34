"""Weighted coverage: f(S) is the total weight of the distinct items of S."""

import math
from collections.abc import Iterable

import numpy as np

from beam_csm.events.columns import Features, Floats, GrowingArray, Integers, Mask
from beam_csm.objectives.base import TOLERANCE, Evaluation, Incidence, as_rows, require_types
from beam_csm.objectives.bounds.item_floor import ItemFloor, floors, from_singletons
from beam_csm.objectives.bounds.prices import price_bound
from beam_csm.objectives.coverage import kernels as kernels
from beam_csm.objectives.recovered_loss import columns_of
from beam_csm.objectives.sparse import SparseObjective

_WHOLE_SLACK = 0.01


class Coverage(SparseObjective):
    """Features: item hashes, and optionally a column with the weight of each."""

    is_coverage = has_plateaus = True

    def clear(self) -> None:
        super().clear()
        self._weights = GrowingArray(np.empty(0))
        self._sizes = GrowingArray(np.empty(0))  # Without weights, these are the singletons.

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

    def incidence(self) -> Incidence:
        return Incidence(self.offsets, self.items, self._weights.view)

    def evaluate(self, members: Iterable[int]) -> "CoverageEvaluation":
        return CoverageEvaluation(self, members)

    def ceiling(self) -> float:
        return float(self._weights.view.sum())

    def upgraded(self, outline: Floats, evicted: Floats) -> Floats:
        return from_singletons(evicted)

    def bound(self, k: int, members: tuple[int, ...], evicted: Floats, outline: Floats) -> float:
        offsets, items, weights = self.incidence()
        covered = self.evaluate(members)
        owners, is_whole = covered.owners, len(self._columns) == 1  # So is the optimum, then.
        start = weights * ((owners == kernels.SEVERAL) + 0.5 * (owners >= 0))
        enough = (covered.value + 1 - _WHOLE_SLACK) * is_whole
        entries, bound = (offsets, items, weights[items]), covered.bound_by_gains(k, evicted)
        for lowest, absent, others in floors(self, evicted, outline):
            paid = float(absent.sum())
            if bound >= enough and paid + lowest.sum() + others.sum() < bound:
                prices, goals = (
                    (lowest, np.maximum(start, lowest), weights),
                    (covered.value - paid, enough - paid),
                )
                bound = min(bound, paid + price_bound(*entries, others, *prices, k, *goals))
        return math.floor(bound * (1 + TOLERANCE)) if is_whole else bound


class CoverageEvaluation(Evaluation):
    """Knows, for each item, the slot of the only member that covers it."""

    objective: Coverage

    def __init__(self, objective: Coverage, members: Iterable[int]) -> None:
        super().__init__(objective, members)
        self.owners, self._prefixes, self._losses = kernels.cover(
            *objective.incidence(), as_rows(self.members)
        )
        self.value = float(self._prefixes[-1])

    def gains(self, rows: Integers) -> Floats:
        return kernels.gains(*self.objective.incidence(), self.owners, rows)

    def prefix_values(self) -> Floats:
        return self._prefixes[1:]

    def losses(self) -> Floats:
        return self._losses

    def swaps(self, rows: Integers, removable: Mask, at_least: float) -> tuple[Floats, Integers]:
        return kernels.swaps(
            *self.objective.incidence(),
            self.objective.singletons,
            self.owners,
            self._losses,
            rows,
            removable,
            at_least,
            TOLERANCE * self.value,
        )

    def most_gains(self, rows: Integers, costs: Floats) -> Floats:
        # A swap's change, if the losses were these costs.
        tables = *self.objective.incidence(), self.objective.singletons, self.owners, costs
        return kernels.swaps(*tables, rows, costs < np.inf, -np.inf, 0.0)[0]

    def add_regains(self, rows: Integers, slots: Integers, weight: float, table: Floats) -> None:
        columns = columns_of(slots, len(self.members))
        kernels.add_regains(*self.objective.incidence(), self.owners, rows, columns, weight, table)

    def outline(self, k: int, earlier: Floats, rows: Integers) -> Floats:
        offsets, items, weights = self.objective.incidence()

        def shared() -> Floats:
            return self.objective.shared_by(self.members) * weights

        def surpluses(prices: Floats, rows: Integers) -> Floats:
            return kernels.gains(offsets, items, (weights - prices).clip(0), self.owners[:0], rows)

        return ItemFloor.read(earlier).plus(self.objective, k, rows, shared, surpluses).flat()
