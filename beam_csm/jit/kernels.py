"""The decorator for inner loops."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compiles on first call, and caches the result beside the source or in the user's cache.

    There is no fast-math: sums keep their order, so results do not depend on the vector width.
    It keeps the GIL: most calls are shorter than handing that to another thread and back.
    """
    options: dict[str, Any] = {"error_model": "numpy"}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No folder is writable, so each process compiles for itself.
        return cast(F, numba.njit(**options)(function))
