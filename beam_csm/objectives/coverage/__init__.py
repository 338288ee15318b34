"""Coverage: a set is worth the total weight of its distinct items."""

from beam_csm.objectives.coverage.compiled import CompiledCoverage
from beam_csm.objectives.coverage.objective import Coverage
from beam_csm.objectives.coverage.weighted import coverage_layers
from beam_csm.objectives.forms import FORMS, Forms, from_attributes

FORMS[Coverage] = Forms(from_attributes(CompiledCoverage), coverage_layers, has_parts=True)
