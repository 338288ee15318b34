"""Facility location for compiled code."""

from typing import NamedTuple

from beam_csm.events.columns import Floats, Integers, Mask
from beam_csm.objectives.facility_location import kernels as kernels
from beam_csm.objectives.facility_location.objective import FacilityLocation
from beam_csm.objectives.typed.base import NO, YES, At, Swaps


class TypedFacilityLocation(NamedTuple):
    singletons: Floats
    tiles: Floats
    peaks: Floats
    seen: Floats
    tops: Floats
    cached: Floats
    cached_rows: Integers

    @classmethod
    def of(cls, objective: FacilityLocation) -> "TypedFacilityLocation":
        return cls(*(getattr(objective, name) for name in cls._fields))

    def evaluate(self, members: Integers) -> At:
        best, second, owners, losses, values = kernels.serve(
            self.tiles, self.cached, self.cached_rows, members, NO
        )
        return At(members, values[-1], losses, (best, second, owners))

    def prefix_values(self, at: At) -> Floats:
        served = kernels.serve(self.tiles, self.cached, self.cached_rows, at.members, YES)
        return served[4][1:]

    def gains(self, at: At, rows: Integers) -> Floats:
        return kernels.gains(self.tiles, self.peaks, at.tables[0], rows)

    def swaps(self, at: At, rows: Integers, removable: Mask, at_least: float) -> Swaps:
        best, second, owners = at.tables
        tables = self.tiles, self.peaks, self.seen, self.tops, at.members
        return kernels.swaps(*tables, best, second, owners, at.losses, rows, removable, at_least)
