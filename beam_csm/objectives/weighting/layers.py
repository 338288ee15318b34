"""What a built-in function supplies so that its weighted form is as quick as itself."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from beam_csm.events.columns import Floats, Integers
from beam_csm.jit.kernels import kernel
from beam_csm.objectives.forms import evaluate


@dataclass
class Layers(ABC):
    """F at some members. A jitable subclass serves the plain and the compiled form alike.

    Attributes:
        objective: f, in either form.
        members: from the heaviest down.
        levels: the members' weights, between infinity and 0. Layer j lies between `levels[j]` and
            `levels[j + 1]`.
        losses: F(S) − F(S − y) for each member y.
    """

    objective: Any
    members: Integers
    levels: Floats
    value: float
    losses: Floats

    has_own_bound: ClassVar[bool] = False
    """Whether `bound` is available. It needs no summary of evicted events but their values."""

    @abstractmethod
    def gains(self, rows: Integers, weights: Floats) -> Floats:
        """F(x | S) for rows x of these weights. The answer for a member is not used."""

    @abstractmethod
    def gains_without(self, rows: Integers, weights: Floats) -> Floats:
        """F(x | S − y), with a row for each x and a column for each y."""

    def prefix_values(self, weighted: Any, members: Integers) -> Floats:
        """F, which is `weighted`, of ever more of the members in the order given."""
        values = np.empty(len(members))
        for slot in range(len(members)):
            values[slot] = evaluate(weighted, members[: slot + 1]).value
        return values

    def bound(self, k: int, weights: Floats, evicted: Floats) -> float:
        raise NotImplementedError


@kernel
def depth(levels: Floats, layer: int, weight: float) -> float:
    """How much of a layer an event of this weight is in."""
    return float(max(min(weight, levels[layer]) - levels[layer + 1], 0.0))


@kernel
def with_gains(gains: Floats, recovered: Floats) -> Floats:
    """Turns a table of recovered losses into that of `gains_without`, in place."""
    for index in range(len(gains)):
        for column in range(recovered.shape[1]):
            recovered[index, column] += gains[index]
    return recovered
