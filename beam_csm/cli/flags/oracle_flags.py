"""Builds one oracle from each `--oracle` and the flags that follow it.

The oracles and the readers are imported only when they are needed, so that `--help` is quick.
"""

import argparse
import difflib
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from beam_csm import checks, registry
from beam_csm.cli.flags import repeats, user_code
from beam_csm.errors import OptionError
from beam_csm.io.errors import ReadError


@dataclass
class Term:
    """One `--oracle` with its flags, which is a term of the sum if there are several."""

    name: str = ""
    fields: list[str] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    weight: float = 1
    given: dict[str, Any] = field(default_factory=dict)

    @property
    def built_in(self) -> registry.BuiltInOracle | None:
        """The oracle's entry in the registry, or None for a user's own oracle."""
        return registry.ORACLES.get(self.name)

    def files(self) -> list[tuple[registry.Setting, str]]:
        """The given settings that name a file, each with its path."""
        given = ((setting, self.settings.get(setting.name, 0)) for setting in registry.settings())
        return [(setting, value) for setting, value in given if setting.names_a_file(value)]


class _ToTerm(argparse.Action):
    """A flag belongs to the `--oracle` before it, and to the first if there is none before it."""

    def __call__(self, _: Any, args: argparse.Namespace, value: Any, flag: Any = None) -> None:
        terms = vars(args).setdefault("terms", [Term()])
        if self.dest == "oracle":
            if terms[-1].name:
                terms.append(Term())
            terms[-1].name = value
        elif self.dest == "field":
            terms[-1].fields.append(value)
        elif self.dest == "term_weight":
            repeats.set_once(terms[-1].given, self.dest, value, flag)
            terms[-1].weight = checks.number(flag, value)
        else:
            repeats.set_once(terms[-1].settings, self.dest, value, flag)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    purposes = {name: oracle.purpose for name, oracle in registry.ORACLES.items()}
    purposes["MODULE:NAME"] = "whatever your own oracle or function rewards"
    group = parser.add_argument_group(
        "what a set of events is worth",
        "Choose the --oracle by what you want the members to have:\n"
        + "".join(f"  {name:18} {purpose}\n" for name, purpose in purposes.items())
        + "Several make a sum. Each is then followed by its own --field and other flags.",
        argument_default=argparse.SUPPRESS,
    )
    add = partial(group.add_argument, action=_ToTerm)
    add("--oracle", required=True, metavar="NAME", help="one of the above; may be repeated")
    add(
        "--field",
        metavar="F",
        help="what the oracle reads: a name, a dotted path or a pattern such as 'pixel_*'; may be "
        "repeated",
    )
    add("--term-weight", type=float, metavar="W", help="this oracle's weight in a sum (default: 1)")
    for setting in registry.settings():
        help = f"{', '.join(registry.oracles_with(setting.name))}: {setting.help}"
        add(
            _flag(setting.name),
            type=setting.parse,
            choices=setting.choices,
            metavar=setting.metavar,
            help=help.replace("%", "%%"),
        )


def _flag(setting_name: str) -> str:
    return f"--{setting_name.replace('_', '-')}"


def check_name(name: str) -> None:
    """Raises OptionError unless the name is that of a built-in oracle or is `MODULE:NAME`."""
    if name not in registry.ORACLES and ":" not in name:
        close = difflib.get_close_matches(name, registry.ORACLES, n=1)
        names = f"{', '.join(registry.ORACLES)} or MODULE:NAME"
        hint = f"did you mean {close[0]}?" if close else f"choose {names}"
        raise OptionError(f"unknown oracle {name!r}; {hint}")


def check(terms: list[Term]) -> None:
    """Raises OptionError for any mistake that shows without reading a file."""
    for term in terms:
        check_name(term.name)
    for term in terms:
        if fault := _fault(term):
            order = "; several --oracle make a sum, and each comes before its own flags"
            raise OptionError(fault + order if len(terms) > 1 else fault)


def _fault(term: Term) -> str | None:
    for name in term.settings:
        if term.name not in (users := registry.oracles_with(name)):
            return (
                f"{_flag(name)} does not apply to --oracle {term.name}, only to {', '.join(users)}"
            )
    if term.built_in and not term.fields:
        return f"--oracle {term.name} needs --field, to say what it reads"
    if term.built_in and term.built_in.takes_one_field and len(term.fields) > 1:
        return f"--oracle {term.name} takes one --field"
    return None


def _read_all(flag: str, path: str) -> list[Any]:
    from beam_csm.io.inputs import read_events

    try:
        records = list(read_events(path))
    except ReadError as error:
        raise OptionError(f"{flag}: {error}") from None
    if not records:
        raise OptionError(f"{flag}: {path} has no records")
    return records


def _read_weights(flag: str, path: str) -> dict[Any, Any]:
    """Reads one JSON object of item: weight, or records with the fields `item` and `weight`."""
    from beam_csm.io.formats.detect import format_by_name

    records = _read_all(flag, path)
    if all(isinstance(record, dict) and {"item", "weight"} <= set(record) for record in records):
        weights: dict[Any, Any] = {}
        for record in records:
            item, weight = record["item"], record["weight"]
            if isinstance(item, list | dict) or item is None:
                raise OptionError(f"{flag}: {path} has the item {item!r}, not text or a number")
            if weights.setdefault(item, weight) != weight:
                raise OptionError(f"{flag}: {path} gives {item!r} two different weights")
        return weights
    is_json = format_by_name(path) in ("json", "jsonl", None)
    if is_json and len(records) == 1 and isinstance(records[0], dict):
        return records[0]
    raise OptionError(
        f'{flag}: {path} must hold one JSON object such as {{"rain": 2.5}}, '
        "or records with the fields item and weight"
    )


def _build_term(term: Term) -> Any:
    from beam_csm.oracles.base import as_oracle

    if term.built_in is None:
        return as_oracle(user_code.load(term.name, "--oracle", term.fields))
    settings = dict(term.settings)
    for setting, path in term.files():
        read = _read_weights if setting.file == "weights" else _read_all
        settings[setting.name] = read(_flag(setting.name), path)
    return term.built_in.load()(*term.fields, **settings)


def build(terms: list[Term]) -> Any:
    from beam_csm.oracles import Sum

    built = list(map(_build_term, terms))
    if len(terms) == 1 and terms[0].weight == 1:
        return built[0]
    for term, oracle in zip(terms, built, strict=True):
        if prepares_events(oracle):
            raise OptionError(f"--oracle {term.name} has its own expand(), which a sum would skip")
    return Sum(*((term.weight, oracle) for term, oracle in zip(terms, built, strict=True)))


def prepares_events(oracle: Any) -> bool:
    """Whether the oracle has Beam steps of its own, which may make fields that the input lacks."""
    from beam_csm.oracles import Oracle

    return type(oracle).expand is not Oracle.expand


def side_files(terms: list[Term]) -> list[str]:
    """The paths of the files that the oracles read, such as their weights."""
    return [path for term in terms for _, path in term.files()]
