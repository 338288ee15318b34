"""Warnings about input that is valid, and probably not what its owner meant."""

import argparse
import logging
import reprlib
import unicodedata
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from beam_csm.cli.select import peek
from beam_csm.events.extraction import conditions, fields
from beam_csm.events.extraction.field_warnings import LOGGER
from beam_csm.events.values import paths

_VALUES_LISTED = 5


@contextmanager
def each_once() -> Iterator[None]:
    """Drops repeats of a warning, which the first look and each worker give with other examples."""
    topics = set()

    def is_new(record: logging.LogRecord) -> bool:
        was_said = (topic := vars(record)["topic"]) in topics
        topics.add(topic)
        return not was_said

    LOGGER.addFilter(is_new)
    try:
        yield
    finally:
        LOGGER.removeFilter(is_new)


def _why_absent(events: list[Any], field: str) -> str | None:
    """Explains why the field is missing, unless some event has a value in it."""
    problems: fields.Problems = {}
    found = fields.read_matches(events, field, problems)
    return None if any(map(peek.is_something, found)) else next(iter(problems.values()), None)


def _condition(events: list[Any], flag: str, condition: str) -> Iterator[str]:
    field, equals, value = condition.partition("=")
    holds = conditions.holds(events, condition, {})
    found = Counter(map(reprlib.repr, peek.values(events, field)))
    commonest = ", ".join(value for value, _ in found.most_common(_VALUES_LISTED)) or "null"
    if reason := _why_absent(events, field):
        yield f"{flag}: none of the first events has this field: {reason}"
    elif equals and not holds.any():
        yield f"{flag}: none of the first events has {value!r} in {field!r}, only {commonest}"
    elif not equals and holds.all() and len(found) > 1:
        yield f"{flag} holds for all of the first events, with {commonest}; try {field}=VALUE"


def _oracle_field(events: list[Any], field: str, args: argparse.Namespace) -> Iterator[str]:
    problems: fields.Problems = {}
    if (
        not any(map(peek.is_something, fields.read_matches(events, field, problems)))
        and not problems
    ):
        yield f"field {field!r} is null or empty in all of the first events"
    taken = paths.matching(field, peek.names(events))
    for role in ("id", "key", "time"):
        if (name := getattr(args, role)) in taken:
            yield f"--field {field!r} also takes {name!r}, which is the events' {role}"


def _labels_spelt_twice(events: list[Any], field: str) -> Iterator[str]:
    spellings: dict[str, str] = {}
    for value in peek.values(events, field):
        if isinstance(value, str):
            label = unicodedata.normalize("NFC", value)
            loose = unicodedata.normalize("NFKC", label).casefold().strip().removesuffix(".")
            if (other := spellings.setdefault(loose, label)) != label:
                yield f"field {field!r} has both {other!r} and {label!r}, which count as different"
                return


def about(args: argparse.Namespace, events: list[Any]) -> Iterator[str]:
    """Yields the warnings that the first events give cause for."""
    if not events:
        return
    for field in args.keep:
        if reason := _why_absent(events, field):
            yield f"--keep: {reason}"
    for name in peek.CONDITIONS:
        if condition := getattr(args, name, None):
            yield from _condition(events, f"--{name.replace('_', '-')}", condition)
    labels = [args.key] if args.key else []
    labels += [field for field, _ in getattr(args, "caps", ())]
    for term in args.terms:
        if term.built_in is None:
            continue
        for field in term.fields:
            yield from _oracle_field(events, field, args)
        labels += term.fields if term.built_in.reads == "items" else []
    for field in dict.fromkeys(labels):
        yield from _labels_spelt_twice(events, field)
