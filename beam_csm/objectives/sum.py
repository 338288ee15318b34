"""A sum of objectives with positive weights, which is again monotone and submodular."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from beam_csm.events.columns import Features, Floats, Integers, Mask
from beam_csm.events.extraction.fields import Problems
from beam_csm.objectives.base import Evaluation, Objective, as_members, largest, merged_or_empty
from beam_csm.objectives.bounds.summaries import joined, parts_of
from beam_csm.objectives.forms import FORMS, Forms, has_layers, layers_of
from beam_csm.objectives.swaps import swaps_by_recovered_loss
from beam_csm.objectives.weighting.layers import Layers


class Term(NamedTuple):
    weight: float
    objective: Objective
    columns: slice


class WeightedSum(Objective):
    """Features: the columns of all terms, side by side."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms = list(terms)
        self.may_fail = any(term.objective.may_fail for term in terms)
        self.has_plateaus = all(term.objective.has_plateaus for term in terms)
        self.non_additive_terms = sum(not term.objective.is_additive for term in terms)
        self.default_candidates = min(term.objective.default_candidates for term in terms)
        super().__init__({"terms": [[term.weight, term.objective.settings] for term in terms]})
        if any(term.objective.resample for term in terms):
            self.resample, self.derived = self._resampled, [f.derived for _, f, _ in terms]

    def _resampled(self, sample: Features, derived: Any) -> "WeightedSum":
        terms = zip(self.terms, derived or [None] * len(self.terms), strict=True)
        return WeightedSum(
            [
                Term(weight, f.resample(sample[columns], own) if f.resample else f, columns)
                for (weight, f, columns), own in terms
            ]
        )

    @property
    def has_stale_reference(self) -> bool:
        return any(term.objective.has_stale_reference for term in self.terms)

    def clear(self) -> None:
        super().clear()
        self.terms = [term._replace(objective=term.objective.empty()) for term in self.terms]

    def check_k(self, k: int, events: int = 0) -> None:
        for term in self.terms:
            term.objective.check_k(k, events)

    def refusals(self, features: Features) -> Problems:
        problems: Problems = {}
        for term in self.terms:
            problems = term.objective.refusals(features[term.columns]) | problems
        return problems

    def append(self, features: Features) -> None:
        if len(features) != self.terms[-1].columns.stop:
            raise ValueError("these features were made by another oracle")
        super().append(features)
        for term in self.terms:
            term.objective.append(features[term.columns])

    def expect_rows_of(self, other: Self, rows: Integers) -> None:
        for term, twin in zip(self.terms, other.terms, strict=True):
            term.objective.expect_rows_of(twin.objective, rows)

    @property
    def footprint(self) -> int:
        return super().footprint + sum(term.objective.footprint for term in self.terms)

    def evaluate(self, members: Iterable[int]) -> "SumEvaluation":
        rows = as_members(members)
        return SumEvaluation(self, [term.objective.evaluate(rows) for term in self.terms])

    def ceiling(self) -> float:
        return sum(term.weight * term.objective.ceiling() for term in self.terms)

    def by_term(self, outline: Floats) -> Iterable[tuple[Term, Floats, Floats]]:
        """Unpacks a summary of evicted events into each term's largest values and summary."""
        parts = parts_of(outline, 2 * len(self.terms))
        return zip(self.terms, parts[::2], parts[1::2], strict=True)

    def merged(self, k: int, outlines: Sequence[Floats]) -> Floats:
        parts: list[Floats] = []
        for of_term in zip(*map(self.by_term, outlines), strict=True):
            terms, singletons, own = zip(*of_term, strict=True)
            parts += largest(k, *singletons), merged_or_empty(terms[0].objective, k, own)
        return joined(*parts)

    def upgraded(self, outline: Floats, evicted: Floats) -> Floats:
        parts: list[Floats] = []
        for (weight, objective, _), singletons, own in self.by_term(outline):
            alone = singletons if len(outline) else evicted / weight
            parts += alone, objective.upgraded(own, alone)
        return joined(*parts)

    def bound(self, k: int, members: tuple[int, ...], evicted: Floats, outline: Floats) -> float:
        by_terms = 0.0
        for (weight, objective, _), singletons, own in self.by_term(outline):
            # Without a summary, an evicted event may owe all of its value to any one term.
            alone = singletons if len(outline) else evicted / weight
            by_terms += weight * objective.bound(k, members, alone, own)
        return min(by_terms, super().bound(k, members, evicted, outline))


