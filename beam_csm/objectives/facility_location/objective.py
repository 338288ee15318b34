"""Facility location: f(S) = Σ over reference points u of max(0, max_{x∈S} similarity(x, u))."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from beam_csm.events.columns import LONG_VECTOR, Features, Floats, Integers, Mask
from beam_csm.events.extraction.fields import Problems
from beam_csm.jit.kernels import kernel
from beam_csm.objectives.base import Evaluation, Objective, as_rows
from beam_csm.objectives.facility_location import bound
from beam_csm.objectives.facility_location import kernels as kernels
from beam_csm.objectives.facility_location.reference_warning import DriftMonitor, ReferenceWarning
from beam_csm.objectives.lengths import Lengths, as_points
from beam_csm.objectives.swaps import columns_of
from beam_csm.objectives.vectors import Similarity, require_vectors, wrong_lengths

Assignment = tuple[Floats, Floats, kernels.Points, Floats, Floats]
"""As `kernels.serve` returns it."""

_FEWEST_TO_UPDATE = 48  # With fewer members, evaluating afresh is quicker than updating.
_ROWS_AT_ONCE = 4 * kernels.LANES  # Each block of rows reads the whole reference.
_CACHED_ROWS = 251  # It is prime, so that evenly spaced rows do not share a place.


class FacilityLocation(Objective):
    """Features: one vector an event.

    Similarities are stored in tiles of 32 rows, as `tiles[tile, reference point, row in tile]`.
    A kernel then handles 32 rows in a few vector instructions while each row's sum keeps its
    order, and skips a reference point if `peaks[tile, point]` shows that no row is close to it.
    Reading one row is slow in this layout, so members' rows are copied to `cached[row % size]`.
    `last_scan` and `tile_bests` let `kernels.swaps` skip tiles in which nothing has changed.
    """

    may_fail = False

    def __init__(
        self,
        reference: Floats,
        similarity: Similarity,
        settings: Mapping[str, Any] | None = None,
        warning: ReferenceWarning | None = None,
    ) -> None:
        """Give a `warning` to have a fixed reference watched."""
        self._warning = warning
        self._drift = DriftMonitor(reference, similarity) if warning else None
        self.reference_transposed = similarity.transposed(reference)
        self.similarity = similarity
        super().__init__(settings)

    def clear(self) -> None:
        super().clear()
        self._lengths, self._is_retired = Lengths(), False
        self.tiles: Floats = np.zeros((0, self.reference_transposed.shape[1], kernels.LANES))
        self.peaks: Floats = np.zeros((0, self.reference_transposed.shape[1]))
        self.last_scan, self.tile_bests = np.zeros((2, 4, self.peaks.shape[1])), np.zeros((2, 0, 2))
        self._expected: tuple[FacilityLocation, Integers] | None = None
        self.cached_rows = np.full(1, -1)
        self.cached = np.empty((1, self.reference_transposed.shape[1]))

    def refusals(self, features: Features) -> Problems:
        if self.resample:
            return self._lengths.refusals(features[0].lengths)
        return wrong_lengths(features[0].lengths, len(self.reference_transposed))

    @property
    def has_stale_reference(self) -> bool:
        return self._drift is not None and self._drift.has_drifted

    def append(self, features: Features) -> None:
        require_vectors(features)
        if self.resample:
            self._lengths.note_taken(features[0].lengths)
        elif len(features[0].values) != features[0].size * len(self.reference_transposed):
            raise ValueError("these vectors do not have the length of the reference points")
        first = len(self)
        super().append(features)
        begun, needed = -(-first // kernels.LANES), -(-len(self) // kernels.LANES)
        self._reserve(needed)
        self.tile_bests[:, first // kernels.LANES :] = np.inf
        stale = np.arange(self.tiles.shape[1])  # the reference points to compare the rows with
        if self._expected is not None:
            (other, rows), self._expected = self._expected, None
            stale = self._take_over(other, rows)
            if not len(stale):
                self._singletons.extend(other.singletons[rows])
                return
        if len(stale) == self.tiles.shape[1]:
            self.tiles[max(begun, needed - 1) : needed] = 0.0  # Kernels read the empty lanes too.
        self._compare(as_points(features[0], len(self.reference_transposed)), stale, first)

    def _compare(self, points: Floats, stale: Integers, first_row: int) -> None:
        """Stores these rows' similarities to the `stale` reference points."""
        reference, size = self.reference_transposed, self.tiles.shape[1]
        reference = reference if len(stale) == size else reference.take(stale, axis=1)
        at_once = _ROWS_AT_ONCE * (size // len(stale))
        for aligned_start in range(-(first_row % kernels.LANES), len(points), at_once):
            start = max(aligned_start, 0)
            block = self._similarities(points[start : aligned_start + at_once], reference)
            values = kernels.store(self.tiles, self.peaks, stale, block, first_row + start)
            self._singletons.extend(values)
            if self._warning and self._drift:
                self._warning.note(nearest := block.max(axis=0))
                self._drift.note(nearest)

    def _similarities(self, points: Floats, reference_transposed: Floats) -> Floats:
        """A column for each point. Computing many short ones that way round saves transposing."""
        if len(points) < kernels.LANES or points.shape[1] >= LONG_VECTOR:
            return self.similarity.between(points, reference_transposed).T
        return self.similarity.between(reference_transposed.T, self.similarity.transposed(points))

    def expect_rows_of(self, other: Self, rows: Integers) -> None:
        """Fresh memory costs several times as much as the copying, so it is avoided."""
        if other.reference_transposed.shape != self.reference_transposed.shape:
            return
        self._expected = other, rows
        if other._is_retired and 4 * len(rows) > len(other.tiles) * kernels.LANES:
            self._use_tiles(other.tiles)
        else:
            self._reserve(-(-len(other) // kernels.LANES))  # It is likely to grow as large again.

    def _take_over(self, other: Self, rows: Integers) -> Integers:
        """Copies these rows' similarities, and returns the points for which they do not hold."""
        own, theirs = self.reference_transposed, other.reference_transposed
        if self.similarity != other.similarity:
            return np.arange(own.shape[1])
        if self.tiles is other.tiles and len(rows) == len(other):
            self.peaks = other.peaks
        else:
            kernels.copy_rows(other.tiles, rows, self.tiles, self.peaks)
        return rows[:0] if own is theirs else (own != theirs).any(axis=0).nonzero()[0]

    def retire(self) -> None:
        self._is_retired = True

    def _reserve(self, needed: int) -> None:
        if needed > (held := len(self.tiles)):
            tiles = np.empty((max(needed + needed // 8, 2 * held), *self.tiles.shape[1:]))
            tiles[:held] = self.tiles
            self._use_tiles(tiles)

    def _use_tiles(self, tiles: Floats) -> None:
        peaks = np.zeros(tiles.shape[:2])
        peaks[: len(self.peaks)] = self.peaks
        self.tiles, self.peaks = tiles, peaks
        self.tile_bests = np.full((2, len(tiles), 2), np.inf)
        self.cached_rows = np.full(min(len(tiles) * kernels.LANES, _CACHED_ROWS), -1)
        self.cached = np.empty((len(self.cached_rows), tiles.shape[1]))

    @property
    def footprint(self) -> int:
        return super().footprint + self.tiles.nbytes + self.peaks.nbytes + self.cached.nbytes

    def evaluate(self, members: Iterable[int]) -> "FacilityEvaluation":
        return FacilityEvaluation(self, members)

    def ceiling(self) -> float:
        return float(self.peaks.max(axis=0, initial=0.0).sum())

    def surpluses(self, prices: Floats, rows: Integers) -> Floats:
        """By how much, in all, each row's similarities pass the reference points' prices."""
        return kernels.gains(self.tiles, self.peaks, prices, rows)

    def merged(self, k: int, outlines: Sequence[Floats]) -> Floats:
        return bound.merged(self, k, outlines)

    def upgraded(self, outline: Floats, evicted: Floats) -> Floats:
        return bound.upgraded(self, outline, evicted)

    def bound(self, k: int, members: tuple[int, ...], evicted: Floats, outline: Floats) -> float:
        solution = self.evaluate(members)
        if self.resample:  # No similarity is above 1.
            evicted = np.full_like(evicted, self.reference_transposed.shape[1])
        priced = bound.bound(solution, k, evicted, outline)
        return min(priced, solution.bound_by_gains(k, evicted))


class FacilityEvaluation(Evaluation):
    """Knows each reference point's two highest similarities, and the slot of the highest.

    The compiled form borrows some of its methods.
    """

    objective: FacilityLocation

    def __init__(
        self,
        objective: FacilityLocation,
        members: Iterable[int],
        assignment: Assignment | None = None,
    ) -> None:
        super().__init__(objective, members)
        self.best, self.second, self.owners, self.slot_losses, values = assignment or kernels.serve(
            objective.tiles, objective.cached, objective.cached_rows, self.member_rows, False
        )
        self.value = float(values[-1])

    def _changed(self, slot: int, *added: int) -> "FacilityEvaluation":
        members = self.members_changed(slot, *added)
        if len(members) < _FEWEST_TO_UPDATE:
            return FacilityEvaluation(self.objective, members)
        leaving = self.members[slot] if slot < len(self.members) else -1
        tables = self.objective.tiles, self.best.copy(), self.second.copy(), self.owners.copy()
        assignment = _updated(*tables, as_rows(members), slot, leaving, len(added))
        return FacilityEvaluation(self.objective, members, assignment)

    def gains(self, rows: Integers) -> Floats:
        return kernels.gains(self.objective.tiles, self.objective.peaks, self.best, rows)

    def prefix_values(self) -> Floats:
        f = self.objective
        return kernels.serve(f.tiles, f.cached, f.cached_rows, self.member_rows, True)[4][1:]

    def losses(self) -> Floats:
        return self.slot_losses

    def swaps(self, rows: Integers, removable: Mask, at_least: float) -> tuple[Floats, Integers]:
        return self._swaps(self.slot_losses, rows, removable, at_least)

    def _swaps(
        self, losses: Floats, rows: Integers, removable: Mask, at_least: float
    ) -> tuple[Floats, Integers]:
        objective, own = self.objective, (self.member_rows, self.best, self.second, self.owners)
        tables = objective.tiles, objective.peaks, objective.last_scan, objective.tile_bests
        return kernels.swaps(*tables, *own, losses, rows, removable, at_least)

    def most_gains(self, rows: Integers, costs: Floats) -> Floats:
        # This is a swap's change, with these costs in place of the losses.
        return self._swaps(costs, rows, costs < np.inf, -np.inf)[0]

    def add_regains(self, rows: Integers, slots: Integers, weight: float, table: Floats) -> None:
        columns = columns_of(slots, len(self.members))[self.owners]
        kernels.add_recovered_loss(
            self.objective.tiles, self.best, self.second, rows, columns, weight, table
        )

    def outline(self, k: int, earlier: Floats, rows: Integers) -> Floats:
        return bound.summarise(self, k, earlier, rows)


@kernel
def _updated(
    tiles: Floats,
    best: Floats,
    second: Floats,
    owners: kernels.Points,
    members: Integers,
    slot: int,
    leaving: int,
    added: int,
) -> Assignment:
    """After `leaving`, if not −1, left this slot, and the last `added` of `members` came.

    Only a point that the leaving member served first or second has to look at all members again.
    """
    lanes, losses = tiles.shape[2], np.zeros(len(members))
    for point in range(len(best)):
        first, lost = len(members) - added, 0.0
        if leaving >= 0:
            lost = tiles[leaving // lanes, point, leaving % lanes]
        if lost > 0 and lost >= second[point]:
            first, best[point], second[point], owners[point] = 0, 0.0, 0.0, 0
        elif owners[point] > slot:
            owners[point] -= 1
        for place in range(first, len(members)):
            similarity = tiles[members[place] // lanes, point, members[place] % lanes]
            owners[point] = place if similarity > best[point] else owners[point]
            second[point] = max(second[point], min(similarity, best[point]))
            best[point] = max(best[point], similarity)
        losses[owners[point]] += best[point] - second[point]
    return best, second, owners, losses, np.full(1, best.sum())
