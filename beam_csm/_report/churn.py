"""Churn by the clock: how many members joined in each hour, and how long members stayed."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, TypeAlias

from beam_csm.events.extraction.times import as_micros, format_time
from beam_csm.records import Delta

Change: TypeAlias = tuple[int, int, Sequence[str], Sequence[str]]
"""A delta's version, its time in microseconds, and the ids that it adds and removes."""

_HOUR_MICROS = 3600 * 10**6
_STAY_BITS = 11  # Stays are cut to this many leading bits, so that few distinct ones are counted.
_UNITS = (("days", 86400), ("hours", 3600), ("minutes", 60))


class Figure(NamedTuple):
    """A figure as the page and the terminal show it."""

    label: str
    value: str
    remark: str


class Churn:
    """Counts the deltas of any number of selections. They may come in any order.

    A stay is measured at once if its two ends are in one run of consecutive versions, as they
    nearly always are. The other ends are kept, and paired when the figures are asked for.
    """

    def __init__(self) -> None:
        self._joined_by_hour, self._stays = Counter[int](), Counter[int]()
        # For each selection, its run's last version and when each member joined in that run.
        self._runs: dict[Hashable, tuple[int, dict[str, int]]] = {}
        # A selection, a version, whether these members joined or left, and when each did.
        self._ends: list[tuple[Hashable, int, bool, dict[str, int]]] = []

    def add_delta(self, delta: Delta) -> None:
        if delta.event_time is not None:
            change = delta.version, as_micros(delta.event_time), delta.added, delta.removed
            self.add((delta.key, delta.window), [change])

    def add(self, selection: Hashable, changes: Iterable[Change]) -> None:
        last, since = self._runs.get(selection) or (-1, {})
        joined_by_hour = self._joined_by_hour
        for version, micros, added, removed in changes:
            if version == last or not (added or removed):
                continue
            if since and version != last + 1:
                self._ends.append((selection, last, True, since))
                since = {}
            last = version
            for member in removed:
                if member in added:  # An update does not end a stay.
                    continue
                if member in since:
                    self._stays[_leading_bits(micros - since.pop(member))] += 1
                else:
                    self._ends.append((selection, version, False, {member: micros}))
            for member in added:
                if member not in removed:
                    since[member] = micros
                    joined_by_hour[micros // _HOUR_MICROS] += 1
        self._runs[selection] = last, since

    def to_wire(self) -> list[Any]:
        return [[*self._joined_by_hour.items()], [*self._stays.items()], self._loose_ends()]

    def add_wire(self, wire: Sequence[Any]) -> None:
        """Adds all that another has counted."""
        joined_by_hour, stays, ends = wire
        self._joined_by_hour.update(dict(joined_by_hour))
        self._stays.update(dict(stays))
        self._ends += ends

    def figures(self) -> list[Figure]:
        """The busiest hour and day in UTC, and the median stay, as far as they are known."""
        figures, joined_by_day = [], Counter[int]()
        for hour, joined in self._joined_by_hour.items():
            joined_by_day[hour - hour % 24] += joined
        if self._joined_by_hour:
            most, start = _busiest(self._joined_by_hour)
            figures.append(Figure("Busiest hour", most, f"from {start} UTC"))
        if len(joined_by_day) > 1:
            most, start = _busiest(joined_by_day)
            figures.append(Figure("Busiest day", most, f"on {start[:10]}"))
        if stays := sorted(self._all_stays().items()):
            ranks = [*accumulate(times for _, times in stays)]
            median, _ = stays[bisect_left(ranks, ranks[-1] / 2)]
            remark = f"of the {ranks[-1]:,} that came and left"
            figures.append(Figure("Median stay", _rough_duration(median / 1e6), remark))
        return figures

    def _loose_ends(self) -> list[tuple[Hashable, int, bool, dict[str, int]]]:
        runs = self._runs.items()
        return self._ends + [(selection, last, True, since) for selection, (last, since) in runs]

    def _all_stays(self) -> Counter[int]:
        ends, stays = self._loose_ends(), self._stays.copy()
        unpaired = {selection for selection, _, joins, _ in ends if not joins}
        by_member: dict[Hashable, set[tuple[int, bool, int]]] = {}
        for selection, version, joins, times in ends:
            for member, micros in times.items() if selection in unpaired else ():
                by_member.setdefault((selection, member), set()).add((version, joins, micros))
        for own_ends in by_member.values():
            for (_, joins, start), (_, rejoins, stop) in pairwise(sorted(own_ends)):
                if joins and not rejoins:
                    stays[_leading_bits(stop - start)] += 1
        return stays


def _leading_bits(micros: int) -> int:
    """A stay that a late event ended can look negative, and counts as 0."""
    cut = max(micros.bit_length() - _STAY_BITS, 0)
    return max(micros, 0) >> cut << cut


def _busiest(joined_by_hour: Counter[int]) -> tuple[str, str]:
    """The highest count, and the earliest hour that has it."""
    hour = max(sorted(joined_by_hour), key=joined_by_hour.__getitem__)
    start = str(format_time(hour * _HOUR_MICROS))
    return f"{joined_by_hour[hour]:,} added", start[:16].replace("T", " ")


def _rough_duration(seconds: float) -> str:
    unit, size = next((each for each in _UNITS if seconds >= 1.5 * each[1]), ("seconds", 1))
    amount = float(f"{seconds / size:.2g}")
    return "1 second" if amount == 1 else f"{amount:,g} {unit}"
