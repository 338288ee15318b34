"""Coverage for compiled code."""

from typing import NamedTuple

from beam_csm.events.columns import Floats, Integers, Mask
from beam_csm.objectives.base import TOLERANCE
from beam_csm.objectives.coverage import kernels as kernels
from beam_csm.objectives.coverage.objective import Coverage
from beam_csm.objectives.typed.base import At, Swaps


class TypedCoverage(NamedTuple):
    singletons: Floats
    offsets: Integers
    items: Integers
    weights: Floats

    @classmethod
    def of(cls, objective: Coverage) -> "TypedCoverage":
        return cls(objective.singletons, *objective.incidence())

    def evaluate(self, members: Integers) -> At:
        owners, prefixes, losses = kernels.cover(self.offsets, self.items, self.weights, members)
        return At(members, prefixes[-1], losses, (owners, prefixes))

    def prefix_values(self, at: At) -> Floats:
        return at.tables[1][1:]  # type: ignore[no-any-return]

    def gains(self, at: At, rows: Integers) -> Floats:
        return kernels.gains(self.offsets, self.items, self.weights, at.tables[0], rows)

    def swaps(self, at: At, rows: Integers, removable: Mask, at_least: float) -> Swaps:
        return kernels.swaps(
            self.offsets,
            self.items,
            self.weights,
            self.singletons,
            at.tables[0],
            at.losses,
            rows,
            removable,
            at_least,
            TOLERANCE * at.value,
        )
