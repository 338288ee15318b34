"""The decorator for functions that always run compiled."""

from collections.abc import Callable
from functools import cached_property, update_wrapper
from typing import Any, TypeVar, cast

from beam_csm.jit.fingerprint import fingerprint

F = TypeVar("F", bound=Callable[..., Any])


class Kernel:
    """Stands in for numba's dispatcher, so that importing a kernel does not import numba."""

    def __init__(self, function: Callable[..., Any], also_package: str | None) -> None:
        update_wrapper(self, function)
        self._function, self._also_package = function, also_package
        self._name = function.__qualname__

    @cached_property
    def dispatcher(self) -> Any:
        from beam_csm.jit.numba_extension import compile_kernel

        function = self._function
        # numba names its cache files after the function.
        function.__qualname__ = (
            f"{self._name}_{fingerprint(function.__module__, self._also_package)}"
        )
        return compile_kernel(function)

    def __call__(self, *arguments: Any) -> Any:
        return self.dispatcher(*arguments)

    @property
    def _numba_type_(self) -> Any:
        """numba asks for this when compiled code calls the kernel."""
        from beam_csm.jit.numba_extension import function_type

        return function_type(self._function)

    def __reduce__(self) -> str:
        return self._name


def kernel(function: F) -> F:
    """Compiles a function when it is first called, from Python or from compiled code."""
    return cast(F, Kernel(function, None))


def kernel_over_objectives(function: F) -> F:
    """A kernel that is given an objective's compiled form, whose code it does not import."""
    return cast(F, Kernel(function, "beam_csm.objectives"))
