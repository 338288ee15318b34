"""Keep the best k events of a stream, with a bounded number of changes per event.

The public API is what this module, `oracles`, `objectives`, `io`, `testing` and `yaml` list in
their `__all__`. Every other name may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from beam_csm.errors import InvalidEventError, OptionError, StateError
from beam_csm.records import Delta, Member, Rejected, Shelf, Snapshot
from beam_csm.view import ConflictError, GapError, View

if TYPE_CHECKING:
    from beam_csm import oracles
    from beam_csm.rows import Ranking, select_rows
    from beam_csm.selector import Selector
    from beam_csm.transforms import SelectConsistently

__all__ = [
    "ConflictError",
    "Delta",
    "GapError",
    "InvalidEventError",
    "Member",
    "OptionError",
    "Ranking",
    "Rejected",
    "SelectConsistently",
    "Selector",
    "Shelf",
    "Snapshot",
    "StateError",
    "View",
    "oracles",
    "select_rows",
]

# Loaded on first use, so that commands which run no pipeline do not wait for Beam.
_MODULES = {
    "Ranking": "rows",
    "SelectConsistently": "transforms",
    "Selector": "selector",
    "select_rows": "rows",
}


def __getattr__(name: str) -> Any:
    if name == "oracles":
        return importlib.import_module("beam_csm.oracles")
    if name in _MODULES:
        return getattr(importlib.import_module(f"beam_csm.{_MODULES[name]}"), name)
    raise AttributeError(f"module 'beam_csm' has no attribute {name!r}")
