"""Concave-Rounding: robust to 1 − 1/e, less a tolerance, for weighted coverage.

Give each row a chance x of being drawn, κ in all. Dependent rounding then misses an item u with
probability at most m_u = Π (1 − x) over the rows that cover it. Let

    price of u = w_u · min(α, m_u)        budget = Σ_u w_u · min(1 − α, 1 − m_u).

If the κ dearest rows cost no more than the budget, the draw is α-robust. `solve` starts from
greedy's set and climbs a concave function of x, in ever finer steps, until that test passes.
docs/paper.md proves that the test is sound, and that it passes by the finest step.

Items are renumbered on a restore, so every sum over items runs in a row's own order or is exact.
"""

import math
from collections.abc import Sequence

import numpy as np

from beam_csm.errors import OptionError
from beam_csm.events.columns import Column, Floats, Integers, Mask
from beam_csm.objectives.base import Objective, as_rows
from beam_csm.routines.base import Draws, Routine, RoutineResult
from beam_csm.search.greedy import greedy

ALPHA = 0.63
FINEST = 256
"""Chances are multiples of 1/FINEST at worst, so at most FINEST · κ rows have one."""
_NEGLIGIBLE = 1e-290
"""Near underflow, slopes lose the precision that keeps the climb from going round."""


class _Cover:
    """Some rows of a coverage function."""

    def __init__(self, objective: Objective, rows: Integers) -> None:
        offsets, items, self.weights = objective.incidence()
        self.sets = Column(offsets, items).take(rows)
        self._owners = np.repeat(np.arange(len(rows)), self.sets.lengths)

    def row_totals(self, per_entry: Floats) -> Floats:
        """Adds up, row by row, one number for each entry of `sets.values`."""
        return np.bincount(self._owners, per_entry, self.sets.size).astype(np.float64)

    def item_totals(self, per_row: Integers) -> Floats:
        totals = np.bincount(self.sets.values, per_row[self._owners], len(self.weights))
        return totals.astype(np.float64)

    def misses(self, chances: Floats) -> Floats:
        misses = np.ones(len(self.weights))
        for index in np.flatnonzero(chances).tolist():
            misses[self.sets.row(index)] *= 1 - chances[index]
        return misses

    def prices(self, misses: Floats) -> Floats:
        """Each row's price. An item that is newer than `misses` is missed for certain."""
        items = self.sets.values
        missed = np.append(misses, 1.0).take(items, mode="clip")
        return self.row_totals(self.weights[items] * np.minimum(ALPHA, missed))


def _highest_free_price(cover: _Cover, chances: Floats, size: int) -> float | None:
    """What any number of further rows may cost with the test passing, or None if it fails now."""
    misses = cover.misses(chances)
    reached = np.flatnonzero(misses < 1)
    budget = math.fsum(cover.weights[reached] * np.minimum(1 - ALPHA, 1 - misses[reached]))
    dearest = np.sort(np.append(cover.prices(misses), np.zeros(size)))[::-1][:size]
    spent = np.cumsum(np.append(0.0, dearest))
    if spent[-1] > budget + _NEGLIGIBLE:
        return None
    return float(((budget - spent[:-1]) / np.arange(size, 0, -1)).min())


def _climb(cover: _Cover, shares: Integers, whole: int) -> None:
    """Moves one share at a time from the cheapest row to the dearest, while that surely pays.

    A row's chance is `shares / whole`. The slopes are the gradient of Σ_u w_u φ(y_u), where y_u
    is the total chance of the rows that cover u, and φ′(y) = min(α, exp(−y)).
    """
    loads = cover.item_totals(shares)
    item_slopes = cover.weights * np.minimum(ALPHA, np.exp(-loads / whole))
    while True:
        slopes = cover.row_totals(item_slopes[cover.sets.values])
        rising = np.where(shares < whole, slopes, 0.0)
        falling = np.where(shares > 0, slopes, np.inf)
        if rising.max() <= math.exp(1.25 / whole) * falling.min():
            return
        for index, change in (int(rising.argmax()), 1), (int(falling.argmin()), -1):
            items = cover.sets.row(index)
            shares[index] += change
            loads[items] += change
            missed = np.exp(-loads[items] / whole)
            item_slopes[items] = cover.weights[items] * np.minimum(ALPHA, missed)


class Chances(RoutineResult):
    """`numbers`: the chance of each of `rows`, the highest free price, the dearest row's price.

    An arrival that is dearer than any row so far is a tick even where the guarantee could fold it.
    The test has so much slack on real data that the solution would otherwise go stale.
    """

    def __init__(self, objective: Objective, rows: Sequence[int], numbers: Sequence[float]) -> None:
        self.rows, self.numbers = tuple(rows), tuple(numbers)
        self._objective = objective
        *self._chances, self._free_price, self._record_price = numbers
        self._misses = _Cover(objective, as_rows(rows)).misses(np.array(self._chances))

    def draw(self, draws: Draws) -> Sequence[int]:
        """Pivotal sampling: each row meets the one left undecided, and one of the two is settled.

        Chances are multiples of a power of two, so their sums are exact.
        """
        drawn: list[int] = []
        waiting, left = -1, 0.0
        for row, chance in zip(self.rows, self._chances, strict=True):
            total = left + chance
            if total < 1:
                waiting = row if draws.priority(row) < chance / total else waiting
                left = total
            else:
                row_wins = draws.priority(row) < (1 - left) / (2 - total)
                winner, waiting = (row, waiting) if row_wins else (waiting, row)
                drawn.append(winner)
                left = total - 1
        return drawn

    def classify(self, rows: Integers) -> tuple[Mask, Mask]:
        prices = _Cover(self._objective, rows).prices(self._misses)
        return prices > self._free_price, prices > min(self._free_price, self._record_price)

    def scaled_numbers(self, factor: float) -> tuple[float, ...]:
        return *self._chances, self._free_price * factor, self._record_price * factor


class ConcaveRounding(Routine):
    """Polynomial time, for weighted coverage alone."""

    name = "concave-rounding"

    def guarantee(self, size: int, is_coverage: bool) -> float:
        if not is_coverage:
            raise OptionError(
                "the routine concave-rounding needs a coverage or text oracle, without relevance "
                "or half_life; local-search and anchored-greedy take any"
            )
        return ALPHA

    def solve(
        self, objective: Objective, candidates: Integers, size: int, previous: RoutineResult | None
    ) -> RoutineResult:
        cover = _Cover(objective, candidates)
        start = greedy(objective.evaluate(()), candidates, size)
        shares, whole = start.is_member(candidates).astype(np.int64), 1
        while (free_price := _highest_free_price(cover, shares / whole, size)) is None:
            assert whole < FINEST
            shares, whole = 2 * shares, 2 * whole
            _climb(cover, shares, whole)
        support = np.flatnonzero(shares)
        record_price = float(cover.prices(cover.misses(shares / whole)).max(initial=0.0))
        numbers = [*(shares[support] / whole).tolist(), free_price, record_price]
        return Chances(objective, candidates[support].tolist(), numbers)

    def restore(
        self, objective: Objective, size: int, rows: Sequence[int], numbers: Sequence[float]
    ) -> RoutineResult:
        if len(numbers) != len(rows) + 2 or not all(0 < chance <= 1 for chance in numbers[:-2]):
            raise ValueError("a check-point's chances do not match its events")
        return Chances(objective, rows, numbers)
