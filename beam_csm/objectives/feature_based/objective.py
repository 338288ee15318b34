"""Feature-based: f(S) = Σ_j φ(Σ_{x∈S} x_j), where φ is the square root or log(1 + ·)."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from beam_csm.events.columns import Features, Floats, Integers, Mask
from beam_csm.events.extraction.fields import Problems
from beam_csm.objectives.base import Evaluation, require_types
from beam_csm.objectives.bounds.item_floor import (
    ItemFloor,
    floors,
    merged_floors,
    summary_from_singletons,
)
from beam_csm.objectives.feature_based import bound as feature_bound
from beam_csm.objectives.feature_based import kernels
from beam_csm.objectives.lengths import Lengths
from beam_csm.objectives.sparse import SparseObjective
from beam_csm.objectives.swaps import swaps_by_recovered_loss


class FeatureBased(SparseObjective):
    """Features: item hashes, their amounts, and how many of them came from a dense vector."""

    default_candidates = 2048

    def __init__(self, logarithmic: bool, settings: Mapping[str, Any] | None = None) -> None:
        self._logarithmic = logarithmic
        super().__init__(settings)

    def clear(self) -> None:
        super().clear()
        self._amounts, self._lengths = np.empty(0), Lengths()

    def refusals(self, features: Features) -> Problems:
        return self._lengths.refusals(features[2].values)

    def append(self, features: Features) -> None:
        require_types(features, np.uint64, np.float64, np.int64)
        if not np.array_equal(features[0].offsets, features[1].offsets):
            raise ValueError("items and amounts differ in number")
        super().append(features)
        self._amounts = self.features[1].values
        self._lengths.note_taken(features[2].values)

    @property
    def tables(self) -> kernels.Tables:
        return self.offsets, self.items, self._amounts, self._logarithmic

    def evaluate(self, members: Iterable[int]) -> "FeatureEvaluation":
        return FeatureEvaluation(self, members)

    def ceiling(self) -> float:
        return float(
            kernels.add_to_totals(
                *self.tables, np.zeros(self.vocabulary_size), 0.0, np.arange(len(self))
            )[-1]
        )

    def merged(self, k: int, outlines: Sequence[Floats]) -> Floats:
        return merged_floors(k, outlines)

    def upgraded(self, outline: Floats, evicted: Floats) -> Floats:
        return summary_from_singletons(evicted)

    def bound(self, k: int, members: tuple[int, ...], evicted: Floats, outline: Floats) -> float:
        solution = self.evaluate(members)
        totals, bound = solution.totals, solution.bound_by_gains(k, evicted)
        for lowest, absent, others in floors(self, evicted, outline):
            base = float(feature_bound.bases(absent, self._logarithmic).sum())
            if base + others.sum() < bound:
                bound = min(
                    bound, base + feature_bound.bound(self.tables, k, totals, lowest, others)
                )
        return bound


class FeatureEvaluation(Evaluation):
    """Knows each item's total over the members."""

    objective: FeatureBased

    def __init__(
        self,
        objective: FeatureBased,
        members: Iterable[int],
        prefix: "FeatureEvaluation | None" = None,
    ) -> None:
        """Going on from the evaluation of a prefix is the same arithmetic as starting afresh."""
        super().__init__(objective, members)
        self.totals: Floats = np.zeros(objective.vocabulary_size)
        earlier: Floats = np.zeros(1)
        if prefix:
            self.totals[: len(prefix.totals)], earlier = prefix.totals, prefix.prefixes
        rows = self.member_rows[len(earlier) - 1 :]
        later = kernels.add_to_totals(*objective.tables, self.totals, earlier[-1], rows)
        self.prefixes: Floats = np.concatenate([earlier[:-1], later])
        self.value = float(later[-1])

    def plus(self, row: int) -> "FeatureEvaluation":
        return FeatureEvaluation(self.objective, self.members_changed(len(self.members), row), self)

    def gains(self, rows: Integers) -> Floats:
        gains = kernels.gains(*self.objective.tables, self.totals, rows)
        return np.where(self.is_member(rows), 0.0, gains)

    def prefix_values(self) -> Floats:
        return self.prefixes[1:]

    @cached_property
    def _without_each(self) -> tuple[Floats, Floats, Floats, Integers]:
        return kernels.without_each(*self.objective.tables, self.totals, self.member_rows)

    def losses(self) -> Floats:
        return self._without_each[0]

    def most_gains(self, rows: Integers, costs: Floats) -> Floats:
        return kernels.most_gains(*self.objective.tables, *self._without_each[1:], costs, rows)

    def add_regains(self, rows: Integers, slots: Integers, weight: float, table: Floats) -> None:
        leavers = self.member_rows[slots]
        kernels.add_recovered_loss(
            *self.objective.tables, self.totals, leavers, rows, weight, table
        )

    def swaps(self, rows: Integers, removable: Mask, at_least: float) -> tuple[Floats, Integers]:
        return swaps_by_recovered_loss(self, rows, removable, at_least)

    def outline(self, k: int, earlier: Floats, rows: Integers) -> Floats:
        def shared() -> Floats:
            totals = self.objective.evaluate(self.members).totals  # for the whole vocabulary
            return self.objective.shared_by(self.members) * totals

        surpluses = partial(feature_bound.surpluses, self.objective.tables)
        return ItemFloor.read(earlier).plus(self.objective, k, rows, shared, surpluses).flat()
