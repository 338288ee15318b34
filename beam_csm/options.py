"""The options of a selection, each declared once with its type, default, check and help.

`Selector`, `SelectConsistently`, Beam YAML and the command line all take them from here. Nothing
slow is imported, so that `--help` is quick.
"""

import datetime as dt
import difflib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Annotated, Any, Literal, NamedTuple, TypeAlias, TypedDict, get_type_hints

from beam_csm import checks
from beam_csm.errors import OptionError

ALGORITHMS = ("auto", "check-point", "guarded-swap", "swapping", "encompassing-set")

_Field: TypeAlias = str | Callable[[Any], Any]
_Span: TypeAlias = float | str | dt.timedelta


class Option(NamedTuple):
    """The declaration of one option.

    Attributes:
        metavar: what follows the flag on the command line. It is empty for a switch.
        check: takes the option's name and a value other than the default, and returns that value
            in its plain form or raises `OptionError`.
        needs_time: whether every event must have a time once this option is given.
    """

    metavar: str
    help: str
    check: Callable[[str, Any], Any] = lambda name, value: value
    default: Any = None
    needs_time: bool = False


def _switch(help: str) -> Option:
    return Option("", help, lambda name, value: bool(value), False)


def _condition(effect: str) -> Option:
    return Option("F[=VALUE]", f"such an event {effect}; may be repeated", checks.fields)


def _candidates(name: str, value: Any) -> int | None:
    return None if value is None else checks.whole(name, value)


def _caps(name: str, value: Any) -> dict[_Field, int] | None:
    if not isinstance(value, Mapping):
        raise OptionError(f"caps must map fields to numbers, such as {{'site': 2}}, not {value!r}")
    return {
        checks.field("a field of caps", field): checks.whole(f"the cap on {field!r}", most)
        for field, most in value.items()
    } or None


class AlgorithmOptions(TypedDict, total=False):
    """How members are chosen."""

    max_changes: Annotated[
        int | None, Option("C", "the most members that one event may add", checks.whole)
    ]
    epsilon: Annotated[
        float | None,
        Option(
            "E",
            "sets C to 1/E^2 + 1 (default: 0.1, so 101)",
            partial(checks.number, least=1e-4, below=0.5),
        ),
    ]
    algorithm: Annotated[
        str,
        Option(
            "NAME",
            "auto (default), check-point, guarded-swap, swapping or encompassing-set",
            partial(checks.one_of, choices=ALGORITHMS),
            "auto",
        ),
    ]
    routine: Annotated[
        Any,
        Option(
            "NAME",
            "for check-point: local-search (default), anchored-greedy, greedy-with-certificate, "
            "min-max-sampling, concave-rounding or MODULE:NAME",
            default="local-search",
        ),
    ]
    textbook: Annotated[bool, _switch("run check-point exactly as the paper has it")]
    min_gain: Annotated[
        float | None,
        Option(
            "SHARE",
            "a swap must gain this share of an average member's value (default: 0.05; for score 0)",
            checks.number,
            0.05,
        ),
    ]
    max_candidates: Annotated[
        int | Literal["auto"] | None,
        Option(
            "N",
            "events retained per key: a number, auto (default), or none for all",
            _candidates,
            "auto",
        ),
    ]
    seed: Annotated[
        int,
        Option("N", "for the random draws (default: 0)", partial(checks.whole, least=1 - 2**63), 0),
    ]


