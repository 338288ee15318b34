"""Built-in objectives as typed values, for which numba specialises the compiled loops.

Each calls the kernels that its objective's `Evaluation` calls, so that the answers are the same to
the last bit.
"""

import hashlib
import math
from pathlib import Path
from typing import Any

from beam_csm.jit.kernels import kernel
from beam_csm.objectives.base import Objective
from beam_csm.objectives.coverage.compiled import TypedCoverage
from beam_csm.objectives.coverage.objective import Coverage
from beam_csm.objectives.facility_location.compiled import TypedFacilityLocation
from beam_csm.objectives.facility_location.objective import FacilityLocation
from beam_csm.objectives.feature_based.compiled import TypedFeatureBased
from beam_csm.objectives.feature_based.objective import FeatureBased
from beam_csm.objectives.log_det.compiled import TypedLogDet
from beam_csm.objectives.log_det.objective import MOST_FACTORED, LogDet
from beam_csm.objectives.typed.base import F, Typed

# By exact class, since a user's subclass may evaluate in its own way. Beyond these sizes of set,
# an `Evaluation` that is updated beats a compiled one that is built afresh.
_TYPES: dict[type, tuple[Any, float]] = {
    Coverage: (TypedCoverage, math.inf),
    FacilityLocation: (TypedFacilityLocation, math.inf),
    FeatureBased: (TypedFeatureBased, MOST_FACTORED),
    LogDet: (TypedLogDet, MOST_FACTORED),
}

_PACKAGE = Path(__file__).parents[2]
_SOURCES = ("algorithms/**/*.py", "objectives/**/*.py", "search/*.py")
_STAMP = hashlib.sha256(
    b"".join(path.read_bytes() for part in _SOURCES for path in sorted(_PACKAGE.glob(part)))
).hexdigest()[:16]


def loop(function: F) -> F:
    """A kernel that takes a typed objective.

    numba's cache notices a change to a kernel's own file, but not to what it calls, and fails on
    an entry whose types have been renamed. So the cache's name depends on all those sources.
    """
    function.__qualname__ += _STAMP
    return kernel(function)


def is_typed(objective: Objective, size: int) -> bool:
    """Whether compiled code should serve sets of this size."""
    return size <= _TYPES.get(type(objective), (None, -1))[1]


def typed(objective: Objective) -> Typed:
    """Good until rows are next appended."""
    made: Typed = _TYPES[type(objective)][0].of(objective)
    return made
