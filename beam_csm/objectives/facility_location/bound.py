"""Facility location's price bound (see `bounds.prices`), and its summary of evicted events.

The summary has up to three parts.

*Peaks* are each reference point's highest similarity to any event. Their sum is f of all events.

*Boxes* serve in few dimensions. A box counts as one imaginary event, whose distance to each
reference point is the box's. That is worth at least as much as all of the box's events together.

A *floor* of prices serves in more dimensions. Now and then we search for good prices no lower than
the floor, and they become the new floor. The evicted points of highest surplus at the floor are
kept whole, as the *reserve*. Of the others only the k largest surpluses remain, which are upper
bounds at any prices from the floor up. Good prices rise as a steady stream grows, but fall if it
drifts.

Only the boxes do not depend on the reference, so a reference that follows has no other part.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from beam_csm.events.columns import Features, Floats, Integers, offsets_of
from beam_csm.jit.kernels import kernel
from beam_csm.objectives.base import largest
from beam_csm.objectives.bounds import boxes, prices
from beam_csm.objectives.bounds.boxes import Boxes
from beam_csm.objectives.bounds.summaries import is_due, joined, parts_of
from beam_csm.objectives.lengths import as_points
from beam_csm.objectives.vectors import Similarity

# Good prices are seldom far below the second-best member's similarity. Entries under this share
# of it, which are most of them, are left out of the search.
_LOWEST_PRICE_SHARE = 0.8
_FEWEST_AXES_FOR_A_FLOOR = 5  # Below this, boxes do as well and cost less.
# The reserve is limited to this share of the retained rows, and to this many coordinates.
_RESERVE_SHARE, _MOST_RESERVED_NUMBERS = 0.5, 2**16
_FLOOR_WORK = prices.WORK // 4
# The floor is raised early if one eviction loosens the bound by this share of the value.
_DRIFT_SHARE = 0.005
_SIMILARITIES_AT_ONCE = 2**16

Entries = tuple[Integers, Integers, Floats]
"""For some rows: the number of entries of each, and the entries' points and similarities."""


class _Objective(Protocol):
    """What the bound reads of `FacilityLocation`."""

    reference_transposed: Floats
    similarity: Similarity
    tiles: Floats
    peaks: Floats
    resample: Any

    @property
    def features(self) -> Features: ...

    def __len__(self) -> int: ...

    def surpluses(self, prices: Floats, rows: Integers) -> Floats: ...


class _Evaluation(Protocol):
    """The members' value, and their two highest similarities to each reference point."""

    value: float
    best: Floats
    second: Floats

    @property
    def objective(self) -> _Objective: ...


class PriceFloor(NamedTuple):
    """The least price of each reference point, and the evicted events' surpluses at those prices.

    Attributes:
        evictions: how many evictions there have been.
        dropped_surpluses: upper bounds on the k largest surpluses outside the reserve.
        reserve: the evicted points that are kept whole.
        surpluses: those of the reserve.
    """

    evictions: int
    prices: Floats
    dropped_surpluses: Floats
    reserve: Floats
    surpluses: Floats


class EvictedSummary(NamedTuple):
    peaks: Floats
    boxes: Boxes | None
    floor: PriceFloor | None

    @classmethod
    def read(cls, summary: Floats, objective: _Objective) -> Self:
        """Undoes `flat`. An empty array gives the summary of no events."""
        axes, points = objective.reference_transposed.shape
        peaks, boxed, packed_floor = parts_of(summary, 3)
        if objective.resample:
            peaks, packed_floor = np.ones(points), np.empty(0)
        evictions, lowest, dropped_surpluses, reserve, surpluses = parts_of(packed_floor, 5)
        if not np.isfinite(summary).all():
            raise ValueError("the outline of evicted events is out of range")
        floor = PriceFloor(
            int(evictions.sum()),
            lowest.reshape(points) if len(lowest) else np.zeros(points),
            dropped_surpluses,
            reserve.reshape(len(surpluses), axes),
            surpluses,
        )
        # A part can only be started at the first eviction, or it would miss some events.
        is_new = not len(summary)
        has_boxes = len(boxed) or (is_new and axes <= boxes.MOST_AXES)
        has_floor = len(packed_floor) or (is_new and axes >= _FEWEST_AXES_FOR_A_FLOOR)
        return cls(
            np.zeros(points) if is_new else peaks.reshape(points),
            Boxes.read(boxed, axes) if has_boxes else None,
            floor if has_floor and not objective.resample else None,
        )

    def flat(self) -> Floats:
        boxed = self.boxes.flat() if self.boxes else ()
        return joined(self.peaks, boxed, joined(*self.floor) if self.floor else ())


