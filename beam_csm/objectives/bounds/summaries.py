"""An objective's summary of evicted events is one flat array. These pack several arrays into it."""

import numpy as np
from numpy.typing import ArrayLike

from beam_csm.events.columns import Floats


def joined(*parts: ArrayLike) -> Floats:
    """Packs the parts into one array: first their lengths, and then their numbers."""
    flat = [np.asarray(part, np.float64).ravel() for part in parts]
    return np.concatenate([np.array([len(part) for part in flat], np.float64), *flat])


def parts_of(summary: Floats, count: int) -> list[Floats]:
    """Undoes `joined`, and returns flat parts. An empty summary has empty parts."""
    if not len(summary):
        return [summary] * count
    lengths = summary[:count]
    if len(lengths) < count or lengths.min() < 0 or lengths.sum() != len(summary) - count:
        raise ValueError("the outline of evicted events does not fit the oracle")
    return np.split(summary[count:], lengths[:-1].cumsum().astype(np.int64))


def is_due(evictions: int) -> bool:
    """Whether this is the 1st, 2nd, 4th, 8th … eviction, at which costly updates are made.

    Those updates thus take an ever smaller share of the time.
    """
    return evictions & (evictions - 1) == 0
