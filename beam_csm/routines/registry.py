"""Routines by name."""

import importlib
from typing import Any

from beam_csm.errors import OptionError
from beam_csm.routines.base import Routine

# A routine's module is imported only when it is asked for, which keeps start-up short.
_CLASSES = {
    "local-search": "local_search.LocalSearch",
    "greedy-with-certificate": "greedy_with_certificate.GreedyWithCertificate",
    "anchored-greedy": "anchored_greedy.AnchoredGreedy",
    "min-max-sampling": "min_max_sampling.MinMaxSampling",
    "concave-rounding": "concave_rounding.ConcaveRounding",
}
ROUTINES = tuple(_CLASSES)
_USE_LOCAL_SEARCH = ("local-search", "anchored-greedy")


def find_routine(routine: Any, min_gain: float = 0.05, textbook: bool = False) -> Routine:
    """The routine for a name, or for a user's object."""
    if isinstance(routine, Routine):
        return routine
    if not isinstance(routine, str):
        return _build("custom.Custom", routine)
    if routine not in ROUTINES:
        raise OptionError(f"routine must be one of {', '.join(ROUTINES)}, not {routine!r}")
    arguments = (min_gain, textbook) if routine in _USE_LOCAL_SEARCH else ()
    return _build(_CLASSES[routine], *arguments)


def _build(class_path: str, *arguments: Any) -> Routine:
    module_name, class_name = class_path.split(".")
    module = importlib.import_module(f"beam_csm.routines.{module_name}")
    routine: Routine = getattr(module, class_name)(*arguments)
    return routine
