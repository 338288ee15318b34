"""Events as columns, and the bytes in which they cross the shuffle and wait in state."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, starmap
from typing import Any, NamedTuple, Self, TypeAlias

import msgpack
import numpy as np
from numpy.typing import NDArray

from beam_csm.engine.storage.validation import check_types
from beam_csm.events.arrivals import Arrivals
from beam_csm.events.columns import Integers, Mask, offsets_of
from beam_csm.events.extraction.times import format_time
from beam_csm.events.values.serialization import to_json
from beam_csm.events.wire import Format
from beam_csm.records import Rejected
from beam_csm.transforms.shuffle import compression
from beam_csm.transforms.shuffle.address import Address

FORMAT = Format("parcel of buffered events", b"CSMp", 3)
MILLIS, RANK, POSITION, LINE = range(4)
NO_LINE = -1

SortKey: TypeAlias = tuple[int, int, int, int, str]
"""An event's millisecond, time in microseconds, rank, position and id."""
Names: TypeAlias = NDArray[np.object_]
"""A file name or key for each event. Equal names mostly share one object, which saves time."""

_COMPRESS_FROM_BYTES = 512


@dataclass(slots=True)
class Parcel:
    """Arrivals, with where each belongs in the order and where it came from.

    Attributes:
        places: a matrix with a column for each event. Row MILLIS is the time that the watermark
            is compared with. RANK and POSITION break ties in time, and LINE is for error messages.
        files: each event's source.
        keys: each event's key, if the parcel is for a group of keys. It is None for a delete or ban
            that is meant for every key.
    """

    arrivals: Arrivals
    places: Integers
    files: Names
    keys: Names | None = None

    def __len__(self) -> int:
        return len(self.files)

    @property
    def millis(self) -> Integers:
        """The time of each event, as the watermark is compared with it."""
        return self.places[MILLIS]  # type: ignore[no-any-return]

    @property
    def is_keyless(self) -> Mask:
        """Which events are meant for every key."""
        return np.zeros(len(self), np.bool_) if self.keys is None else np.equal(self.keys, None)  # type: ignore[call-overload]

    def sort_key(self, row: int) -> SortKey:
        millis, rank, position, _ = self.places[:, row].tolist()
        return millis, int(self.arrivals.times[row]), rank, position, self.arrivals.ids[row]

    def between(self, start: int, stop: int) -> "Parcel":
        if start == 0 and stop >= len(self):
            return self
        return self._at(slice(start, stop), self.arrivals.between(start, stop))

    def take(self, rows: Integers) -> "Parcel":
        if len(rows) == len(self) and (rows[1:] > rows[:-1]).all():
            return self  # Most inputs are in order already.
        return self._at(rows, self.arrivals.take(rows))

    def _at(self, rows: slice | Integers, arrivals: Arrivals) -> "Parcel":
        keys = None if self.keys is None else self.keys[rows]
        return Parcel(arrivals, self.places[:, rows], self.files[rows], keys)

    @staticmethod
    def concat(parts: Sequence["Parcel"]) -> "Parcel":
        if len(parts) == 1:
            return parts[0]
        keys = [part.keys for part in parts if part.keys is not None]
        return Parcel(
            Arrivals.concat([part.arrivals for part in parts]),
            np.concatenate([part.places for part in parts], axis=1),
            np.concatenate([part.files for part in parts]),
            np.concatenate(keys) if keys else None,
        )

    def by_key(self, only_key: str | None) -> Iterator[tuple[str | None, "Parcel"]]:
        """Yields each key with its events, in their order. Without `keys`, all have `only_key`."""
        keys, edges, events = self.sorted_by_key(only_key)
        if len(keys) == 1:
            yield keys[0], self
            return
        unlabelled = Parcel(events.arrivals, events.places, events.files)
        yield from zip(keys, starmap(unlabelled.between, pairwise(edges.tolist())), strict=True)

    def sorted_by_key(
        self, only_key: str | None = None
    ) -> tuple[list[str | None], Integers, "Parcel"]:
        """Returns the keys, the edges between their events, and those events key after key."""
        keys, numbers = ([only_key], None) if self.keys is None else _numbered(self.keys)
        if numbers is None:
            return keys, np.array([0, len(self)]), self
        places = np.array(numbers)
        return keys, offsets_of(np.bincount(places)), self.take(places.argsort(kind="stable"))

    def reject_all(self, reason: str, address: Address) -> Iterator[Rejected]:
        rows = np.flatnonzero(~self.is_keyless | address.is_first_group).tolist()
        return (self.reject(row, reason, address) for row in rows)

    def reject(self, row: int, reason: str, address: Address) -> Rejected:
        """The raw event stayed behind at the oracle, so the record holds what identifies it."""
        arrivals = self.arrivals
        record = to_json(
            {
                "id": arrivals.ids[row],
                "key": address.key if self.keys is None else self.keys[row],
                "window": address.window,
                "time": format_time(arrivals.times[row]),
            }
        )
        if arrivals.kept is not None:
            record = f'{record[:-1]},"kept":{arrivals.kept[row]}}}'
        line = int(self.places[LINE, row])
        return Rejected(record, reason, self.files[row], None if line == NO_LINE else line)

    def seal(self, is_stored: bool = True) -> bytes:
        """Returns the parcel as bytes.

        Args:
            is_stored: whether it may wait in a stream's state, whose format has zlib. A parcel that
                only crosses a shuffle has Zstandard, which is several times as quick.
        """
        # Neighbours differ little, so differences compress well. Overflow wraps, and wraps back.
        steps = self.places.astype("<i8")
        steps[:, 1:] -= self.places[:, :-1]
        labels = [*_numbered(self.files), *(() if self.keys is None else _numbered(self.keys))]
        body = msgpack.packb([self.arrivals.to_wire(), steps.tobytes(), *labels])
        raw_size = len(body)
        compressed = raw_size >= _COMPRESS_FROM_BYTES
        if compressed := compressed and not compression.is_mostly_noise(
            self.arrivals.features, raw_size
        ):
            body = zlib.compress(body, 1) if is_stored else compression.compress(body)
        last_millis = int(self.places[MILLIS, -1])
        return FORMAT.seal([self.sort_key(0), last_millis, len(self), raw_size, compressed, body])


