"""From each `--oracle` and the flags that follow it to one oracle."""

import argparse
import difflib
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from beam_csm import checks
from beam_csm.cli.flags import user_code
from beam_csm.errors import OptionError
from beam_csm.io.errors import ReadError


class _Kind(NamedTuple):
    class_name: str
    purpose: str
    settings: tuple[str, ...] = ()
    takes_vectors: bool = False


_SIMILARITY = ("reference", "bandwidth", "metric", "split")
BUILT_IN = {
    "coverage": _Kind("Coverage", "many different tags, topics or users", ("weights", "split")),
    "text": _Kind("Text", "many different words", ("weights",)),
    "facility-location": _Kind(
        "FacilityLocation",
        "typical vectors, so that every event has a member near it",
        _SIMILARITY,
        True,
    ),
    "log-det": _Kind("LogDet", "vectors that lie far apart", ("scale", *_SIMILARITY), True),
    "feature-based": _Kind(
        "FeatureBased", "a balance of amounts, such as word counts", ("concave", "split"), True
    ),
    "score": _Kind("Score", "the highest values of one number"),
}
NAMES = f"{', '.join(BUILT_IN)} or MODULE:NAME"


@dataclass
class Term:
    """One `--oracle`, with its flags."""

    name: str = ""
    fields: list[str] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    weight: float = 1

    @property
    def kind(self) -> _Kind | None:
        """None for a user's own oracle."""
        return BUILT_IN.get(self.name)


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
            terms[-1].weight = checks.number(flag, value)
        else:
            terms[-1].settings[self.dest] = value


def _separator(text: str) -> str:
    return {"\\t": "\t", "\\n": "\n"}.get(text, text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    purposes = {name: kind.purpose for name, kind in BUILT_IN.items()}
    purposes["MODULE:NAME"] = "whatever your own oracle or function rewards"
    group = parser.add_argument_group(
        "what a set of events is worth",
        "Choose the --oracle by what you want the members to have:\n"
        + "".join(f"  {name:19}{purpose}\n" for name, purpose in purposes.items())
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
    add(
        "--split",
        type=_separator,
        metavar="SEP",
        help="what parts the items or numbers of a text, such as '|'; '' takes each text whole",
    )
    add("--weights", metavar="FILE", help="coverage, text: items' weights (others weigh 1)")
    add(
        "--reference",
        metavar="FILE",
        help="facility-location, log-det: typical events (default: a sample of the input)",
    )
    add(
        "--bandwidth",
        type=float,
        metavar="H",
        help="of the similarity, in km for haversine (default: derived)",
    )
    add(
        "--metric",
        choices=("rbf", "cosine", "haversine"),
        help="the similarity; haversine is for a longitude and a latitude in degrees "
        "(default: rbf)",
    )
    add("--scale", type=float, metavar="A", help="log-det: a in log det(I + aK) (default: 1)")
    add("--concave", choices=("sqrt", "log"), help="feature-based: the function (default: sqrt)")


def check_name(name: str) -> None:
    if name not in BUILT_IN and ":" not in name:
        close = difflib.get_close_matches(name, BUILT_IN, n=1)
        hint = f"did you mean {close[0]}?" if close else f"choose {NAMES}"
        raise OptionError(f"unknown oracle {name!r}; {hint}")


def check(terms: list[Term]) -> None:
    """All that can be checked without reading a file."""
    for term in terms:
        check_name(term.name)
    for term in terms:
        if fault := _fault(term):
            order = "; several --oracle make a sum, and each comes before its own flags"
            raise OptionError(fault + order if len(terms) > 1 else fault)


def _fault(term: Term) -> str | None:
    for setting in term.settings:
        if not (term.kind and setting in term.kind.settings):
            users = ", ".join(name for name, kind in BUILT_IN.items() if setting in kind.settings)
            return f"--{setting} does not apply to --oracle {term.name}, only to {users}"
    if term.kind and not term.fields:
        return f"--oracle {term.name} needs --field, to say what it reads"
    if term.name == "score" and len(term.fields) > 1:
        return "--oracle score takes one --field"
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


def _read_weights(path: str) -> dict[Any, Any]:
    """One JSON object of item: weight, or records with the fields `item` and `weight`."""
    from beam_csm.io.formats.detect import format_by_name

    records = _read_all("--weights", path)
    if all(isinstance(record, dict) and {"item", "weight"} <= set(record) for record in records):
        weights: dict[Any, Any] = {}
        for record in records:
            item, weight = record["item"], record["weight"]
            if isinstance(item, list | dict) or item is None:
                raise OptionError(f"--weights: {path} has the item {item!r}, not text or a number")
            if weights.setdefault(item, weight) != weight:
                raise OptionError(f"--weights: {path} gives {item!r} two different weights")
        return weights
    is_json = format_by_name(path) in ("json", "jsonl", None)
    if is_json and len(records) == 1 and isinstance(records[0], dict):
        return records[0]
    raise OptionError(
        f'--weights: {path} must hold one JSON object such as {{"rain": 2.5}}, '
        "or records with the fields item and weight"
    )


def _build_term(term: Term) -> Any:
    from beam_csm import oracles
    from beam_csm.oracles.base import as_oracle

    if term.kind is None:
        return as_oracle(user_code.load(term.name, "--oracle", term.fields))
    settings = dict(term.settings)
    if "weights" in settings:
        settings["weights"] = _read_weights(settings["weights"])
    if "reference" in settings:
        settings["reference"] = _read_all("--reference", settings["reference"])
    return getattr(oracles, term.kind.class_name)(*term.fields, **settings)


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
    """Whether it has steps of its own, which may make fields that the input lacks."""
    from beam_csm.oracles import Oracle

    return type(oracle).expand is not Oracle.expand


def side_files(terms: list[Term]) -> list[str]:
    flags = ("reference", "weights")
    return [term.settings[flag] for term in terms for flag in flags if flag in term.settings]
