"""A stream as bytes: a head of size O(k), and a history that only grows between evictions.

The history is chunks of retained events and, once there has been an eviction, one chunk with what
is remembered of the others.
"""

from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from beam_csm.algorithms.base import Rows
from beam_csm.engine.eviction.evicted import EVICTED
from beam_csm.engine.pool import Pool
from beam_csm.engine.storage.generations import GENERATION
from beam_csm.events.arrivals import Arrivals
from beam_csm.events.columns import Integers
from beam_csm.events.wire import Format

HEAD = Format("state", b"CSMH", 3)
RETAINED = Format("state", b"CSMR", 3)

_CHUNK_BYTES = 2**20
_BYTES_AT_ONCE = 2**24  # Sealing makes copies, so a large pool is sealed in parts.


class Saved(NamedTuple):
    """What to store. If `replace`, this history takes the place of the stored one."""

    head: bytes
    history: list[bytes]
    replace: bool


class Head(NamedTuple):
    """The names of these fields are stored."""

    terms: dict[str, str]  # the fingerprint of the options
    labels: list[str | None]  # key and window
    counters: list[int]  # seq, version, spare rows, all rows, evicted events
    value: float
    algorithm: dict[str, Any]
    # Version 1 has neither of these.
    rules: Mapping[str, Any] = {}
    progress: Mapping[str, Any] = {}  # the clock, and what a living stream adds
    reference: Mapping[str, Any] | None = None  # if it follows, which is new in version 3

    def to_bytes(self) -> bytes:
        return HEAD.seal(self._asdict())

    @classmethod
    def from_content(cls, content: dict[str, Any]) -> Self:
        head = cls(**{**content, "value": float(content["value"])})
        if not all(isinstance(counter, int) and 0 <= counter < 2**62 for counter in head.counters):
            raise ValueError("a counter is out of range")
        if not all(isinstance(label, str | None) for label in head.labels):
            raise ValueError("the key or window is not text")
        return head


def row_checker(size: int) -> Rows:
    """Kernels trust their row numbers, so stored ones are checked."""

    def check(stored: Iterable[int]) -> list[int]:
        rows = list(stored)
        valid = not rows or (set(map(type, rows)) == {int} and 0 <= min(rows) <= max(rows) < size)
        if not valid or len(set(rows)) < len(rows):
            raise ValueError("it names events that it does not hold")
        return rows

    return check


def write_retained(pool: Pool, first_row: int) -> list[bytes]:
    """The rows from `first_row` on, in chunks that runners' limits on a value leave alone."""
    if first_row == len(pool):
        return []
    new, chunks = pool.since(first_row), []
    pending = _split(
        0, len(new), 1 + pool.footprint * len(new) // (len(pool) + 1) // _BYTES_AT_ONCE
    )
    while pending:
        start, stop = pending.pop()
        part = new if stop - start == len(new) else new.between(start, stop)
        chunk = retained_chunk(first_row + start, pool.seqs[first_row:][start:stop], part)
        if len(chunk) > _CHUNK_BYTES and len(part) > 1:
            pending += _split(start, stop, len(chunk) // _CHUNK_BYTES + 2)
        else:
            chunks.append(chunk)
    return chunks


def retained_chunk(first_row: int, seqs: Integers, arrivals: Arrivals) -> bytes:
    return RETAINED.seal([first_row, seqs.astype("<i8").tobytes(), arrivals.to_wire()])


def _split(start: int, stop: int, parts: int) -> list[tuple[int, int]]:
    edges = (start + (stop - start) * part // parts for part in range(parts + 1))
    return [(first, end) for first, end in pairwise(edges) if first < end]


def retained_ids(chunks: Iterable[bytes]) -> list[str]:
    """The ids in a history, and perhaps some that it once had. It is far quicker than a load."""
    ids: list[str] = []
    for chunk in chunks:
        if chunk.startswith(GENERATION.tag):
            with GENERATION.opened(chunk) as (_, inner):
                ids += retained_ids([inner])
        elif chunk.startswith(RETAINED.tag):
            with RETAINED.opened(chunk) as (_, _, wire):
                ids += wire[0]
    return ids


def retained_events(chunks: Iterable[bytes], rows: int) -> tuple[Arrivals, Integers]:
    """Returns the rows and their seqs. The chunks may come in any order."""
    parts = []
    for chunk in (chunk for chunk in chunks if not chunk.startswith(EVICTED.tag)):
        with RETAINED.opened(chunk) as (first_row, seqs, wire):
            parts.append((int(first_row), np.frombuffer(seqs, "<i8"), Arrivals.from_wire(wire)))
    parts.sort(key=lambda part: part[0])
    ends = np.cumsum([0, *(len(arrivals) for _, _, arrivals in parts)]).tolist()
    if ends != [*(first_row for first_row, _, _ in parts), rows]:
        raise ValueError("some of its retained events are missing or doubled")
    if not parts:
        return Arrivals([], none := np.empty(0, np.int64), ()), none
    arrivals = Arrivals.concat([part[2] for part in parts])
    return arrivals, np.concatenate([part[1] for part in parts]).astype(np.int64)
