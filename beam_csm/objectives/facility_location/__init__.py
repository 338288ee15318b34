"""Facility location: a set is worth how well it represents some reference points."""

from beam_csm.objectives.facility_location.compiled import CompiledFacilityLocation
from beam_csm.objectives.facility_location.objective import FacilityLocation
from beam_csm.objectives.facility_location.weighted import facility_layers
from beam_csm.objectives.forms import FORMS, Forms, from_attributes

FORMS[FacilityLocation] = Forms(from_attributes(CompiledFacilityLocation), facility_layers)