def upgraded(objective: _Objective, summary: Floats, evicted: Floats) -> Floats:
    """Converts a summary of format version 1 to the current one.

    That version had either nothing, or boxes as [lows or highs, box, axis], some of them empty.
    """
    blank = EvictedSummary.read(np.empty(0), objective)
    boxed = None
    if len(summary):
        lows, highs = summary.reshape(2, -1, len(objective.reference_transposed))
        boxed = Boxes(np.c_[lows, highs, np.ones(len(lows))][lows[:, 0] <= highs[:, 0]], 0)
    floor = blank.floor and blank.floor._replace(dropped_surpluses=evicted)
    return EvictedSummary(np.ones(len(blank.peaks)), boxed, floor).flat()


def merged(objective: _Objective, k: int, summaries: Sequence[Floats]) -> Floats:
    """Each point gets its highest price, at which every surplus still holds."""
    peaks, boxed, floors = zip(*(EvictedSummary.read(s, objective) for s in summaries), strict=True)
    all_boxes = Boxes.merged(boxed, objective.similarity.bandwidth) if all(boxed) else None
    floor = None
    if all(floors):
        evictions, lowest, dropped, reserves, surpluses = zip(*floors, strict=True)
        reserve = np.vstack(reserves), np.concatenate(surpluses)
        floor = PriceFloor(sum(evictions), np.max(lowest, axis=0), largest(k, *dropped), *reserve)
    return EvictedSummary(np.max(peaks, axis=0), all_boxes, floor).flat()


def summarise(evaluation: _Evaluation, k: int, earlier: Floats, rows: Integers) -> Floats:
    """The summary `earlier`, extended to cover these rows, which are about to be evicted."""
    objective = evaluation.objective
    peaks, boxed, floor = EvictedSummary.read(earlier, objective)
    if not len(rows):
        return earlier
    points = as_points(objective.features[0].take(rows), len(objective.reference_transposed))
    peaks = np.maximum(peaks, objective.peaks.max(axis=0))
    if boxed:
        boxed = boxed.plus(points, objective.similarity.bandwidth, len(objective))
    if floor:
        floor = floor._replace(evictions=floor.evictions + 1)
        updated = (
            None if is_due(floor.evictions) else _with_evicted(objective, k, floor, rows, points)
        )
        # If the stream drifts, events come where the floor is still low.
        if (
            not updated
            or updated.dropped_surpluses.sum()
            > floor.dropped_surpluses.sum() + _DRIFT_SHARE * evaluation.value
        ):
            updated = _with_evicted(
                objective, k, _raised(evaluation, k, floor, peaks), rows, points
            )
        floor = updated
    return EvictedSummary(peaks, boxed, floor).flat()


def _with_evicted(
    objective: _Objective, k: int, floor: PriceFloor, rows: Integers, points: Floats
) -> PriceFloor:
    """Adds these rows to the reserve, and drops the points of least surplus if it is then full."""
    reserve = np.vstack([floor.reserve, points])
    surpluses = np.append(floor.surpluses, objective.surpluses(floor.prices, rows))
    size = int(min(_RESERVE_SHARE * len(objective), _MOST_RESERVED_NUMBERS / points.shape[1]))
    kept, dropped = np.split(np.argsort(-surpluses, kind="stable"), [size])
    dropped_surpluses = largest(k, floor.dropped_surpluses, surpluses[dropped])
    return PriceFloor(
        floor.evictions, floor.prices, dropped_surpluses, reserve[kept], surpluses[kept]
    )


def _raised(evaluation: _Evaluation, k: int, floor: PriceFloor, peaks: Floats) -> PriceFloor:
    """The floor, moved up to the best prices that a short search finds."""
    reserve = list(_reserve_similarities(evaluation.objective, floor))
    _, found = _search(
        evaluation, k, reserve, floor.dropped_surpluses, floor.prices, peaks, _FLOOR_WORK
    )
    surpluses = [np.maximum(block - found, 0).sum(axis=1) for block in reserve]
    return floor._replace(prices=found, surpluses=np.concatenate([np.empty(0), *surpluses]))


