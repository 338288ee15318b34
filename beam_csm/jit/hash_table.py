"""An open-addressed table that numbers 64-bit values.

`table` has a number or −1 in each place, and its length is a power of two. `known` has the value of
each number.
"""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from beam_csm.jit.kernels import kernel

_Hashes: TypeAlias = NDArray[np.uint64]
_Integers: TypeAlias = NDArray[np.int64]


@kernel
def _place(item: np.uint64, table: _Integers, known: _Hashes) -> np.int64:
    """Finds an item's place, or the free one for it. The table is at least half empty."""
    mask = len(table) - 1
    place = np.int64((item * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(32)) & mask
    while table[place] >= 0 and known[table[place]] != item:
        place = (place + 1) & mask
    return place


@kernel
def look_up(hashes: _Hashes, table: _Integers, known: _Hashes) -> _Integers:
    numbers = np.empty(len(hashes), np.int64)
    for entry in range(len(hashes)):
        numbers[entry] = table[_place(hashes[entry], table, known)]
    return numbers


@kernel
def intern(hashes: _Hashes, table: _Integers, known: _Hashes, count: int) -> tuple[_Integers, int]:
    """Numbers the hashes, new ones from `count` on."""
    numbers = np.empty(len(hashes), np.int64)
    for entry in range(len(hashes)):
        item = hashes[entry]
        place = _place(item, table, known)
        if table[place] < 0:
            table[place] = count
            known[count] = item
            count += 1
        numbers[entry] = table[place]
    return numbers, count


@kernel
def numbered_alike(first: _Integers, second: _Integers) -> tuple[_Integers, _Integers]:
    """Numbers the first values in order of appearance. The second get those numbers, or −1."""
    size = 64
    while size < 8 * len(first):  # Most look-ups fail, which is quick in a sparse table.
        size *= 2
    table, known = np.full(size, -1, np.int64), np.empty(len(first), np.uint64)
    numbers, _ = intern(first.view(np.uint64), table, known, 0)
    return numbers, look_up(second.view(np.uint64), table, known)
