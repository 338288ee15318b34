"""Builds oracles and windows from the mappings that describe them in YAML."""

import inspect
import pkgutil
from collections.abc import Callable, Collection, Mapping
from typing import Any

from apache_beam.transforms.window import FixedWindows, SlidingWindows, WindowFn

from beam_csm import checks, oracles, registry
from beam_csm.errors import OptionError, describe
from beam_csm.io import read_events
from beam_csm.oracles.base import as_oracle

_WINDOWS = {"fixed": (FixedWindows, ["size"]), "sliding": (SlidingWindows, ["size", "period"])}


def as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def check_names(settings: Mapping[str, Any], known: Collection[str], owner: str) -> None:
    if unknown := [name for name in settings if name not in known]:
        raise OptionError(f"{owner} has no setting {unknown[0]!r}; it has: {', '.join(known)}")


def keyword_names(function: Callable[..., Any]) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [parameter.name for parameter in parameters if parameter.kind == parameter.KEYWORD_ONLY]


def _split_type(spec: Any, owner: str, example: str) -> tuple[str, dict[str, Any]]:
    if not isinstance(spec, Mapping) or not isinstance(spec.get("type"), str):
        raise OptionError(f"{owner} must be a mapping such as {example}, not {spec!r}")
    settings = dict(spec)
    return settings.pop("type"), settings


def build_oracle(spec: Any) -> oracles.Oracle:
    name, settings = _split_type(spec, "oracle", "{type: coverage, fields: [tags]}")
    if name == "sum":
        return _sum(settings)
    if ":" in name:
        return _imported(name, settings)
    if name not in registry.ORACLES:
        known = ", ".join([*registry.ORACLES, "sum", "module:name"])
        raise OptionError(f"the oracle's type must be one of {known}; not {name!r}")
    return _built_in(name, settings)


def _built_in(name: str, settings: dict[str, Any]) -> oracles.Oracle:
    entry = registry.ORACLES[name]
    check_names(settings, ["fields", *entry.setting_names], f"the {name} oracle")
    fields = as_list(settings.pop("fields", []))
    if not fields or (entry.takes_one_field and len(fields) > 1):
        amount = "one field" if entry.takes_one_field else "at least one field"
        raise OptionError(f"the {name} oracle needs {amount} under `fields`")
    for setting in entry.settings:
        if setting.file == "events" and setting.names_a_file(settings.get(setting.name)):
            settings[setting.name] = list(read_events(settings[setting.name]))
    return as_oracle(entry.load()(*fields, **settings))


def _sum(settings: dict[str, Any]) -> oracles.Oracle:
    check_names(settings, ["terms"], "the sum oracle")
    terms = []
    for term in as_list(settings.get("terms", [])):
        name, rest = _split_type(term, "a term", "{type: score, fields: [clicks], weight: 0.5}")
        terms.append((rest.pop("weight", 1), build_oracle({"type": name, **rest})))
    return oracles.Sum(*terms)


def _imported(name: str, settings: dict[str, Any]) -> oracles.Oracle:
    try:
        found = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise OptionError(f"cannot import the oracle {name!r}: {describe(error)}") from None
    if isinstance(found, type):
        return as_oracle(found(*as_list(settings.pop("fields", [])), **settings))
    if settings:
        raise OptionError(f"the oracle {name!r} is not a class, so it takes no settings")
    return as_oracle(found)


def build_window(spec: Any) -> WindowFn:
    name, settings = _split_type(spec, "window", "{type: fixed, size: 1h}")
    if name not in _WINDOWS:
        raise OptionError(f"the window's type must be fixed or sliding, not {name!r}")
    window_fn, required = _WINDOWS[name]
    check_names(settings, [*required, "offset"], f"a {name} window")
    lengths = [checks.span(f"the window's {part}", settings.get(part)) for part in required]
    offset = checks.span("the window's offset", settings.get("offset", 0), least=0)
    window: WindowFn = window_fn(*lengths, offset=offset)
    return window
