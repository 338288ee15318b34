"""Turns the rows of a change log into the upserts and deletes that a selection takes.

A log identifies a row by its table's primary key, which need not hold the selection's key. So it
may not say on which shelf a deleted row was, nor from which an updated row has come.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from beam_csm.events.arrivals import Labels
from beam_csm.events.batch import Change, ChangeBatch, EventBatch
from beam_csm.events.extraction import fields, identifiers
from beam_csm.events.extraction.fields import Field, Problems
from beam_csm.events.values.serialization import fields_of
from beam_csm.events.values.unreadable import row_of

REMOVES = "__removes"
"""The field that marks a delete from a change log. Its value says how far the delete reaches."""
HERE, ANYWHERE, ELSEWHERE, EVERYTHING = "here", "anywhere", "elsewhere", "everything"
"""Its id in its own key, in every key, or in every key but its own; or every id in every key."""

KEY_GROUPS = 16
"""A delete reaches every key through the groups, and each of them has to look at it."""


def is_change_log_delete(event: Any) -> bool:
    """Its name is part of stored state, as a value of `delete_when`."""
    return isinstance(event, dict) and REMOVES in event


def implied_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Returns a selection's options as they must be for a change log."""
    others = fields.listed(options.get("delete_when"))
    implied = {"upsert": True, "delete_when": [*others, is_change_log_delete]}
    return {**options, **implied, "key_groups": options.get("key_groups") or KEY_GROUPS}


def as_events(batch: ChangeBatch, labels: Labels, key: Field | None) -> ChangeBatch:
    """Gives each change its id, marks deletes, and adds one for each row that may have moved."""
    problems, changes = Problems(), list(batch.changes)
    if labels.id is not None:
        ids, _ = labels.ids(EventBatch(batch.events), problems)
        changes = [change._replace(id=id) for change, id in zip(changes, ids, strict=True)]
    parts, id_parts = identifiers.parts_of(key), identifiers.parts_of(labels.id or "id")
    events: list[tuple[int, Any]] = []
    for index, (row, change) in enumerate(zip(batch.events, changes, strict=True)):
        has_fixed_key = all(part in (change.key_columns or id_parts) for part in parts)
        if change.operation == "truncate":
            problems.pop(index, None)
            events.append((index, {REMOVES: EVERYTHING}))
        elif index in problems or not change.id:
            problems.setdefault(index, "it has no message key and no field 'id'; give id (--id)")
        elif change.operation == "delete":
            # Outside its primary key, a deleted row may have zeros and empty texts for values.
            events.append(
                (index, _delete(row, parts, HERE) if has_fixed_key else {REMOVES: ANYWHERE})
            )
        else:
            # A user's step may have copied a column that was not sent into a plain dict.
            events.append((index, row := row_of(row) if type(row) is dict else row))
            if not has_fixed_key and _may_have_moved(row, change, parts):
                events.append((index, _delete(row, parts, ELSEWHERE)))
    return replace(batch, changes=changes).rebuilt(events, problems)


def _may_have_moved(row: Any, change: Change, key_parts: Sequence[Field]) -> bool:
    if change.operation != "update" or change.before is None:
        return change.operation == "update"
    problems = Problems()
    keys = [fields.read_texts([change.before, row], part, problems) for part in key_parts]
    return bool(problems) or any(old != new for old, new in keys)


def _delete(row: Any, key_parts: Sequence[Field], reach: str) -> dict[Any, Any]:
    """Returns a delete that has the row's key, and if possible nothing else for the oracle."""
    if any(map(callable, key_parts)):
        return {**(fields_of(row) or {}), REMOVES: reach}
    return {part: fields.read([row], part, {})[0] for part in key_parts} | {REMOVES: reach}
