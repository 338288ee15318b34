"""Log-determinant: f(S) = log det(I + a·K_S), where K_S holds the members' similarities."""

import logging
from collections.abc import Iterable, Mapping
from functools import cache, cached_property
from typing import Any

import numpy as np

from beam_csm.errors import OptionError
from beam_csm.events.columns import Features, Floats, Integers, Mask
from beam_csm.events.extraction.fields import Problems
from beam_csm.jit.kernels import kernel
from beam_csm.objectives.base import Evaluation, Objective, as_members, require_types
from beam_csm.objectives.lengths import Lengths
from beam_csm.objectives.log_det import bound
from beam_csm.objectives.log_det.cholesky import factorise, inverse_diagonal, solve
from beam_csm.objectives.log_det.inverse import Inverse
from beam_csm.objectives.log_det.rounded import RoundedEvaluation
from beam_csm.objectives.log_det.solved import Solved
from beam_csm.objectives.vectors import Similarity, wrong_lengths

MOST_FACTORED = 100
"""With more members than this, evaluations are rounded, if the scale leaves digits to spare."""

MOST_MEMBERS = 10_000
"""One matrix of members by members then takes 800 MB, and a stream needs about twenty."""

_ROUNDED_SCALES = 1e-3, 256
_ROWS_AT_ONCE = 256
_NO_FACTOR = np.empty((0, 0))


