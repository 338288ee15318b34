"""Log-determinant: f(S) = log det(I + a·K_S), where K_S holds the members' similarities."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from beam_csm.errors import OptionError
from beam_csm.events.columns import Features, Floats
from beam_csm.events.extraction.fields import Problems
from beam_csm.objectives.base import Evaluation, as_members
from beam_csm.objectives.lengths import Lengths, as_points
from beam_csm.objectives.log_det import bound
from beam_csm.objectives.log_det.factored import CholeskyEvaluation
from beam_csm.objectives.log_det.rounded import RoundedEvaluation
from beam_csm.objectives.log_det.rows import Rows
from beam_csm.objectives.vectors import Similarity, require_vectors, wrong_lengths

MOST_FACTORED = 100
"""With more members than this, evaluations are rounded, if the scale leaves digits to spare."""

MOST_MEMBERS = 10_000
"""One matrix of members by members then takes 800 MB, and a stream needs about twenty."""

_ROUNDED_SCALES = 1e-3, 256
_NO_FACTOR = np.empty((0, 0))


class LogDet(Rows):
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
        self.inverses = []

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
        require_vectors(features)
        if self._length and wrong_lengths(features[0].lengths, self._length):
            raise ValueError("these vectors do not have the length of the reference points")
        super().append(features)
        lengths, column = features[0].lengths, self.features[0]
        self._lengths.note_taken(lengths)
        width = max(self.points.shape[1], int(lengths.max(initial=0)))
        is_even = len(column.values) == len(self) * width  # This spares a look at every row.
        self.points = (
            column.values.reshape(len(self), width) if is_even else as_points(column, width)
        )

    def evaluate(self, members: Iterable[int]) -> Evaluation:
        return self.at(as_members(members), _NO_FACTOR)

    def at(self, members: tuple[int, ...], known_factor: Floats) -> Evaluation:
        least, most = _ROUNDED_SCALES
        kind = (
            RoundedEvaluation
            if len(members) > MOST_FACTORED and least <= self.scale <= most
            else CholeskyEvaluation
        )
        return kind(self, members, known_factor)

    def merged(self, k: int, outlines: Sequence[Floats]) -> Floats:
        return bound.merged(self, outlines)

    def upgraded(self, outline: Floats, evicted: Floats) -> Floats:
        return bound.UNKNOWN_SUMMARY

    def bound(self, k: int, members: tuple[int, ...], evicted: Floats, outline: Floats) -> float:
        if self.resample:
            evicted = np.full_like(evicted, np.log1p(self.scale))
        by_designs = bound.bound(self, k, members, evicted, outline)
        return min(by_designs, super().bound(k, members, evicted, outline))


def _too_many(k: int) -> str:
    return f"log-det serves at most {MOST_MEMBERS:,} members, for lack of memory, and k is {k:,}"


@cache
def _warn_once(k: int) -> None:
    logging.getLogger(__name__).warning("%s. A selection with more events will fail.", _too_many(k))
