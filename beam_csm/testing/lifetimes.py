"""Matchers that work out from the input which events were alive, and hold the deltas to that."""

import itertools
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from beam_csm import checks
from beam_csm.events.extraction import fields
from beam_csm.events.extraction.conditions import any_holds
from beam_csm.events.extraction.fields import Field, Problems
from beam_csm.events.extraction.identifiers import as_id
from beam_csm.events.extraction.times import as_micros, format_time, read_times
from beam_csm.events.rules import FOREVER, Rules
from beam_csm.records import Delta
from beam_csm.testing.moments import Matcher, Moment, histories
from beam_csm.view import churn


class _Event(NamedTuple):
    """What decides an input event's lifetime. `at` is in microseconds, or without times its seq."""

    key: str | None
    id: str
    at: int
    expires: int
    deletes: bool
    bans: bool
    pins: bool


class _Membership(NamedTuple):
    """An id that is a member from `start` until just before `stop`, and the delta that added it."""

    id: str
    start: int
    stop: int
    entry: Moment


def nothing_dead(
    events: Iterable[Any],
    *,
    id: Field = "id",
    key: Field | None = None,
    time: Field | None = None,
    time_format: str | None = None,
    max_age: Any = None,
    age_from: Field | None = None,
    until: Any = None,
    upsert: bool = False,
    delete_when: Field | None = None,
    ban_when: Field | None = None,
) -> Matcher:
    """The deltas never leave a member that has expired, or was deleted or banned.

    The options are those of the selection. It must have accepted all of `events`, and taken them
    in order of `time`, or without one in the order given.
    """
    if max_age is None and delete_when is None and ban_when is None:
        raise ValueError(
            "nothing_dead needs max_age, delete_when or ban_when: without them nothing dies"
        )
    if time is None and max_age is not None:
        raise ValueError("nothing_dead needs time= to go with max_age")
    rules = _rules(max_age, age_from, time_format, delete_when=delete_when, ban_when=ban_when)
    log = _read_events(list(events), id, key, time, rules)
    is_timed = time is not None

    def match(deltas: Iterable[Any]) -> None:
        for (group, window), history in histories(deltas, Delta).items():
            start, end = map(as_micros, window.split("/")) if window else (-FOREVER, FOREVER)
            inside = [event for event in log if start <= event.at < end or not is_timed]
            versions = defaultdict(list)
            for event in inside:
                if event.key in (None, group):
                    versions[event.id].append(event)
            last = max((event.at for event in inside), default=start)
            if until is not None and is_timed:
                last = min(as_micros(until), end - 1)
            for membership in _memberships(history, last, is_timed):
                if death := _first_time_dead(membership, versions[membership.id], upsert):
                    cause, at = death
                    when = format_time(at) if is_timed else f"seq {at}"
                    membership.entry.fail(
                        f"adds {membership.id!r}, which {cause} at {when} and stays a member"
                    )

    return match


def pace_holds(
    max_swaps: str,
    events: Iterable[Any],
    *,
    time: Field,
    id: Field = "id",
    key: Field | None = None,
    time_format: str | None = None,
    max_age: Any = None,
    age_from: Field | None = None,
    delete_when: Field | None = None,
    ban_when: Field | None = None,
    pin_when: Field | None = None,
) -> Matcher:
    """No span has more swaps than `max_swaps`, and none displaces a member as it comes.

    A swap is the removal of a living member, other than for a pin or by its own update. The options
    are those of the selection, which must have taken `events` as for `nothing_dead`.
    """
    most, seconds = checks.count_and_seconds("max_swaps", max_swaps)
    span = round(seconds * 1e6)
    conditions = {"delete_when": delete_when, "ban_when": ban_when, "pin_when": pin_when}
    log = _read_events(
        list(events), id, key, time, _rules(max_age, age_from, time_format, **conditions)
    )
    deaths = {(e.key, e.id, e.at if e.deletes else max(e.at, e.expires)) for e in log}
    pins = {(e.key, e.id, e.at) for e in log if e.pins}

    def match(deltas: Iterable[Any]) -> None:
        for (group, _), history in histories(deltas, Delta).items():
            swaps: list[int] = []
            joined_at: dict[str, int] = {}
            for moment in history:
                delta, at = _timed_delta(moment)
                joined, left = churn(delta)
                makes_room = not pins.isdisjoint((g, delta.event_id, at) for g in (None, group))
                for member in () if makes_room else left:
                    has_died = not deaths.isdisjoint((g, member, at) for g in (None, group))
                    if has_died or member == delta.event_id:
                        continue
                    if joined_at.get(member) == at:
                        moment.fail(f"swaps {member!r} out at {delta.event_time}, when it came")
                    swaps.append(at)
                    if len(swaps) > most and at - swaps[-most - 1] < span:
                        moment.fail(
                            f"{most + 1} swaps from {format_time(swaps[-most - 1])} to "
                            f"{delta.event_time} are more than {max_swaps}"
                        )
                joined_at |= dict.fromkeys(joined, at)

    return match