def bound(evaluation: _Evaluation, k: int, evicted: Floats, summary: Floats) -> float:
    """An upper bound on f of any k events, retained or evicted.

    `evicted` has the largest singleton values of evicted events.
    """
    objective = evaluation.objective
    peaks = objective.peaks.max(axis=0, initial=0.0)
    least, zero_prices = np.inf, np.zeros(len(peaks))
    # Each way to account for evicted events has blocks of similarities that stand for some of them,
    # the surpluses of the rest, and the least prices at which those surpluses hold.
    accounts: list[tuple[Iterable[Floats], Floats, Floats]] = [((), evicted, zero_prices)]
    if len(summary):
        earlier_peaks, boxed, floor = EvictedSummary.read(summary, objective)
        peaks = np.maximum(peaks, earlier_peaks)
        least = float(peaks.sum())
        if boxed:
            accounts = [(_box_similarities(objective, boxed), np.empty(0), zero_prices)]
        if floor:
            accounts.insert(
                0, (_reserve_similarities(objective, floor), floor.dropped_surpluses, floor.prices)
            )
    for evicted_blocks, others, lowest in accounts:
        if lowest.sum() + others.sum() < least:
            least = min(
                least, _search(evaluation, k, evicted_blocks, others, lowest, peaks, prices.WORK)[0]
            )
    return least


def _search(
    evaluation: _Evaluation,
    k: int,
    evicted_blocks: Iterable[Floats],
    others: Floats,
    floor: Floats,
    peaks: Floats,
    work: int,
) -> tuple[float, Floats]:
    """Returns the least bound found with prices from `floor` up, and those prices.

    It covers the retained rows, the further rows whose similarities are in `evicted_blocks`, and
    events of which only the surpluses `others` are known.
    """
    lowest = np.maximum(floor, _LOWEST_PRICE_SHARE * evaluation.second)
    start = np.maximum(lowest, (evaluation.best + evaluation.second) / 2)
    parts = [_entries_above(evaluation.objective.tiles, len(evaluation.objective), lowest)]
    # A transposed block has the layout of one tile of `FacilityLocation.tiles`.
    parts += (_entries_above(block.T[None].copy(), len(block), lowest) for block in evicted_blocks)
    lengths, points, worths = map(np.concatenate, zip(*parts, strict=True))
    entries = offsets_of(lengths), points, worths
    return prices.search(*entries, others, lowest, start, peaks, k, evaluation.value, 0.0, work)


def _blocks(objective: _Objective, rows: int) -> Iterator[slice]:
    step = max(1, _SIMILARITIES_AT_ONCE // objective.reference_transposed.shape[1])
    return (slice(first, first + step) for first in range(0, rows, step))


def _reserve_similarities(objective: _Objective, floor: PriceFloor) -> Iterator[Floats]:
    for part in _blocks(objective, len(floor.reserve)):
        yield objective.similarity.between(floor.reserve[part], objective.reference_transposed)


def _box_similarities(objective: _Objective, boxed: Boxes) -> Iterator[Floats]:
    """In blocks, the highest similarity that a point in each box can have to a reference point."""
    for part in _blocks(objective, len(boxed.table)):
        squares = boxed.least_squared_distances(part, objective.reference_transposed)
        yield objective.similarity.at(squares)


@kernel
def _entries_above(tiles: Floats, rows: int, lowest: Floats) -> Entries:
    """The first `rows` rows in sparse form, with only the similarities above the lowest prices."""
    lanes = tiles.shape[2]
    lengths = np.zeros(len(tiles) * lanes, np.int64)
    for tile in range(-(-rows // lanes)):
        counts = lengths[tile * lanes : (tile + 1) * lanes]
        for point in range(len(lowest)):
            for lane in range(lanes):
                counts[lane] += tiles[tile, point, lane] > lowest[point]
    # Every similarity is written, and only those above the price stay. That needs no branch.
    size = lengths[:rows].sum()
    points, similarities, entry = np.empty(size + 1, np.int64), np.empty(size + 1), np.uint64(0)
    for row in range(rows):
        column = tiles[row // lanes, :, row % lanes]
        for point in range(len(lowest) if lengths[row] else 0):
            points[entry], similarities[entry] = point, column[point]
            entry += np.uint64(column[point] > lowest[point])
    return lengths[:rows], points[:size], similarities[:size]
