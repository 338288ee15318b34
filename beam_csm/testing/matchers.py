"""Matchers for Beam's `assert_that`. Each also takes a plain list, such as a `Selector`'s deltas.

They look at each key and window apart, in order of `seq`. An empty input fails: it shows nothing.
"""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import pairwise
from typing import Any

from apache_beam.testing.util import BeamAssertException

from beam_csm.events.extraction.fields import Field, as_number, as_text, field_name
from beam_csm.records import Delta, Snapshot
from beam_csm.testing.moments import Matcher, Moment, histories, moments
from beam_csm.view import churn, misfit

_ROUNDING = 1e-9


def _finals(records: Iterable[Any], expected: Any) -> Iterator[tuple[Moment, Any]]:
    """Each key and window's last moment, with what is expected of it."""
    by_place = histories(records, Delta, Snapshot)
    if not isinstance(expected, Mapping):
        yield from ((history[-1], expected) for history in by_place.values())
        return
    unused = set(expected)
    for place, history in by_place.items():
        name = place if place in expected else place[0]
        if name not in expected:
            history[-1].fail(f"nothing is expected for this key and window, only {list(expected)}")
        unused.discard(name)
        yield history[-1], expected[name]
    if unused:
        raise BeamAssertException(f"there is no output for {sorted(unused, key=repr)}")


def recourse_at_most(additions: int, *, removals: int | None = None) -> Matcher:
    """No delta adds more than `additions` members, or removes more than `removals`.

    A member that is removed and added in one delta was updated, and counts as neither.
    """

    def match(deltas: Iterable[Any]) -> None:
        for delta, moment in moments(deltas, Delta):
            joined, left = churn(delta)
            if len(joined) > additions:
                moment.fail(f"adds {joined}, which is more than {additions}")
            if removals is not None and len(left) > removals:
                moment.fail(f"removes {left}, which is more than {removals}")

    return match


def size_at_most(k: int) -> Matcher:
    """The deltas or snapshots never give more than k members."""

    def match(records: Iterable[Any]) -> None:
        for _, moment in moments(records, Delta, Snapshot):
            if len(moment.members) > k:
                moment.fail(f"{len(moment.members)} members are more than {k}")

    return match


def caps_hold(caps: Mapping[Field, int]) -> Matcher:
    """The deltas or snapshots never give more members with one value of a field than its cap.

    The values come from the members' kept fields, so each capped field must be in `keep`.
    """
    if not caps:
        raise ValueError("caps_hold needs at least one cap, such as {'site': 2}")

    def match(records: Iterable[Any]) -> None:
        records = list(records)
        for name, most in zip(map(field_name, caps), caps.values(), strict=True):
            for moment, values in _kept_values(records, name):
                for group, size in Counter(map(as_text, values)).most_common(1):
                    if size > most:
                        moment.fail(
                            f"{size} members have {name} {group!r}, which is more than {most}"
                        )

    return match


def budget_holds(cost: Field, budget: float) -> Matcher:
    """The members' costs never add up to more than the budget. `cost` must be in `keep`."""

    def match(records: Iterable[Any]) -> None:
        for moment, costs in _kept_values(records, field_name(cost)):
            if (spent := math.fsum(map(as_number, costs))) > budget * (1 + _ROUNDING):
                moment.fail(f"the members cost {spent:.12g}, which is more than {budget:.12g}")

    return match


def _kept_values(records: Iterable[Any], name: str) -> Iterator[tuple[Moment, list[Any]]]:
    """Each moment of these deltas or snapshots, with its members' values of a kept field."""
    for history in histories(records, Delta, Snapshot).values():
        known: dict[str, Any] = {}
        for moment in history:
            known |= {member: kept.get(name) for member, kept in moment.record.kept.items()}
            members = sorted(moment.members)
            for member in members:
                if known.get(member) is None:
                    moment.fail(f"{member!r} has no kept field {name!r}; add that field to `keep`")
            yield moment, [known[member] for member in members]


def deltas_apply_in_order() -> Matcher:
    """No version is missing or repeated, and every delta fits the members before it."""

    def match(deltas: Iterable[Any]) -> None:
        start = Moment(Delta(None, None, 0, "", None, (), (), 0.0, 0), frozenset())
        for history in histories(deltas, Delta).values():
            for before, after in pairwise([start, *history]):
                assert isinstance(after.record, Delta)
                if problem := _misfit(before, after.record):
                    Moment(after.record, before.members).fail(problem)

    return match


def _misfit(before: Moment, delta: Delta) -> str | None:
    """Why the delta cannot come next after this moment, or None if it can."""
    version = before.record.version + delta.changed
    if delta.seq <= before.record.seq:
        return "another delta has the same seq" if delta.seq > 0 else "seq must count from 1"
    if delta.version != version:
        return f"the version is {delta.version}, but {version} comes next"
    return misfit(delta, before.members)


def final_solution_is(members: Collection[Any] | Mapping[Any, Collection[Any]]) -> Matcher:
    """The deltas or snapshots end with these ids, in any order.

    Give a mapping, by key or by (key, window), where the solutions differ.
    """

    def match(records: Iterable[Any]) -> None:
        for moment, ids in _finals(records, members):
            if isinstance(ids, str):
                raise TypeError(f"final_solution_is takes a list of ids, not the text {ids!r}")
            if (expected := set(map(str, ids))) != moment.members:
                missing, extra = expected - moment.members, moment.members - expected
                moment.fail(f"the final solution lacks {sorted(missing)} and has {sorted(extra)}")

    return match


def value_at_least(share: float, *, optimum: float | Mapping[Any, float] | None = None) -> Matcher:
    """The final value of the deltas or snapshots is at least this share of `optimum`.

    `best_value` finds the optimum of a small input. Give a mapping, by key or by (key, window),
    where the optima differ. Without one, every snapshot is held to its own `upper_bound`.
    """

    def match(records: Iterable[Any]) -> None:
        if optimum is None:
            what = "upper bound"
            pairs = [(at, snapshot.upper_bound) for snapshot, at in moments(records, Snapshot)]
        else:
            what, pairs = "optimum", list(_finals(records, optimum))
        for moment, best in pairs:
            if not (value := moment.record.value) >= (share - _ROUNDING) * best:
                moment.fail(f"the value {value:g} is below {share:g} of the {what} {best:g}")

    return match