def _rules(max_age: Any, age_from: Field | None, time_format: str | None, **when: Any) -> Rules:
    age = None if max_age is None else round(checks.span("max_age", max_age) * 1e6)
    return Rules(max_age=age, age_from=age_from, time_format=time_format, **when)


def _timed_delta(moment: Moment) -> tuple[Delta, int]:
    delta = moment.record
    assert isinstance(delta, Delta)
    if delta.event_time is None:
        moment.fail("the delta has no time; give the selection the same `time`")
    return delta, as_micros(delta.event_time)


def _read_events(
    events: Sequence[Any], id: Field, key: Field | None, time: Field | None, rules: Rules
) -> list[_Event]:
    problems: Problems = {}
    ids = fields.texts(fields.read(events, id, problems), id, problems, as_id)
    deletes = rules.deletes(events, problems).tolist()
    bans, pins = (any_holds(rules.conditions[o], events, {}) for o in ("ban_when", "pin_when"))
    keys: list[str | None] = [None] * len(events)
    if key is not None:
        keyless: Problems = {}
        texts = fields.read_texts(events, key, keyless)
        # A delete or ban with no key is for every key, but only its time says where it comes.
        keys = [None if index in keyless else text for index, text in enumerate(texts)]
        problems.update((n, why) for n, why in keyless.items() if time is None or not deletes[n])
    times = _seqs(keys)
    if time is not None:
        times = read_times(events, time, problems, rules.time_format).tolist()
    age_starts = times
    if rules.age_from is not None:
        undated: Problems = {}
        age_starts = read_times(events, rules.age_from, undated, rules.time_format).tolist()
        problems.update((index, why) for index, why in undated.items() if not deletes[index])
    if problems:
        raise ValueError(f"events[{min(problems)}]: {problems[min(problems)]}")
    age = rules.max_age
    ends = [min(pair) + age if age else FOREVER for pair in zip(age_starts, times, strict=True)]
    log = map(_Event._make, zip(keys, ids, times, ends, deletes, bans, pins, strict=True))
    return sorted(log, key=lambda event: event.at)


def _seqs(keys: Iterable[str | None]) -> list[int]:
    """Numbers the events of each key from 1."""
    counters: dict[str | None, Iterator[int]] = defaultdict(lambda: itertools.count(1))
    return [next(counters[key]) for key in keys]


def _memberships(history: Sequence[Moment], last: int, is_timed: bool) -> Iterator[_Membership]:
    """Each unbroken span for which an id is a member, up to the time or seq `last`.

    Several steps can share a time, so only the members after the last of them are judged.
    """
    current: dict[str, _Membership] = {}
    for moment in history:
        delta = moment.record
        assert isinstance(delta, Delta)
        at = _timed_delta(moment)[1] if is_timed else delta.seq
        for member in sorted(current.keys() - moment.members):
            if (membership := current.pop(member)).start < at:
                yield membership._replace(stop=at)
        for member in delta.added:
            current.setdefault(member, _Membership(member, at, max(at, last) + 1, moment))
    yield from current.values()


def _first_time_dead(
    membership: _Membership, versions: Sequence[_Event], upsert: bool
) -> tuple[str, int] | None:
    """Why and when the member is first not alive during its membership, or None if it always is.

    `versions` are the input events with its id, in order.
    """
    arrived = bisect_right(versions, membership.start, key=lambda event: event.at)
    if not arrived:
        return "is not yet among the events", membership.start
    ban = next((event for event in versions if event.bans and event.at < membership.stop), None)
    if ban is not None:
        return "is banned", ban.at
    held = versions[arrived - 1]
    later = [e for e in versions[arrived:] if e.at < membership.stop and (upsert or e.deletes)]
    for event, successor in zip([held, *later], [*later, None], strict=True):
        replaced = membership.stop if successor is None else successor.at
        if event.at < replaced and event.deletes:
            return "is deleted", event.at
        if max(event.at, event.expires) < replaced:
            return "expires", event.expires
    return None
