"""JSON files that are one object around their events, as APIs and data frames write them."""

import json
import logging
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

from beam_csm.events.batch import EventBatch
from beam_csm.events.values.unreadable import PartlyRead
from beam_csm.io.formats import base, text
from beam_csm.io.formats.base import Entry, Source
from beam_csm.io.formats.json.record import parse_record
from beam_csm.limits import MAX_RECORD_BYTES

_LOGGER = logging.getLogger(__name__)
_DEEPEST_ADVICE = 3  # The advice to use --records looks this many levels deep for a list.


def _are_all(values: Any, kind: type) -> bool:
    """Whether `values` is a list that is not empty and holds only this type."""
    return isinstance(values, list) and bool(values) and set(map(type, values)) == {kind}


def _are_numbers(names: Iterable[str]) -> bool:
    return all(name.isdecimal() for name in names)


def _is_grid(document: dict[str, Any]) -> bool:
    """Whether its values are objects with the same fields, as pandas writes columns or rows."""
    inner = list(document.values())
    return _are_all(inner, dict) and all(part and part.keys() == inner[0].keys() for part in inner)


def _events_in(document: dict[str, Any]) -> list[Any] | None:
    """The events inside an object of a known shape, or None if it may be an event itself."""
    inner, data, names = list(document.values()), document.get("data"), document.get("columns")
    if len(inner) == 1 and _are_all(inner[0], dict):
        return list(inner[0])
    if document.get("type") == "FeatureCollection" and _are_all(document.get("features"), dict):
        return list(document["features"])
    # The rest are what pandas writes with `orient` as "table", "split", "columns" and "index".
    if document.keys() == {"schema", "data"} and _are_all(data, dict):
        return data
    is_split = document.keys() - {"index"} == {"columns", "data"} and isinstance(names, list)
    if (
        is_split
        and _are_all(data, list)
        and set(map(len, document["data"])) == {len(document["columns"])}
    ):
        return [
            dict(zip(map(str, document["columns"]), row, strict=True)) for row in document["data"]
        ]
    if _is_grid(document) and _are_numbers(inner[0]):
        return [{name: column[row] for name, column in document.items()} for row in inner[0]]
    return inner if _is_grid(document) and _are_numbers(document) else None


def _lists_of_objects(document: dict[str, Any], depth: int = 1) -> Iterator[tuple[int, str]]:
    """Yields the length and the path of each list of objects."""
    for name, value in document.items():
        if _are_all(value, dict):
            yield len(value), name
        elif isinstance(value, dict) and depth < _DEEPEST_ADVICE:
            yield from ((n, f"{name}.{path}") for n, path in _lists_of_objects(value, depth + 1))


def _advice(document: dict[str, Any]) -> str | None:
    """What to tell the user if the object looks like a wrapper of an unknown shape."""
    sizes = [len(value) for value in document.values() if isinstance(value, dict)]
    if 2 * len(sizes) > len(document) > 1 and min(sizes) == max(sizes) > 1:
        return 'if pandas wrote it, write it again with to_json(orient="records")'
    count, path = max(_lists_of_objects(document), default=(0, ""))
    if count > 1:
        return f"{path} is a list of {count:,} objects, which --records {path} reads as the events"
    return None


def _reread_unchecked(source: Source) -> Any:
    """Reads the file's object with its bad values, so that each spoils only its own event."""
    with text.open_text(source) as (stream, _):
        document = stream.read(MAX_RECORD_BYTES)
    try:
        return json.JSONDecoder().raw_decode(document, document.index("{"))[0]
    except ValueError:
        return {}


def unwrapped(source: Source, batches: Iterator[EventBatch]) -> Iterator[EventBatch]:
    """The file's batches, or if it is just one object around events, batches of those events."""
    first = list(islice(batches, 1))
    if first and len(first[0].events) == 1 and not first[0].rejected:
        first += islice(batches, 1)
        if len(first) == 1 and isinstance(document := first[0].events[0], dict):
            is_flawed = isinstance(document, PartlyRead)
            document = _reread_unchecked(source) if is_flawed else document
            if (events := _events_in(document)) is not None:
                if is_flawed:
                    events = [parse_record(json.dumps(e, ensure_ascii=False)) for e in events]
                entries = (Entry(event, number) for number, event in enumerate(events, 1))
                return base.in_batches(source, entries)
            # Among many files, one event a file is usual.
            if source.rank == 0 and (advice := _advice(document)):
                _LOGGER.warning("%s is read as a single event; %s", source.name, advice)
    return chain(first, batches)
