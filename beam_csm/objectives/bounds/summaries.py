"""Several arrays as the one flat outline that an objective keeps of evicted events."""

import numpy as np
from numpy.typing import ArrayLike

from beam_csm.events.columns import Floats


def joined(*parts: ArrayLike) -> Floats:
    """The parts' lengths, and then the parts."""
    flat = [np.asarray(part, np.float64).ravel() for part in parts]
    return np.concatenate([np.array([len(part) for part in flat], np.float64), *flat])


def parts_of(outline: Floats, count: int) -> list[Floats]:
    """Undoes `joined`. An empty outline has empty parts."""
    if not len(outline):
        return [outline] * count
    lengths = outline[:count]
    if len(lengths) < count or lengths.min() < 0 or lengths.sum() != len(outline) - count:
        raise ValueError("the outline of evicted events does not fit the oracle")
    return np.split(outline[count:], lengths[:-1].cumsum().astype(np.int64))


def is_due(evictions: int) -> bool:
    """At the 1st, 2nd, 4th … eviction, so that costly work is an ever smaller share of all."""
    return evictions & (evictions - 1) == 0
