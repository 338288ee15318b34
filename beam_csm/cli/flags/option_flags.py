"""A flag for each declared option, which `select` and `plan` share."""

import argparse
from collections.abc import Callable
from typing import Any

from beam_csm import checks
from beam_csm.cli.flags import repeats, user_code
from beam_csm.errors import OptionError
from beam_csm.options import (
    CONDITIONS,
    OPTIONS,
    AlgorithmOptions,
    RecordOptions,
    RuleOptions,
    StateOptions,
    declared,
)

_GROUPS = {
    "selection": AlgorithmOptions,
    "relevance, age, updates, caps, pins, pace and budget": RuleOptions,
    "records": RecordOptions,
    "state": StateOptions,
}


def duration(text: str) -> float:
    if (seconds := checks.seconds_in(text)) is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not a duration such as 30s, 15m, 1h or 7d")
    return seconds


def _candidates(text: str) -> int | str | None:
    if text.lower() in ("auto", "none"):
        return None if text.lower() == "none" else "auto"
    try:
        return int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number, auto or none") from None


def _cap(text: str) -> tuple[str, int]:
    field, _, most = text.rpartition("=")
    if not (field and most.isdecimal()):
        raise argparse.ArgumentTypeError(f"{text!r} is not a field and a number, such as site=2")
    return field, int(most)


_PARSER_OF_METAVAR: dict[str, Callable[[str], Any]] = {
    "C": int,
    "N": int,
    "B": float,
    "E": float,
    "SHARE": float,
    "SPAN": duration,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    for title, group in _GROUPS.items():
        # A flag that is not given is left out, so that the defaults stand in one place.
        add = parser.add_argument_group(title, argument_default=argparse.SUPPRESS).add_argument
        if group is AlgorithmOptions:
            add("-k", type=int, required=True, metavar="N", help="the most members in a solution")
        for name, option in declared(group).items():
            flag, help = f"--{name.replace('_', '-')}", option.help.replace("%", "%%")
            if not option.metavar:
                add(flag, action="store_true", help=help)
            elif name in CONDITIONS:
                add(flag, action=repeats.Combine, metavar=option.metavar, help=help)
            elif name == "caps":
                add("--cap", dest=name, action="append", type=_cap, metavar="F=N", help=help)
            else:
                parse = (
                    _candidates
                    if name == "max_candidates"
                    else _PARSER_OF_METAVAR.get(option.metavar)
                )
                add(flag, type=parse or str, metavar=option.metavar, help=help)


def options(args: argparse.Namespace) -> dict[str, Any]:
    """Returns the given flags, other than -k, as keyword arguments of `SelectConsistently`."""
    given = {name: getattr(args, name) for name in OPTIONS if hasattr(args, name)}
    if ":" in given.get("routine", ""):
        given["routine"] = user_code.load(given["routine"], "--routine")
    if caps := given.get("caps"):
        given["caps"] = dict(caps)
        if len(given["caps"]) < len(set(caps)):
            raise OptionError("--cap gives one field two different numbers")
    return given
