"""What a flag means when it is given twice. By itself, argparse keeps the last value in silence."""

import argparse
from typing import Any

from beam_csm.errors import OptionError


def set_once(values: dict[str, Any], name: str, value: Any, flag: str | None) -> None:
    """Sets a flag's value, or raises OptionError if it has another already."""
    if (first := values.setdefault(name, value)) is not value and first != value:
        raise OptionError(f"{flag} is given twice, as {first!r} and {value!r}; give it only once")


class _StoreOnce(argparse.Action):
    def __call__(self, _: Any, args: argparse.Namespace, value: Any, flag: Any = None) -> None:
        if flag is not None:  # `args` itself cannot tell a value that was given from a default.
            set_once(vars(args).setdefault("given_flags", {}), self.dest, value, flag)
        setattr(args, self.dest, value)


class Combine(argparse.Action):
    """Stores one value as it is, and several as a list, which is what the options take."""

    def __call__(self, _: Any, args: argparse.Namespace, value: Any, flag: Any = None) -> None:
        earlier = getattr(args, self.dest, None)
        given = [earlier] if isinstance(earlier, str) else earlier or []
        values = list(dict.fromkeys([*given, value]))
        setattr(args, self.dest, values if len(values) > 1 else value)


class Parser(argparse.ArgumentParser):
    """Refuses two different values for a flag that takes one."""

    def __init__(self, *arguments: Any, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        for name in (None, "store"):
            self.register("action", name, _StoreOnce)
