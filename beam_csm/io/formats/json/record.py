"""One JSON record, within the limits. A fault inside one field spoils only that field."""

import json
from typing import Any

from beam_csm.events.values.unreadable import PartlyRead, UnreadableValue
from beam_csm.io import json_values
from beam_csm.io.formats import base, text
from beam_csm.io.formats.base import Unreadable
from beam_csm.limits import MAX_NESTING, MAX_RECORD_BYTES

_ADVICE = "; if it is an object around a list of events, name that list with --records"


def too_large(start: str) -> Unreadable:
    """The rejection of a record that is over the size limit, with advice on the usual cause."""
    rejection = base.too_large(start)
    return rejection._replace(reason=rejection.reason + _ADVICE)


def _fault(value: Any) -> UnreadableValue | None:
    if json_values.is_too_deep([value]):
        return UnreadableValue(json_values.TOO_DEEP)
    undecodable = text.undecodable(json.dumps(value, ensure_ascii=False))
    return UnreadableValue(undecodable.reason) if undecodable else None


def _partly_read(event: Any, rejection: Unreadable) -> Any:
    """The event with its faulty fields marked, or `rejection` if no field is to blame."""
    if not isinstance(event, dict) or text.undecodable("".join(event)):
        return rejection
    faults = {name: fault for name, value in event.items() if (fault := _fault(value))}
    return PartlyRead(event | faults, rejection.text) if faults else rejection


def parse_record(record: str, parsed: Any = None) -> Any:
    """The record's event, or an `Unreadable`. Pass `parsed` if the text is parsed already."""
    if len(record) > MAX_RECORD_BYTES:
        return too_large(record)
    if undecodable := text.undecodable(record):
        try:
            return _partly_read(json.loads(record), undecodable)
        except (ValueError, RecursionError):
            return undecodable
    try:
        event = json_values.loads(record.encode()) if parsed is None else parsed
    except ValueError as error:
        return Unreadable(record, json_values.explain(error))
    if record.count("[") + record.count("{") > MAX_NESTING and json_values.is_too_deep(event):
        return _partly_read(event, Unreadable(record, json_values.TOO_DEEP))
    return event
