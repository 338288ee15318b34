"""What a built-in function supplies so that its weighted form is as quick as itself."""

from abc import ABC, abstractmethod
from typing import Any

from beam_csm.events.columns import Floats, Integers
from beam_csm.jit.kernels import kernel


class Layers(ABC):
    """F at members that are listed from the heaviest down.

    Attributes:
        levels: the members' weights, between infinity and 0. Layer j lies between `levels[j]` and
            `levels[j + 1]`.
        losses: F(S) − F(S − y) for each member y.
    """

    objective: Any
    value: float
    losses: Floats

    def __init__(self, objective: Any, members: Integers, levels: Floats) -> None:
        self.objective, self.members, self.levels = objective, members, levels

    @abstractmethod
    def gains(self, rows: Integers, weights: Floats) -> Floats:
        """F(x | S) for rows x of these weights. The answer for a member is not used."""

    @abstractmethod
    def gains_without(self, rows: Integers, weights: Floats) -> Floats:
        """F(x | S − y), with a row for each x and a column for each y."""

    def prefix_values(self, members: Integers, weights: Floats) -> Floats | None:
        """F of ever more of the members in this order, if that is quicker than k evaluations."""
        return None


@kernel
def depth(levels: Floats, layer: int, weight: float) -> float:
    """How much of a layer an event of this weight is in."""
    return float(max(min(weight, levels[layer]) - levels[layer + 1], 0.0))
