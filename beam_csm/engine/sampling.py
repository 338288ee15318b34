"""A sample of one selection's events, for an oracle that needs typical ones.

It is the events with the lowest hashes of seed and id, in order of hash. So it depends on the
events and the seed, and not on their order, their batches or the format of the files.
"""

from typing import Any

import numpy as np
import xxhash

from beam_csm.events import columns
from beam_csm.events.arrivals import Arrivals
from beam_csm.events.columns import Column, Features, Integers

SAMPLE_SIZE = 512
# Facility location can use no more members than it has points, and holds a value for each pair of
# a point and a retained event.
_SAMPLE_PER_MEMBER, _RETAINED_PER_MEMBER, _MOST_PAIRS = 8, 10, 2**26


def sample_size(k: int, events: int = 2**62) -> int:
    """How many of so many events a sample may have."""
    affordable = _MOST_PAIRS // max(1, min(events, _RETAINED_PER_MEMBER * k))
    return max(SAMPLE_SIZE, min(_SAMPLE_PER_MEMBER * k, affordable))


class Sampler:
    """Draws `SAMPLE_SIZE` events, or more for a large k.

    Attributes:
        drawn: the sample, and then as many more events as make it up to `in_reserve`.
        count: how many events it has been offered.
    """

    def __init__(self, seed: int, k: int, in_reserve: int = 0) -> None:
        self._salt = xxhash.xxh3_64_intdigest(str(seed).encode())
        self._k, self._most = k, max(SAMPLE_SIZE, _SAMPLE_PER_MEMBER * k, in_reserve)
        self.drawn: Features = ()
        self._lowest, self.count = np.empty(0, np.int64), 0

    def add(self, arrivals: Arrivals) -> None:
        if not arrivals:
            return
        salt, lowest = self._salt, self._lowest
        names = (
            name.encode() or b"".join(columns.row_bytes(arrivals.features, row))
            for row, name in enumerate(arrivals.ids)
        )
        hashes = np.fromiter((xxhash.xxh3_64_intdigest(name, salt) >> 1 for name in names), "i8")
        rows = np.flatnonzero(hashes <= (lowest[-1] if len(lowest) == self._most else hashes.max()))
        self._offer(columns.take(arrivals.features, rows), hashes[rows], len(arrivals))

    def _offer(self, features: Features, hashes: Integers, count: int) -> None:
        if len(hashes):
            drawn = columns.concat([self.drawn, features]) if self.drawn else features
            self.drawn, self._lowest = _lowest(drawn, np.append(self._lowest, hashes), self._most)
        self.count += count

    def to_wire(self) -> list[Any]:
        return [[column.to_wire() for column in self.drawn], self._lowest.tolist(), self.count]

    def absorb(self, wire: list[Any]) -> None:
        """Adds the events of another sampler with the same options, from its `to_wire`."""
        self._offer(tuple(map(Column.from_wire, wire[0])), np.array(wire[1], np.int64), wire[2])

    def draw(self) -> Features:
        return columns.between(self.drawn, 0, self.size)

    def warning(self) -> str | None:
        """Says so if memory has kept the sample too small for k."""
        if self.size >= min(2 * self._k, self.count):
            return None
        return (
            f"a sample of {self.size:,} events fits in memory, which says little about the best "
            f"{self._k:,}; give the oracle a reference, or split the events with key"
        )

    @property
    def size(self) -> int:
        return sample_size(self._k, self.count)


def _lowest(features: Features, hashes: Integers, size: int) -> tuple[Features, Integers]:
    distinct, rows, counts = (part[:size] for part in np.unique(hashes, True, False, True))
    for place in np.flatnonzero(counts > 1).tolist():
        # One id can come with different features. Which of them stays must not depend on order.
        twins = np.flatnonzero(hashes == distinct[place]).tolist()
        rows[place] = min(twins, key=lambda row: columns.row_bytes(features, row))
    return columns.take(features, rows), distinct
