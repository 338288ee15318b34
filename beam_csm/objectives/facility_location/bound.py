"""Facility location's price bound, and what it remembers of evicted events.

*Boxes*, in few dimensions. An imaginary event that is as close to each reference point as a box is
serves at least as well as all of the box's events together, so it can stand for them.

*A floor of prices*, in more dimensions. Now and then good prices are found, no lower than the
floor, and become the floor. The evicted points of highest surplus at the floor are the *reserve*,
and count in full. Of the others only the k largest surpluses remain, which hold at any prices from
the floor up. Good prices rise as a steady stream grows, but fall if it drifts.

*Peaks*: each reference point's highest similarity to any event, which give f of all events.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, Protocol, Self

import numpy as np

from beam_csm.events.columns import Features, Floats, Integers, offsets_of
from beam_csm.jit.kernels import kernel
from beam_csm.objectives.base import largest
from beam_csm.objectives.bounds import boxes, prices
from beam_csm.objectives.bounds.boxes import Boxes
from beam_csm.objectives.bounds.summaries import is_due, joined, parts_of
from beam_csm.objectives.vectors import Similarity

# Good prices are seldom far below the second-best member's similarity. Entries under this share
# of it, which are most of them, are left out of the search.
_LOWEST_PRICE = 0.8
_FEWEST_AXES_FOR_A_FLOOR = 5  # Below this, boxes do as well and cost less.
_RESERVE_SHARE, _MOST_RESERVED_NUMBERS = 0.5, 2**16
_FLOOR_WORK = prices.WORK // 4
_DRIFT = 0.005  # of the value
_CELLS_AT_ONCE = 2**16

Entries = tuple[Integers, Integers, Floats]
"""For some rows: the number of entries of each, and the entries' points and similarities."""


class _Objective(Protocol):
    """What the bound reads of `FacilityLocation`."""

    reference_transposed: Floats
    similarity: Similarity
    tiles: Floats
    peaks: Floats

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


class Floor(NamedTuple):
    """Attributes:
    forgotten: the k largest surpluses of evicted events outside the reserve, or more.
    surpluses: those of the reserve.
    """

    evictions: int
    prices: Floats
    forgotten: Floats
    reserve: Floats
    surpluses: Floats


class Outline(NamedTuple):
    peaks: Floats
    boxes: Boxes | None
    floor: Floor | None

    @classmethod
    def read(cls, outline: Floats, reference_transposed: Floats) -> Self:
        axes, points = reference_transposed.shape
        peaks, boxed, floored = parts_of(outline, 3)
        evictions, lowest, forgotten, reserve, surpluses = parts_of(floored, 5)
        if not np.isfinite(outline).all():
            raise ValueError("the outline of evicted events is out of range")
        floor = Floor(
            int(evictions.sum()),
            lowest.reshape(points) if len(lowest) else np.zeros(points),
            forgotten,
            reserve.reshape(len(surpluses), axes),
            surpluses,
        )
        # What a stream did not keep from its first eviction on would not cover all events.
        is_new = not len(outline)
        has_boxes = len(boxed) or (is_new and axes <= boxes.MOST_AXES)
        has_floor = len(floored) or (is_new and axes >= _FEWEST_AXES_FOR_A_FLOOR)
        return cls(
            np.zeros(points) if is_new else peaks.reshape(points),
            Boxes.read(boxed, axes) if has_boxes else None,
            floor if has_floor else None,
        )

    def flat(self) -> Floats:
        boxed = self.boxes.flat() if self.boxes else ()
        return joined(self.peaks, boxed, joined(*self.floor) if self.floor else ())


def upgraded(objective: _Objective, outline: Floats, evicted: Floats) -> Floats:
    """Version 1 had boxes as [lows or highs, box, axis], some of them empty, or else nothing."""
    blank = Outline.read(np.empty(0), objective.reference_transposed)
    boxed = None
    if len(outline):
        lows, highs = outline.reshape(2, -1, len(objective.reference_transposed))
        boxed = Boxes(np.c_[lows, highs, np.ones(len(lows))][lows[:, 0] <= highs[:, 0]], 0)
    floor = blank.floor and blank.floor._replace(forgotten=evicted)
    return Outline(np.ones(len(blank.peaks)), boxed, floor).flat()


