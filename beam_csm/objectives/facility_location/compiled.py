"""The compiled form of facility location."""

from dataclasses import dataclass
from typing import NamedTuple

from beam_csm.events.columns import Floats, Integers
from beam_csm.jit.jitable import jitable
from beam_csm.objectives.facility_location import kernels
from beam_csm.objectives.facility_location.objective import FacilityEvaluation
from beam_csm.objectives.facility_location.weighted import facility_layers
from beam_csm.objectives.forms import CompiledEvaluation


@jitable
@dataclass
class CompiledFacilityEvaluation(CompiledEvaluation):
    best: Floats
    second: Floats
    owners: kernels.Points

    gains = FacilityEvaluation.gains
    swaps = FacilityEvaluation.swaps
    _swaps = FacilityEvaluation._swaps
    prefix_values = FacilityEvaluation.prefix_values


@jitable
class CompiledFacilityLocation(NamedTuple):
    singletons: Floats
    has_plateaus: bool
    is_additive: bool
    tiles: Floats
    peaks: Floats
    last_scan: Floats
    tile_bests: Floats
    cached: Floats
    cached_rows: Integers

    layers = facility_layers  # type: ignore[misc]

    def evaluate(self, members: Integers) -> CompiledFacilityEvaluation:
        best, second, owners, losses, values = kernels.serve(
            self.tiles, self.cached, self.cached_rows, members, False
        )
        return CompiledFacilityEvaluation(self, members, values[-1], losses, best, second, owners)
