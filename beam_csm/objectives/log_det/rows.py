"""The part of the log-det objective that its evaluations and its bound use."""

from abc import abstractmethod
from typing import Any

import numpy as np

from beam_csm.events.columns import Floats, Integers
from beam_csm.objectives.base import Evaluation, Objective
from beam_csm.objectives.vectors import Similarity


class Rows(Objective):
    """A stream's points and their similarities.

    Attributes:
        points: a vector for each row. Long ones may be held in float32, but sums are in float64.
        scale: a, in log det(I + a·K).
        inverses: those that rounded evaluations share, each with its members; the latest first.
    """

    points: Floats
    scale: float
    similarity: Similarity
    inverses: list[tuple[Any, tuple[int, ...]]]

    @abstractmethod
    def at(self, members: tuple[int, ...], known_factor: Floats) -> Evaluation:
        """`evaluate`, given the Cholesky factor of some prefix of the members."""

    def scaled_similarities(self, left: Floats, right: Floats) -> Floats:
        """The matrix a·K between two lists of points."""
        return self.scale * self.similarity.between(left, np.ascontiguousarray(right.T, np.float64))

    def between(self, down: Integers, across: Integers) -> Floats:
        """The matrix a·K between two lists of rows."""
        return self.scaled_similarities(self.points[down], self.points[across])