def widened(served: _Evaluation, k: int, earlier: Floats, rows: Integers) -> Floats:
    """The outline, once these rows are evicted too."""
    objective = served.objective
    peaks, boxed, floor = Outline.read(earlier, objective.reference_transposed)
    if not len(rows):
        return earlier
    points = objective.features[0].values.reshape(len(objective), -1)[rows]
    peaks = np.maximum(peaks, objective.peaks.max(axis=0))
    if boxed:
        boxed = boxed.plus(points, objective.similarity.bandwidth, len(objective))
    if floor:
        floor = floor._replace(evictions=floor.evictions + 1)
        grown = None if is_due(floor.evictions) else _plus(objective, k, floor, rows, points)
        # If the stream drifts, events come where the floor is still low.
        if not grown or grown.forgotten.sum() > floor.forgotten.sum() + _DRIFT * served.value:
            grown = _plus(objective, k, _raised(served, k, floor, peaks), rows, points)
        floor = grown
    return Outline(peaks, boxed, floor).flat()


def _plus(objective: _Objective, k: int, floor: Floor, rows: Integers, points: Floats) -> Floor:
    reserve = np.vstack([floor.reserve, points])
    surpluses = np.append(floor.surpluses, objective.surpluses(floor.prices, rows))
    size = int(min(_RESERVE_SHARE * len(objective), _MOST_RESERVED_NUMBERS / points.shape[1]))
    kept, dropped = np.split(np.argsort(-surpluses, kind="stable"), [size])
    forgotten = largest(k, floor.forgotten, surpluses[dropped])
    return Floor(floor.evictions, floor.prices, forgotten, reserve[kept], surpluses[kept])


def _raised(served: _Evaluation, k: int, floor: Floor, peaks: Floats) -> Floor:
    reserve = list(_of_reserve(served.objective, floor))
    _, found = _search(served, k, reserve, floor.forgotten, floor.prices, peaks, _FLOOR_WORK)
    surpluses = [np.maximum(block - found, 0).sum(axis=1) for block in reserve]
    return floor._replace(prices=found, surpluses=np.concatenate([np.empty(0), *surpluses]))


def bound(served: _Evaluation, k: int, evicted: Floats, outline: Floats) -> float:
    objective = served.objective
    peaks = objective.peaks.max(axis=0, initial=0.0)
    least, free = np.inf, np.zeros(len(peaks))
    ways: list[tuple[Iterable[Floats], Floats, Floats]] = [((), evicted, free)]
    if len(outline):
        earlier_peaks, boxed, floor = Outline.read(outline, objective.reference_transposed)
        peaks = np.maximum(peaks, earlier_peaks)
        least = float(peaks.sum())
        if boxed:
            ways = [(_of_boxes(objective, boxed), np.empty(0), free)]
        if floor:
            ways.insert(0, (_of_reserve(objective, floor), floor.forgotten, floor.prices))
    for stand_ins, others, lowest in ways:
        if lowest.sum() + others.sum() < least:
            least = min(least, _search(served, k, stand_ins, others, lowest, peaks, prices.WORK)[0])
    return least


def _search(
    served: _Evaluation,
    k: int,
    stand_ins: Iterable[Floats],
    others: Floats,
    floor: Floats,
    peaks: Floats,
    work: int,
) -> tuple[float, Floats]:
    """Over the retained rows, blocks of further rows' similarities, and other surpluses."""
    lowest = np.maximum(floor, _LOWEST_PRICE * served.second)
    start = np.maximum(lowest, (served.best + served.second) / 2)
    parts = [_entries_above(served.objective.tiles, len(served.objective), lowest)]
    # A block is one tile, with a lane for each row.
    parts += (_entries_above(block.T[None].copy(), len(block), lowest) for block in stand_ins)
    lengths, points, worths = map(np.concatenate, zip(*parts, strict=True))
    entries = offsets_of(lengths), points, worths
    return prices.search(*entries, others, lowest, start, peaks, k, served.value, 0.0, work)


def _blocks(objective: _Objective, rows: int) -> Iterator[slice]:
    step = max(1, _CELLS_AT_ONCE // objective.reference_transposed.shape[1])
    return (slice(first, first + step) for first in range(0, rows, step))


def _of_reserve(objective: _Objective, floor: Floor) -> Iterator[Floats]:
    for part in _blocks(objective, len(floor.reserve)):
        yield objective.similarity.between(floor.reserve[part], objective.reference_transposed)


def _of_boxes(objective: _Objective, boxed: Boxes) -> Iterator[Floats]:
    for part in _blocks(objective, len(boxed.table)):
        squares = boxed.least_squared_distances(part, objective.reference_transposed)
        yield objective.similarity.at(squares)


@kernel
def _entries_above(tiles: Floats, rows: int, lowest: Floats) -> Entries:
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
