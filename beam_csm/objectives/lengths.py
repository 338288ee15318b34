"""One length for all of a stream's vectors, where no reference says which."""

import logging
from collections import Counter

import numpy as np

from beam_csm.events.columns import Column, Floats, Integers
from beam_csm.events.extraction.fields import Problems
from beam_csm.objectives.vectors import wrong_lengths

_LOGGER = logging.getLogger(__name__)

_SETTLED_AT = 4  # events taken
_LOOK_AHEAD = 64


def as_points(vectors: Column, length: int) -> Floats:
    """A row for each vector. One of another length is filled up with zeros, or cut."""
    lengths = vectors.lengths
    if (lengths == length).all():
        return vectors.values.reshape(vectors.size, length)
    points = np.zeros((vectors.size, max(length, lengths.max())), vectors.values.dtype)
    points[np.arange(points.shape[1]) < lengths[:, None]] = vectors.values
    return np.ascontiguousarray(points[:, :length])


class Lengths:
    """Until a few events are taken, the right length is the commonest, the first among equals.

    So one odd first vector cannot shut out all later ones.
    """

    def __init__(self) -> None:
        self._taken, self._latest = 0, -1
        self._votes: Counter[int] = Counter()

    def refusals(self, lengths: Integers) -> Problems:
        expected = self._latest if self._taken else int(lengths[0])
        refused = wrong_lengths(lengths, expected)
        if not refused or self._taken >= _SETTLED_AT:
            return refused
        votes = self._votes + Counter(lengths[:_LOOK_AHEAD].tolist())
        commonest = max(votes, key=lambda length: (votes[length], length == expected))
        if self._taken and commonest != expected:
            _LOGGER.warning(
                "A selection began with a vector of %d numbers, but most have %d, as all must from "
                "now on. What it has taken stays, and a missing number counts as 0.",
                *(expected, commonest),
            )
        refused = wrong_lengths(lengths, commonest)
        self._votes.update(lengths[list(refused)].tolist())
        return refused

    def note_taken(self, lengths: Integers) -> None:
        if len(lengths):
            self._taken, self._latest = self._taken + len(lengths), int(lengths[-1])
        if self._taken < _SETTLED_AT:
            self._votes.update(lengths.tolist())