class SumEvaluation(Evaluation):
    objective: WeightedSum

    def __init__(self, objective: WeightedSum, parts: Sequence[Evaluation]) -> None:
        super().__init__(objective, parts[0].members)
        self._parts = parts
        self.value = self._weigh(lambda part: part.value)

    def _weigh(self, answer: Callable[[Evaluation], Any]) -> Any:
        total = 0.0
        for term, part in zip(self.objective.terms, self._parts, strict=True):
            total = total + term.weight * answer(part)
        return total

    def gains(self, rows: Integers) -> Floats:
        gains: Floats = self._weigh(lambda part: part.gains(rows))
        return gains

    def prefix_values(self) -> Floats:
        values: Floats = self._weigh(lambda part: part.prefix_values())
        return values

    def losses(self) -> Floats:
        return self._losses

    @cached_property
    def _losses(self) -> Floats:
        losses: Floats = self._weigh(lambda part: part.losses())
        return losses

    def most_gains(self, rows: Integers, costs: Floats) -> Floats:
        """The terms that are not additive bear equal shares of the costs."""
        most, non_additive_terms = np.zeros(len(rows)), self.objective.non_additive_terms
        for (weight, objective, _), part in zip(self.objective.terms, self._parts, strict=True):
            if objective.is_additive:
                most += weight * objective.singletons[rows]
            else:  # A smaller share is merely looser, and cannot overflow.
                most += weight * part.most_gains(
                    rows, costs * min(1 / non_additive_terms / weight, 1e100)
                )
        return most

    def add_regains(self, rows: Integers, slots: Integers, weight: float, table: Floats) -> None:
        for term, part in zip(self.objective.terms, self._parts, strict=True):
            part.add_regains(rows, slots, weight * term.weight, table)

    def swaps(self, rows: Integers, removable: Mask, at_least: float) -> tuple[Floats, Integers]:
        if self.objective.may_fail:  # The general way makes the fewest calls of a user's code.
            return super().swaps(rows, removable, at_least)
        return swaps_by_recovered_loss(self, rows, removable, at_least)

    def outline(self, k: int, earlier: Floats, rows: Integers) -> Floats:
        parts: list[Floats] = []
        for part, (_, alone, own) in zip(self._parts, self.objective.by_term(earlier), strict=True):
            parts += largest(k, alone, part.objective.singletons[rows]), part.outline(k, own, rows)
        return joined(*parts)

    def plus(self, row: int) -> "SumEvaluation":
        return SumEvaluation(self.objective, [part.plus(row) for part in self._parts])

    def minus(self, slot: int) -> "SumEvaluation":
        return SumEvaluation(self.objective, [part.minus(slot) for part in self._parts])

    def swapped(self, slot: int, row: int) -> "SumEvaluation":
        return SumEvaluation(self.objective, [part.swapped(slot, row) for part in self._parts])


class SumLayers(Layers):
    """The weighted function F is linear in f, so a sum is weighted term by term."""

    def __init__(self, objective: WeightedSum, members: Integers, levels: Floats) -> None:
        self._parts = [
            (term.weight, layers_of(term.objective, members, levels)) for term in objective.terms
        ]
        value, losses = self._weigh(lambda part: part.value), self._weigh(lambda part: part.losses)
        super().__init__(objective, members, levels, value, losses)

    def _weigh(self, answer: Callable[[Layers], Any]) -> Any:
        return sum(weight * answer(part) for weight, part in self._parts)

    def gains(self, rows: Integers, weights: Floats) -> Floats:
        gains: Floats = self._weigh(lambda part: part.gains(rows, weights))
        return gains

    def gains_without(self, rows: Integers, weights: Floats) -> Floats:
        gains: Floats = self._weigh(lambda part: part.gains_without(rows, weights))
        return gains


FORMS[WeightedSum] = Forms(
    layers=SumLayers, has_layers=lambda whole: all(has_layers(t.objective) for t in whole.terms)
)
