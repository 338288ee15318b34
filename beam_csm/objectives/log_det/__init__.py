"""Log-determinant: a set is worth the volume that its vectors span."""

from beam_csm.objectives.forms import FORMS, Forms
from beam_csm.objectives.log_det.compiled import CompiledLogDet
from beam_csm.objectives.log_det.greedy import greedy_picks
from beam_csm.objectives.log_det.objective import MOST_FACTORED, LogDet
from beam_csm.objectives.log_det.weighted import log_det_layers

FORMS[LogDet] = Forms(
    CompiledLogDet.of, log_det_layers, most_compiled_members=MOST_FACTORED, greedy=greedy_picks
)
