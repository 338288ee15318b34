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
from beam_csm.io.formats.json import record as json_record
from beam_csm.limits import MAX_RECORD_BYTES

_LOGGER = logging.getLogger(__name__)
_DEEPEST_ADVICE = 3


def _are_all(values: Any, kind: type) -> bool:
    return isinstance(values, list) and bool(values) and set(map(type, values)) == {kind}


def _are_numbers(names: Iterable[str]) -> bool:
    return all(name.isdecimal() for name in names)


def _is_grid(whole: dict[str, Any]) -> bool:
    """Whether it is objects that all have the same fields, as pandas writes columns or rows."""
    inner = list(whole.values())
    return _are_all(inner, dict) and all(part and part.keys() == inner[0].keys() for part in inner)


def _events_in(whole: dict[str, Any]) -> list[Any] | None:
    """None unless the object can hardly be an event itself."""
    inner, data, names = list(whole.values()), whole.get("data"), whole.get("columns")
    if len(inner) == 1 and _are_all(inner[0], dict):
        return list(inner[0])
    if whole.get("type") == "FeatureCollection" and _are_all(whole.get("features"), dict):
        return list(whole["features"])
    # pandas' orients: table, split, columns and index.
    if whole.keys() == {"schema", "data"} and _are_all(data, dict):
        return data
    is_split = whole.keys() - {"index"} == {"columns", "data"} and isinstance(names, list)
    if (
        is_split
        and _are_all(data, list)
        and set(map(len, whole["data"])) == {len(whole["columns"])}
    ):
        return [dict(zip(map(str, whole["columns"]), row, strict=True)) for row in whole["data"]]
    if _is_grid(whole) and _are_numbers(inner[0]):
        return [{name: column[row] for name, column in whole.items()} for row in inner[0]]
    return inner if _is_grid(whole) and _are_numbers(whole) else None


def _lists_of_objects(whole: dict[str, Any], depth: int = 1) -> Iterator[tuple[int, str]]:
    for name, value in whole.items():
        if _are_all(value, dict):
            yield len(value), name
        elif isinstance(value, dict) and depth < _DEEPEST_ADVICE:
            yield from ((n, f"{name}.{path}") for n, path in _lists_of_objects(value, depth + 1))


def _advice(whole: dict[str, Any]) -> str | None:
    sizes = [len(value) for value in whole.values() if isinstance(value, dict)]
    if 2 * len(sizes) > len(whole) > 1 and min(sizes) == max(sizes) > 1:
        return 'if pandas wrote it, write it again with to_json(orient="records")'
    count, path = max(_lists_of_objects(whole), default=(0, ""))
    if count > 1:
        return f"{path} is a list of {count:,} objects, which --records {path} reads as the events"
    return None


def _with_its_faults(source: Source) -> Any:
    """The file's object again, so that a bad value can be laid to the event that holds it."""
    with text.open_text(source) as (stream, _):
        whole = stream.read(MAX_RECORD_BYTES)
    try:
        return json.JSONDecoder().raw_decode(whole, whole.index("{"))[0]
    except ValueError:
        return {}


def unwrapped(source: Source, batches: Iterator[EventBatch]) -> Iterator[EventBatch]:
    """A file's batches, or if it is just one such object, those of the events inside."""
    first = list(islice(batches, 1))
    if first and len(first[0].events) == 1 and not first[0].rejected:
        first += islice(batches, 1)
        if len(first) == 1 and isinstance(whole := first[0].events[0], dict):
            is_flawed = isinstance(whole, PartlyRead)
            whole = _with_its_faults(source) if is_flawed else whole
            if (events := _events_in(whole)) is not None:
                if is_flawed:
                    events = [
                        json_record.checked(json.dumps(e, ensure_ascii=False)) for e in events
                    ]
                entries = (Entry(event, number) for number, event in enumerate(events, 1))
                return base.in_batches(source, entries)
            # Among many files, one event a file is usual.
            if source.rank == 0 and (advice := _advice(whole)):
                _LOGGER.warning("%s is read as a single event; %s", source.name, advice)
    return chain(first, batches)
