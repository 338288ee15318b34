"""Marks functions and classes that kernels may call. For others they stay ordinary Python."""

from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T", bound=Callable[..., Any])

_marked: list[Any] = []
_listeners: list[Callable[[Any], None]] = []


def jitable(definition: T) -> T:
    """Marks a function, a named tuple or a dataclass. Compiled code passes every argument in order.

    Compiled code can make an instance from all of its fields in order, and can call its methods.
    It can also set the fields of a dataclass, whose names must not begin with an underscore. Only a
    named tuple can be passed in from Python.
    """
    _marked.append(definition)
    for listener in _listeners:
        listener(definition)
    return definition


def compiled_as(substitute: Callable[..., Any]) -> Callable[[T], T]:
    """Gives a jitable function or method another body, which compiled code runs in its place."""

    def attach(function: T) -> T:
        vars(function)["compiled_body"] = substitute
        return function

    return attach


def compiled_body(function: Any) -> Any:
    return getattr(function, "compiled_body", function)


def for_each_jitable(listener: Callable[[Any], None]) -> None:
    """Calls the listener with all that has been marked, and with all that is marked later."""
    _listeners.append(listener)
    for definition in _marked:
        listener(definition)
