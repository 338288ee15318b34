"""Things that a selection survives, but that its owner should hear of."""

from typing import NamedTuple

from beam_csm.events.extraction.times import NO_TIME, format_time

LEAPS, UNKNOWN_DELETES = "leaps", "unknown_deletes"
STALE_VERSIONS, OUTLIVED_SUCCESSORS = "stale_versions", "outlived_successors"
FORGOTTEN_BANS, STALE_REFERENCES = "forgotten_bans", "stale_references"
UNSENT_FIELDS = "unsent_fields"
KINDS = (
    LEAPS,
    UNKNOWN_DELETES,
    STALE_VERSIONS,
    OUTLIVED_SUCCESSORS,
    FORGOTTEN_BANS,
    STALE_REFERENCES,
    UNSENT_FIELDS,
)
"""They are also the names of the metrics."""


class Incident(NamedTuple):
    """How often one kind of thing has happened, and a warning about the first time."""

    times: int
    warning: str


def leap(event_id: str, start: int, end: int) -> str:
    return (
        f"event {event_id!r} moved the clock from {format_time(start)} to {format_time(end)}, "
        "so all events before it have aged out, and so has any that is still to come from "
        "those days. If its date is wrong, set until"
    )


def unknown_delete(event_id: str, time: int, has_key: bool, expires: bool) -> str:
    causes = ["its row has another key"] * has_key
    if time == NO_TIME:
        causes.append(
            "it comes before its row in the order of the input, which time (--time) mends"
        )
    else:
        causes.append(f"its time, {format_time(time)}, is earlier than its row's")
    causes += ["its row has expired"] * expires
    return (
        f"a delete of the unknown id {event_id!r} changed nothing. Perhaps {'; or '.join(causes)}; "
        "or the id is written in another way"
    )


def stale_version(event_id: str, time: int, latest: int, is_delete: bool) -> str:
    return (
        f"{'a delete' if is_delete else 'a version'} of {event_id!r} changed nothing, since it is "
        f"dated {format_time(time)} and came after one of {format_time(latest)}. That is right "
        "for events out of order. Otherwise check that the time field says when a row changed"
    )


def unsent_fields(event_id: str) -> str:
    return (
        f"a kept field of {event_id!r} is null, since the change log did not send it and its key "
        "held no earlier version of the row. Set the table's REPLICA IDENTITY to FULL"
    )


FORGOTTEN_BANS_WARNING = (
    "there are more bans than a key can remember, so the ids of the oldest may come back. Filter "
    "those out of the input"
)
STALE_REFERENCE_WARNING = (
    "the reference no longer describes the events, so neither the members nor the certificate "
    "speak for the new ones. Use reference='follow' (--reference follow), with retune (--retune) "
    "to keep stored state"
)
OUTLIVED_WARNING = (
    "the shelf has outlived the successors that it retained, so better events may be alive among "
    "those that it evicted. Raise max_candidates (--max-candidates), or send living events again"
)
