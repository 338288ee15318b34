"""A look at the first records, before the pipeline starts."""

import argparse
import math
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from beam_csm.cli.flags.oracle_flags import Term
from beam_csm.events.batch import EventBatch
from beam_csm.events.extraction import fields
from beam_csm.io import inputs
from beam_csm.io.formats.base import Source
from beam_csm.options import CONDITIONS

# Later files are opened by the workers alone, since each look at a remote file takes a while.
_FILES_OPENED = 20
_EVENTS_SEEN = 1000


def all_batches(sources: list[Source]) -> Iterator[EventBatch]:
    """Reads as the pipeline does: a column that cannot be decoded rejects no row by itself."""
    return inputs.read_batches(sources, strict=False)


def first_batches(sources: list[Source]) -> list[EventBatch]:
    """Reads a batch from each of the first files. Raises ReadError if one cannot be read at all."""
    batches = []
    for source in sources[:_FILES_OPENED]:
        read = all_batches([source])
        if batch := next((batch for batch in read if batch.events), None):
            batches.append(batch)
    return batches


def is_empty(sources: list[Source]) -> bool:
    return not any(batch.events or batch.rejected for batch in all_batches(sources))


def first_events(batches: list[EventBatch]) -> list[Any]:
    return [event for batch in batches for event in batch.events[:_EVENTS_SEEN]]


def open_the_rest(sources: list[Source]) -> None:
    """Raises ReadError if a file that `first_batches` left alone cannot be read at all."""
    for source in sources[_FILES_OPENED:]:
        next(all_batches([source]), None)


def values(events: list[Any], field: str) -> list[Any]:
    """The values of a field that are not null."""
    return [v for v in fields.read_matches(events, field, {}, required=False) if v is not None]


def names(events: list[Any]) -> set[str]:
    return {name for event in events if isinstance(event, dict) for name in event}


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def fit_fields(args: argparse.Namespace, events: list[Any]) -> None:
    """Respells the flags' fields as the input spells them, and finds the input's `id` field."""
    spellings = defaultdict(list)
    for name in names(events):
        spellings[_folded(name)].append(name)

    def as_spelt(field: str) -> str:
        """The input's own name for a field, if they differ only in case or Unicode form."""
        alike = spellings[_folded(field)]
        return alike[0] if len(alike) == 1 else field

    for term in args.terms:
        term.fields = list(map(as_spelt, term.fields))
    args.keep = list(dict.fromkeys(map(as_spelt, args.keep)))
    for flag in ("id", "key", "time", "relevance", "age_from", *CONDITIONS):
        if given := getattr(args, flag, None):
            respelt = []
            for text in [given] if isinstance(given, str) else given:
                field = text.partition("=")[0] if flag in CONDITIONS else text
                respelt.append(as_spelt(field) + text.removeprefix(field))
            setattr(args, flag, respelt[0] if isinstance(given, str) else respelt)
    if hasattr(args, "caps"):
        args.caps = [(as_spelt(field), most) for field, most in args.caps]
    if args.id is None and values(events, field := as_spelt("id")):
        args.id = field


def map_fields(terms: list[Term], events: list[Any]) -> list[str]:
    """An oracle's fields if they make a point in the plane, which the report can draw."""
    for term in terms:
        if term.built_in and term.built_in.reads in ("vector", "amounts"):
            firsts = [next(iter(values(events, field)), 0) for field in term.fields]
            if sum(map(_dimensions, firsts)) == 2 and len(firsts) <= 2:
                return list(term.fields)
    return []


def _dimensions(value: Any) -> float:
    """Counts the numbers in a value. One that the report could not read counts as infinite."""
    if isinstance(value, list):
        return len(value)
    try:
        fields.as_number(value)
    except fields.BadValueError:
        return math.inf
    return 1
