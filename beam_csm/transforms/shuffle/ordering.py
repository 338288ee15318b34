"""The one order in which events are taken, whatever order Beam delivers them in.

Events are sorted by millisecond, time, rank of their source and position in it. Ties are broken by
id, features and kept fields, which makes the order total.
"""

import bisect
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from beam_csm.events.columns import Integers, row_bytes
from beam_csm.transforms.shuffle.parcels import MILLIS, POSITION, RANK, Parcel, Sealed

SLICE_BYTES = 2**20
"""A merge decodes about this many bytes of parcels at a time."""
SHARED_SLICE_BYTES = 2**24
"""A key group gets larger slices, since each key in a slice costs a call of the engine."""

_LOW_BITS = 62
_TEXT_RANK = 2**62


def id_places(values: Sequence[Any]) -> tuple[list[int], list[int]]:
    """Returns ranks and positions that put integer ids in numerical order, ahead of other ids."""
    ranks, positions = [_TEXT_RANK] * len(values), [0] * len(values)
    if set(map(type, values)) <= {str, type(None)}:
        return ranks, positions
    for index, value in enumerate(values):
        if _is_whole(value):
            high, positions[index] = divmod(int(value), 2**_LOW_BITS)
            ranks[index] = min(max(high, -_TEXT_RANK), _TEXT_RANK - 1)
    return ranks, positions


def _is_whole(value: Any) -> bool:
    if isinstance(value, float):
        return value.is_integer()
    return isinstance(value, int | np.integer) and not isinstance(value, np.timedelta64)


def sorted_rows(parcel: Parcel, groups: Integers | None = None) -> Integers:
    """Returns the parcel's row numbers in order. With `groups`, it sorts by those first."""
    arrivals, places = parcel.arrivals, parcel.places
    columns = [places[POSITION], places[RANK], arrivals.times, places[MILLIS]]
    if groups is not None:
        columns.append(groups)
    rows = np.lexsort(columns)
    tied = np.ones(len(rows) - 1, np.bool_)
    for column in columns:
        ordered = column[rows]
        tied &= ordered[1:] == ordered[:-1]
        if not tied.any():
            return rows
    edges = np.flatnonzero(np.diff(tied, prepend=False, append=False)).tolist()
    for start, last in zip(edges[::2], edges[1::2], strict=True):
        rows[start : last + 1] = _break_ties(parcel, rows[start : last + 1].tolist())
    return rows


def _break_ties(parcel: Parcel, rows: list[int]) -> list[int]:
    ids, features, kept = parcel.arrivals.ids, parcel.arrivals.features, parcel.arrivals.kept
    if len(set(map(ids.__getitem__, rows))) == len(rows):
        return sorted(rows, key=ids.__getitem__)
    return sorted(rows, key=lambda row: (ids[row], row_bytes(features, row), kept and kept[row]))


def merge(parcels: list[Sealed], shared: bool = False) -> Iterator[Parcel]:
    """Yields the events of sorted parcels in order, a slice at a time, and empties the list.

    A parcel is decoded only when the merge reaches its first event. `shared` says that the parcels
    are those of a key group.
    """
    parcels.sort(reverse=True)
    carried: list[Parcel] = []
    slice_bytes = SHARED_SLICE_BYTES if shared else SLICE_BYTES
    while parcels:
        # Decoding as many events as were carried over keeps the total cost near that of one sort.
        events_due, bytes_due = sum(map(len, carried)), slice_bytes
        parts = carried
        while parcels and (events_due > 0 or bytes_due > 0):
            sealed = parcels.pop()
            parts.append(sealed.open())
            events_due, bytes_due = events_due - sealed.size, bytes_due - sealed.raw_size
        pool = Parcel.concat(parts)
        if len(parts) > 1:
            pool = pool.take(sorted_rows(pool))
        ready = size = len(pool)
        if parcels:
            ready = bisect.bisect_left(range(size), parcels[-1].first, key=pool.sort_key)
        carried = [pool.between(ready, size)] if ready < size else []
        if ready:
            yield pool.between(0, ready)
