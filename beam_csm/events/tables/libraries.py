"""Recognises the tables of other libraries without importing those libraries."""

import sys
from typing import Any


def is_instance(value: Any, module: str, *classes: str) -> bool:
    """Whoever holds an object of one of these classes has imported its module already."""
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, c) for c in classes))


def arrow_module() -> Any:
    """Imports `tables.arrow` on demand, since pyarrow is slow to import."""
    from beam_csm.events.tables import arrow

    return arrow