class LogDet(Objective):
    """Features: one vector an event. Without `length`, the first events set it."""

    may_fail = False

    def __init__(
        self,
        scale: float,
        similarity: Similarity,
        length: int | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        self.scale, self.similarity, self._length = scale, similarity, length
        super().__init__(settings)

    def clear(self) -> None:
        super().clear()
        self.points = np.empty((0, self._length or 0))
        self._lengths = Lengths()
        self.inverses: list[tuple[Inverse, tuple[int, ...]]] = []  # and where each is; latest first

    @property
    def footprint(self) -> int:
        return super().footprint + sum(inverse.footprint for inverse, _ in self.inverses)

    def check_k(self, k: int, events: int = 0) -> None:
        if min(k, events) > MOST_MEMBERS:
            raise OptionError(
                f"{_too_many(k)}. Lower k, or take facility location or feature-based"
            )
        if k > MOST_MEMBERS:
            _warn_once(k)

    def refusals(self, features: Features) -> Problems:
        lengths = features[0].lengths
        return (
            wrong_lengths(lengths, self._length)
            if self._length
            else self._lengths.refusals(lengths)
        )

    def append(self, features: Features) -> None:
        require_types(features, np.float64)
        if self._length and wrong_lengths(features[0].lengths, self._length):
            raise ValueError("these vectors do not have the length of the reference points")
        super().append(features)
        lengths, column = features[0].lengths, self.features[0]
        self._lengths.note_taken(lengths)
        width = max(self.points.shape[1], int(lengths.max(initial=0)))
        if len(column.values) == len(self) * width:
            self.points = column.values.reshape(len(self), width)
        else:  # An odd first vector. Zeros at the end change no distance.
            self.points = np.zeros((len(self), width))
            self.points[np.arange(width) < column.lengths[:, None]] = column.values

    def scaled_similarities(self, left: Floats, right: Floats) -> Floats:
        return self.scale * self.similarity.between(left, np.ascontiguousarray(right.T))

    def evaluate(self, members: Iterable[int]) -> Evaluation:
        return self.at(as_members(members), _NO_FACTOR)

    def at(self, members: tuple[int, ...], known_factor: Floats) -> Evaluation:
        """`evaluate`, given the Cholesky factor of some prefix of the members."""
        least, most = _ROUNDED_SCALES
        kind = (
            RoundedEvaluation
            if len(members) > MOST_FACTORED and least <= self.scale <= most
            else CholeskyEvaluation
        )
        return kind(self, members, known_factor)

    def factored(self, members: Iterable[int], known_factor: Floats) -> "CholeskyEvaluation":
        return CholeskyEvaluation(self, members, known_factor)

    def upgraded(self, outline: Floats, evicted: Floats) -> Floats:
        return bound.UNKNOWN

    def bound(self, k: int, members: tuple[int, ...], evicted: Floats, outline: Floats) -> float:
        by_designs = bound.bound(self, k, members, evicted, outline)
        return min(by_designs, super().bound(k, members, evicted, outline))


def _too_many(k: int) -> str:
    return f"log-det serves at most {MOST_MEMBERS:,} members, for lack of memory, and k is {k:,}"


@cache
def _warn_once(k: int) -> None:
    logging.getLogger(__name__).warning("%s. A selection with more events will fail.", _too_many(k))


class CholeskyEvaluation(Evaluation):
    """Holds the Cholesky factor L of I + a·K_S. A change recomputes only the rows after it.

    Every pivot is at least 1, even for repeated points, so the factor never becomes singular.
    """

    objective: LogDet

    def __init__(self, objective: LogDet, members: Iterable[int], known_factor: Floats) -> None:
        super().__init__(objective, members)
        points = objective.points[self.member_rows]
        known, size = len(known_factor), len(self.members)
        self.factor = np.zeros((size, size))
        self.factor[:known, :known] = known_factor
        self.factor[known:] = objective.scaled_similarities(points[known:], points)
        self._prefixes = factorise(self.factor, known)
        self.value = float(self._prefixes[-1])

    def _changed(self, slot: int, *added: int) -> Evaluation:
        return self.objective.at(self.members_changed(slot, *added), self.factor[:slot, :slot])

    def outline(self, k: int, earlier: Floats, rows: Integers) -> Floats:
        return bound.widened(self.objective, k, self.member_rows, earlier, rows)

    def prefix_values(self) -> Floats:
        return self._prefixes[1:]

    @cached_property
    def _inverse_diagonal(self) -> Floats:
        return inverse_diagonal(self.factor)

    def losses(self) -> Floats:
        return -np.log(self._inverse_diagonal)

    def _cross(self, rows: Integers) -> Floats:
        """a·K between the members (down) and the rows (across)."""
        points = self.objective.points
        return self.objective.scaled_similarities(points[self.member_rows], points[rows])

    def gains(self, rows: Integers) -> Floats:
        pivots = np.empty(len(rows))
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            part = slice(start, start + _ROWS_AT_ONCE)
            pivots[part] = solve(self.factor, self._cross(rows[part]), self.objective.scale, False)
        return np.where(self.is_member(rows), 0.0, np.log1p(np.maximum(pivots, 0)))

    def _solved(self, rows: Integers) -> Solved:
        products = self._cross(rows)
        rests = solve(self.factor, products, self.objective.scale, True)
        return Solved(products[None], rests[None], self._inverse_diagonal, np.arange(len(products)))

    def most_gains(self, rows: Integers, costs: Floats) -> Floats:
        most = np.empty(len(rows))
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            part = slice(start, start + _ROWS_AT_ONCE)
            most[part] = self._solved(rows[part]).most_gains(np.arange(len(most[part])), costs)
        return most

    def regains(self, rows: Integers, slots: Integers) -> Floats:
        return self._solved(rows).regains(np.arange(len(rows)), slots)

    def add_regains(self, rows: Integers, slots: Integers, weight: float, table: Floats) -> None:
        table += weight * self.regains(rows, slots)

    def swaps(self, rows: Integers, removable: Mask, at_least: float) -> tuple[Floats, Integers]:
        ratios, slots = np.ones(len(rows)), np.full(len(rows), -1)
        for start in range(0, len(rows) if removable.any() else 0, _ROWS_AT_ONCE):
            part = slice(start, start + _ROWS_AT_ONCE)
            solved = self._cross(rows[part])
            pivots = solve(self.factor, solved, self.objective.scale, True)
            ratios[part], slots[part] = _best(solved, pivots, self._inverse_diagonal, removable)
        changes = np.log(ratios)
        useless = (changes < at_least) | self.is_member(rows)
        changes[useless], slots[useless] = 0.0, -1
        return changes, slots


@kernel
def _best(
    solved: Floats, rests: Floats, inverse_diagonal: Floats, removable: Mask
) -> tuple[Floats, Integers]:
    """With M = (LLᵀ)⁻¹, putting x in place of y multiplies det by (1 + rest)·M_yy + (Mc)_y²."""
    ratios, slots = np.ones(len(rests)), np.full(len(rests), -1, np.int64)
    for slot in range(len(removable)):
        if removable[slot]:
            for lane in range(len(rests)):
                ratio = (1 + rests[lane]) * inverse_diagonal[slot] + solved[slot, lane] ** 2
                if ratio > ratios[lane]:
                    ratios[lane], slots[lane] = ratio, slot
    return ratios, slots
