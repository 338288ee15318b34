"""Events as columns, and the bytes in which they cross the shuffle and wait in state."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple, Self, TypeAlias

import msgpack
import numpy as np
from numpy.typing import NDArray

from beam_csm.engine.storage.validation import check_types
from beam_csm.events.arrivals import Arrivals
from beam_csm.events.columns import Integers
from beam_csm.events.extraction.times import format_time
from beam_csm.events.values.serialization import to_json
from beam_csm.events.wire import Format
from beam_csm.records import Rejected
from beam_csm.transforms.shuffle.address import Address

FORMAT = Format("parcel of buffered events", b"CSMp", 2)
CLOCK, RANK, POSITION, LINE = range(4)
NO_LINE = -1

SortKey: TypeAlias = tuple[int, int, int, int, str]
"""Clock, time, rank, position and id."""
Names: TypeAlias = NDArray[np.object_]
"""One for each event. Equal names are mostly one object, which is quick to move and to number."""

_COMPRESS_FROM_BYTES = 512


@dataclass(slots=True)
class Parcel:
    """Arrivals, with where each belongs in the order and where it came from.

    Attributes:
        places: four rows, a column an event. CLOCK is the millisecond that the watermark is
            compared with. RANK and POSITION break ties in time. LINE is for messages.
        files: each event's source.
        keys: each event's key, if the parcel is for a group of keys.
    """

    arrivals: Arrivals
    places: Integers
    files: Names
    keys: Names | None = None

    def __len__(self) -> int:
        return len(self.files)

    @property
    def clocks(self) -> Integers:
        return self.places[CLOCK]  # type: ignore[no-any-return]

    def sort_key(self, row: int) -> SortKey:
        clock, rank, position, _ = self.places[:, row].tolist()
        return clock, int(self.arrivals.times[row]), rank, position, self.arrivals.ids[row]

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
        """Each key's events, in the order that they have here. A parcel without keys has one."""
        names, numbers = ([only_key], None) if self.keys is None else _numbered(self.keys)
        if numbers is None:
            yield names[0], self
            return
        places = np.array(numbers)
        rest = Parcel(self.arrivals, self.places, self.files).take(places.argsort(kind="stable"))
        edges = pairwise([0, *np.bincount(places).cumsum().tolist()])
        yield from zip(names, (rest.between(*each) for each in edges), strict=True)

    def reject_all(self, reason: str, address: Address) -> Iterator[Rejected]:
        return (self.reject(row, reason, address) for row in range(len(self)))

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

    def seal(self) -> bytes:
        # Neighbours differ little, so differences compress well. Overflow wraps, and wraps back.
        steps = self.places.astype("<i8")
        steps[:, 1:] -= self.places[:, :-1]
        labels = [*_numbered(self.files), *(() if self.keys is None else _numbered(self.keys))]
        body = msgpack.packb([self.arrivals.to_wire(), steps.tobytes(), *labels])
        raw_size = len(body)
        if compressed := raw_size >= _COMPRESS_FROM_BYTES:
            body = zlib.compress(body, 1)
        last_clock = int(self.places[CLOCK, -1])
        return FORMAT.seal([self.sort_key(0), last_clock, len(self), raw_size, compressed, body])


class Sealed(NamedTuple):
    """A parcel's bytes, and what can be known without decoding its events."""

    first: SortKey
    last_clock: int
    size: int
    raw_size: int
    data: bytes

    @classmethod
    def of(cls, data: bytes) -> Self:
        with FORMAT.opened(data) as (first, last_clock, size, raw_size, _, _):
            check_types([*first, last_clock, size, raw_size], *[int] * 4, str, *[int] * 3)
            return cls(tuple(first), last_clock, size, raw_size, data)

    @property
    def first_clock(self) -> int:
        return self.first[0]

    def open(self) -> Parcel:
        with FORMAT.opened(self.data) as (*_, compressed, body):
            if compressed:
                body = zlib.decompressobj().decompress(body, max(self.raw_size, 1))
            parcel = _from_wire(*msgpack.unpackb(body))
            ends = parcel.sort_key(0), parcel.clocks.item(-1), len(parcel)
            if ends != (self.first, self.last_clock, self.size):
                raise ValueError("its summary does not match its events")
            return parcel


def named(count: int, names: Sequence[str | None], numbers: Any = None) -> Names:
    """Undoes `_numbered`."""
    if not set(map(type, names)) <= {str, type(None)}:
        raise ValueError("a source or key is not text")
    distinct = np.array(names, np.object_)
    labels = distinct.repeat(count) if numbers is None else distinct.take(numbers)
    if labels.shape != (count,):
        raise ValueError("its sources or keys do not match its events")
    return labels


def _numbered(names: Names) -> tuple[list[str | None], list[int] | None]:
    """The distinct names, and each event's place among them unless there is only one."""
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
