"""Loads a user's oracle or routine, which a flag names as `module:name`."""

import importlib
import inspect
import os
import sys
from collections.abc import Sequence
from operator import attrgetter
from typing import Any

from beam_csm.errors import OptionError, describe


def load(reference: str, flag: str, fields: Sequence[str] = ()) -> Any:
    """Imports the named object from the current folder or any installed package.

    A class is called with `fields`. Nothing else takes them.
    """
    module_name, _, name = reference.rpartition(":")
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())
    try:
        module = importlib.import_module(module_name.removesuffix(".py").replace("/", "."))
    except Exception as error:
        raise OptionError(f"{flag} {reference} cannot be imported: {describe(error)}") from None
    try:
        found = attrgetter(name)(module)
    except AttributeError:
        raise OptionError(f"{flag} {reference}: {module.__name__} has no {name!r}") from None
    if not inspect.isclass(found):
        if fields:
            raise OptionError(f"--field does not apply to {reference}, which is not a class")
        return found
    try:
        return found(*fields)
    except Exception as error:
        call = f"{name}({', '.join(map(repr, fields))})"
        raise OptionError(f"{flag} {reference}: {call} raised {describe(error)}") from None
