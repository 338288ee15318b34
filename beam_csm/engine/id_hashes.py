"""Ids as 64-bit hashes, so that a whole chunk of them can be looked up at once."""

from collections.abc import Iterable

import numpy as np
import xxhash
from numpy.typing import NDArray

from beam_csm.events.columns import Integers, Mask
from beam_csm.jit.kernels import kernel


def hashes_of(ids: Iterable[str]) -> Integers:
    """They are part of the state format."""
    unsigned = np.fromiter(map(xxhash.xxh3_64_intdigest, map(str.encode, ids)), np.uint64)
    return (unsigned - np.uint64(2**63)).view(np.int64)


@kernel
def shared_hashes(wanted: Integers, hashes: Integers, among: Mask) -> tuple[Integers, Mask]:
    """The rows that have a wanted hash, and which wanted ones have a row or come twice."""
    firsts, places = places_of(wanted, wanted), places_of(hashes, wanted)
    rows, count, is_shared = np.empty(len(among), np.int64), 0, np.zeros(len(wanted), np.bool_)
    for row in range(len(among)):
        if among[row] and places[row] >= 0:
            rows[count], is_shared[places[row]], count = row, True, count + 1
    for index in range(len(wanted)):
        if firsts[index] != index:
            is_shared[index] = is_shared[firsts[index]] = True
    return rows[:count], is_shared


@kernel
def places_of(values: Integers, known: Integers) -> Integers:
    """The first place of each value among the known ones, or −1. It uses open addressing."""
    size = 64
    while size < 16 * len(known):
        size *= 2
    table, places = np.full(size, -1, np.int32), np.empty(len(values), np.int64)
    for place in range(len(known) - 1, -1, -1):
        table[_slot_of(known[place], known, table)] = place
    for index in range(len(values)):
        places[index] = table[_slot_of(values[index], known, table)]
    return places


@kernel
def _slot_of(value: int, known: Integers, table: NDArray[np.int32]) -> int:
    """The slot that has this value's place, or else a free one."""
    slot = value & (len(table) - 1)
    while table[slot] >= 0 and known[table[slot]] != value:
        slot = (slot + 1) & (len(table) - 1)
    return slot
