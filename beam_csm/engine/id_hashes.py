"""Ids as 64-bit hashes, so that a whole chunk of them can be looked up at once."""

from collections.abc import Iterable

import numpy as np
import xxhash

from beam_csm.events.columns import Integers, Mask
from beam_csm.jit.arrays import take
from beam_csm.jit.hash_table import numbered_alike
from beam_csm.jit.kernels import kernel


def hashes_of(ids: Iterable[str]) -> Integers:
    """They are part of the state format."""
    unsigned = np.fromiter(map(xxhash.xxh3_64_intdigest, map(str.encode, ids)), np.uint64)
    return (unsigned - np.uint64(2**63)).view(np.int64)


@kernel
def shared_hashes(wanted: Integers, hashes: Integers, among: Mask) -> tuple[Integers, Mask]:
    """The rows that have a wanted hash, and which wanted ones have a row or come twice."""
    numbers, of_rows = numbered_alike(wanted, hashes)
    rows, count, uses = np.empty(len(among), np.int64), 0, np.zeros(len(wanted), np.int64)
    for number in numbers:
        uses[number] += 1
    for row in range(len(among)):
        if among[row] and of_rows[row] >= 0:
            uses[of_rows[row]] += 1
            rows[count], count = row, count + 1
    return rows[:count], take(uses, numbers) > 1
