"""What log-det's inverse and its bound need to know of the objective."""

from typing import Protocol

from beam_csm.events.columns import Floats
from beam_csm.objectives.vectors import Similarity


class Rows(Protocol):
    """The retained events as points, which may grow in number between two calls."""

    points: Floats
    scale: float
    similarity: Similarity

    def __len__(self) -> int: ...

    def scaled_similarities(self, left: Floats, right: Floats) -> Floats:
        """The matrix a·K between two lists of points, where a is the scale."""