class Sealed(NamedTuple):
    """A parcel as bytes, with the summary that can be read without decoding its events.

    Attributes:
        first: the sort key of its first event, by which sealed parcels themselves sort.
        size: the number of its events.
        raw_size: the number of its bytes before compression.
    """

    first: SortKey
    last_millis: int
    size: int
    raw_size: int
    data: bytes

    @classmethod
    def of(cls, data: bytes) -> Self:
        with FORMAT.opened(data) as (first, last_millis, size, raw_size, _, _):
            check_types([*first, last_millis, size, raw_size], *[int] * 4, str, *[int] * 3)
            return cls(tuple(first), last_millis, size, raw_size, data)

    @property
    def first_millis(self) -> int:
        return self.first[0]

    def open(self) -> Parcel:
        with FORMAT.opened(self.data) as (*_, compressed, body):
            if compressed and compression.is_compressed(body):
                body = compression.decompress(body)
            elif compressed:
                body = zlib.decompressobj().decompress(body, max(self.raw_size, 1))
            parcel = _from_wire(*msgpack.unpackb(body))
            ends = parcel.sort_key(0), parcel.millis.item(-1), len(parcel)
            if ends != (self.first, self.last_millis, self.size):
                raise ValueError("its summary does not match its events")
            return parcel


def named(count: int, names: Sequence[str | None], numbers: Any = None) -> Names:
    """Returns the name of each of `count` events, from what `_numbered` gives."""
    if not set(map(type, names)) <= {str, type(None)}:
        raise ValueError("a source or key is not text")
    distinct = np.array(names, np.object_)
    labels = distinct.repeat(count) if numbers is None else distinct.take(numbers)
    if labels.shape != (count,):
        raise ValueError("its sources or keys do not match its events")
    return labels


def _numbered(names: Names) -> tuple[list[str | None], list[int] | None]:
    """Returns the distinct names, and each event's index among them unless there is only one."""
    labels = names.tolist()
    if labels[0] == labels[-1] and labels.count(labels[0]) == len(labels):
        return labels[:1], None
    numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
    return list(numbers), list(map(numbers.__getitem__, labels))


def _from_wire(wire: Any, steps: bytes, files: Any, sources: Any, *keys: Any) -> Parcel:
    arrivals = Arrivals.from_wire(wire)
    count = len(arrivals)
    places = np.frombuffer(steps, "<i8").reshape(4, count).cumsum(axis=1)
    labelled = named(count, *keys) if keys else None
    return Parcel(arrivals, places, named(count, files, sources), labelled)
