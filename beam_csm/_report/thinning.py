"""Cuts a long series down to what a screen can show, without hiding a peak."""

import heapq
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from beam_csm._report.timeline import Step, Tenure, Timeline
from beam_csm.records import Snapshot

MOST_STEPS = 3000
MOST_BOUNDS = 200
MOST_TENURES = 1500


class Bound(NamedTuple):
    """The optimum is at most `bound` at arrival `seq`. If it only grows, also at earlier ones."""

    seq: int
    bound: float


def _buckets(seqs: Sequence[int], count: int) -> list[range]:
    """Cuts the indexes into at most `count` ranges, each narrow on a linear and on a log axis."""
    last = max(seqs[-1], 1)
    linear = np.linspace(0, last, count * 2 // 3)
    edges = np.concatenate([linear, np.geomspace(1, last, count // 3)])
    cuts = sorted({0, *np.searchsorted(seqs, edges, side="right").tolist(), len(seqs)})
    return [range(start, stop) for start, stop in itertools.pairwise(cuts)]


def thin_steps(steps: Sequence[Step]) -> list[Step]:
    """Keeps of each bucket the last step, the lowest and highest value, and the largest changes."""
    if len(steps) <= MOST_STEPS:
        return list(steps)
    seqs, values, added, removed = zip(*steps, strict=True)
    chosen: set[int] = set()
    for bucket in _buckets(seqs, MOST_STEPS // 5):
        chosen.update((bucket[-1], min(bucket, key=values.__getitem__)))
        chosen.update(max(bucket, key=column.__getitem__) for column in (values, added, removed))
    return [steps[index] for index in sorted(chosen)]


def certified_bounds(snapshots: Sequence[Snapshot], optimum_grows: bool = True) -> list[Bound]:
    """At each snapshot its own bound, or if the optimum only grows, the least from there on."""
    bounds = []
    least = math.inf
    for snapshot in reversed(snapshots):
        least = min(least, snapshot.upper_bound) if optimum_grows else snapshot.upper_bound
        if math.isfinite(least):
            bounds.append(Bound(snapshot.seq, least))
    return bounds[::-1]


def thin_bounds(bounds: Sequence[Bound]) -> list[Bound]:
    """Keeps the last bound of each bucket, which holds for all of it if the optimum only grows."""
    if len(bounds) <= MOST_BOUNDS:
        return list(bounds)
    buckets = _buckets([bound.seq for bound in bounds], MOST_BOUNDS)
    return [bounds[bucket[-1]] for bucket in buckets]


def thin_tenures(timeline: Timeline) -> list[Tenure]:
    """Keeps the current members, best first, and then the longest past tenures.

    They are returned in order of entry.
    """

    def rank(tenure: Tenure) -> tuple[bool, float, int]:
        gain = timeline.gains.get(tenure.member, 0) if tenure.end is None else 0
        return tenure.end is None, gain, (tenure.end or timeline.arrivals) - tenure.start

    chosen = heapq.nlargest(MOST_TENURES, [*timeline.current.values(), *timeline.former], key=rank)
    return sorted(chosen, key=lambda tenure: tenure.start)
