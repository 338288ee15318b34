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
    size = 64
    while size < 16 * len(wanted):
        size *= 2
    table, is_shared = np.full(size, -1, np.int32), np.zeros(len(wanted), np.bool_)
    for index in range(len(wanted)):
        slot = _slot_of(wanted[index], wanted, table)
        if table[slot] >= 0:
            is_shared[index] = is_shared[table[slot]] = True
        table[slot] = index
    rows, count = np.empty(len(among), np.int64), 0
    for row in range(len(among)):
        index = table[_slot_of(hashes[row], wanted, table)]
        if index >= 0 and among[row]:
            is_shared[index], rows[count], count = True, row, count + 1
    return rows[:count], is_shared


@kernel
def _slot_of(value: int, wanted: Integers, table: NDArray[np.int32]) -> int:
    """The slot of an open-addressed table that has this hash's index, or else a free one."""
    slot = value & (len(table) - 1)
    while table[slot] >= 0 and wanted[table[slot]] != value:
        slot = (slot + 1) & (len(table) - 1)
    return slot