class RuleOptions(TypedDict, total=False):
    """How events count, age, change and leave."""

    relevance: Annotated[
        _Field | None,
        Option("F", "a field with a non-negative weight for each event", checks.field),
    ]
    half_life: Annotated[
        _Span | None,
        Option(
            "SPAN",
            "an event's weight halves with every such span of age",
            checks.span,
            needs_time=True,
        ),
    ]
    max_age: Annotated[
        _Span | None,
        Option("SPAN", "an event leaves at this age, such as 7d", checks.span, needs_time=True),
    ]
    age_from: Annotated[
        _Field | None,
        Option("F", "age counts from this field's time, and not the event's", checks.field),
    ]
    until: Annotated[
        str | float | dt.date | None,
        Option(
            "TIME",
            "where the clock stops (default: at a bounded input's latest time)",
            needs_time=True,
        ),
    ]
    upsert: Annotated[bool, _switch("a later event replaces the earlier one of its id")]
    delete_when: Annotated[
        _Field | Sequence[_Field] | None, _condition("deletes its id, as in op=delete")
    ]
    ban_when: Annotated[
        _Field | Sequence[_Field] | None, _condition("deletes its id and keeps it out")
    ]
    caps: Annotated[
        Mapping[Any, int] | None,
        Option("F=N", "at most N members for each value of a field; may be repeated", _caps),
    ]
    pin_when: Annotated[
        _Field | Sequence[_Field] | None, _condition("is a member for as long as it is alive")
    ]
    max_swaps: Annotated[
        str | None,
        Option(
            "N/SPAN",
            "at most N living members are displaced in any such span, as in 6/6h",
            checks.pace,
            needs_time=True,
        ),
    ]
    cost: Annotated[
        _Field | None,
        Option("F", "a field with each event's cost, such as its tokens or bytes", checks.field),
    ]
    budget: Annotated[
        float | None, Option("B", "the members' costs add up to at most this", checks.amount)
    ]


class RecordOptions(TypedDict, total=False):
    """How records are read and written."""

    time_format: Annotated[
        str | None,
        Option(
            "FORMAT",
            "how times are written: a strptime format such as '%d/%m/%Y %H:%M', or the unit of "
            "numbers: seconds, milliseconds, microseconds, nanoseconds, days or excel",
            checks.time_format,
        ),
    ]
    keep_empty: Annotated[bool, _switch("write a delta for every event, even an empty one")]


class StateOptions(TypedDict, total=False):
    """How the state is held and opened, and how a runner spreads the work."""

    retune: Annotated[
        bool, _switch("let stored state go on under another k, other rules or another algorithm")
    ]
    key_groups: Annotated[
        int | None,
        Option(
            "N",
            "keys share the runner's state in this many groups; on a stream with many keys, take "
            "about eight for each worker",
            partial(checks.whole, most=2**20),
        ),
    ]
    shards: Annotated[
        int | None,
        Option(
            "N",
            "one key's events are narrowed down in this many shards, side by side",
            partial(checks.whole, most=2**14),
        ),
    ]


class SelectionOptions(AlgorithmOptions, RuleOptions, RecordOptions, StateOptions, total=False):
    """The keyword arguments that `Selector` and `SelectConsistently` share."""


def declared(group: type) -> dict[str, Option]:
    """The options of one of the classes above, by name."""
    hints = get_type_hints(group, include_extras=True)
    return {name: hint.__metadata__[0] for name, hint in hints.items()}


OPTIONS = declared(SelectionOptions)
TIMED_OPTIONS = tuple(name for name, option in OPTIONS.items() if option.needs_time)
CONDITIONS = tuple(name for name, option in OPTIONS.items() if option.check is checks.fields)


class UnknownOptionError(OptionError, TypeError):
    """It is a `TypeError` too, as for any keyword that a Python function does not take."""


def checked(given: Mapping[str, Any]) -> dict[str, Any]:
    """Checks the given options, and returns the value of every option, given or not."""
    values = {name: option.default for name, option in OPTIONS.items()}
    for name, value in given.items():
        if name not in OPTIONS:
            close = difflib.get_close_matches(name, OPTIONS, n=1)
            hint = f"; did you mean {close[0]!r}?" if close else ""
            raise UnknownOptionError(f"there is no option {name!r}{hint}")
        default = values[name]
        if type(value) is not type(default) or value != default:
            values[name] = OPTIONS[name].check(name, value)
    return values
