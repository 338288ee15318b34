"""Concave-Rounding: robust to 1 − 1/e, less a tolerance, for weighted coverage.

Give each row a chance x of being drawn, κ in all. Dependent rounding then misses an item u with
probability at most m_u = Π (1 − x) over the rows that cover it. Let

    price of u = w_u · min(α, m_u)        budget = Σ_u w_u · min(1 − α, 1 − m_u).

A row's price is the sum of its items' prices. If the κ highest add up to no more than the budget,
the draw is α-robust. `solve` starts from greedy's set and climbs a concave function of x, in ever
finer steps, until that test passes.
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

ALPHA = 0.63  # This is 1 − 1/e, less the tolerance.
FINEST = 256
"""Chances are multiples of 1/FINEST at worst, so at most FINEST · κ rows have one."""
_UNDERFLOW_MARGIN = 1e-290
"""Near underflow, slopes lose the precision that keeps the climb from cycling."""


class _Cover:
    """Some rows of a coverage function."""

    def __init__(self, objective: Objective, rows: Integers) -> None:
        offsets, items, self.weights = objective.incidence()
        self.sets = Column(offsets, items).take(rows)
        self._row_of_entry = np.repeat(np.arange(len(rows)), self.sets.lengths)

    def row_totals(self, per_entry: Floats) -> Floats:
        """Adds up, row by row, one number for each entry of `sets.values`."""
        return np.bincount(self._row_of_entry, per_entry, self.sets.size).astype(np.float64)

    def item_totals(self, per_row: Integers) -> Floats:
        """Adds up, for each item, the numbers of the rows that cover it."""
        totals = np.bincount(self.sets.values, per_row[self._row_of_entry], len(self.weights))
        return totals.astype(np.float64)

    def misses(self, chances: Floats) -> Floats:
        """Each item's m_u, which bounds the probability that no drawn row covers it."""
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
    """The highest price at which any number of rows can arrive with the test still passing.

    Returns None if the test fails already.
    """
    misses = cover.misses(chances)
    reached = np.flatnonzero(misses < 1)
    budget = math.fsum(cover.weights[reached] * np.minimum(1 - ALPHA, 1 - misses[reached]))
    highest_prices = np.sort(np.append(cover.prices(misses), np.zeros(size)))[::-1][:size]
    spent = np.cumsum(np.append(0.0, highest_prices))
    if spent[-1] > budget + _UNDERFLOW_MARGIN:
        return None
    return float(((budget - spent[:-1]) / np.arange(size, 0, -1)).min())


def _climb(cover: _Cover, shares: Integers, denominator: int) -> None:
    """Moves shares one by one from the row of least slope to that of most, while it surely pays.

    A row's chance is `shares / denominator`. The slopes are the gradient of Σ_u w_u φ(y_u), where
    y_u is the total chance of the rows that cover u, and φ′(y) = min(α, exp(−y)).
    """
    loads = cover.item_totals(shares)
    item_slopes = cover.weights * np.minimum(ALPHA, np.exp(-loads / denominator))
    while True:
        slopes = cover.row_totals(item_slopes[cover.sets.values])
        rising = np.where(shares < denominator, slopes, 0.0)
        falling = np.where(shares > 0, slopes, np.inf)
        if rising.max() <= math.exp(1.25 / denominator) * falling.min():
            return
        for index, change in (int(rising.argmax()), 1), (int(falling.argmin()), -1):
            items = cover.sets.row(index)
            shares[index] += change
            loads[items] += change
            missed = np.exp(-loads[items] / denominator)
            item_slopes[items] = cover.weights[items] * np.minimum(ALPHA, missed)


class Chances(RoutineResult):
    """The probability with which each of `rows` is drawn.

    `numbers` has those chances, then `_highest_free_price`, then the highest price of any row.

    An arrival whose price is the highest so far advances Check-Point's clock even where the
    guarantee does not need that. The test has so much slack on real data that the solution would
    otherwise go stale.
    """

    def __init__(self, objective: Objective, rows: Sequence[int], numbers: Sequence[float]) -> None:
        self.rows, self.numbers = tuple(rows), tuple(numbers)
        self._objective = objective
        *self._chances, self._free_price, self._highest_price = numbers
        self._misses = _Cover(objective, as_rows(rows)).misses(np.array(self._chances))

    def draw(self, draws: Draws) -> Sequence[int]:
        """Pivotal sampling: each row meets the one left undecided, and one of the two is settled.

        Chances are multiples of a power of two, so their sums are exact.
        """
        drawn: list[int] = []
        undecided, leftover = -1, 0.0
        for row, chance in zip(self.rows, self._chances, strict=True):
            total = leftover + chance
            if total < 1:
                undecided = row if draws.priority(row) < chance / total else undecided
                leftover = total
            else:
                row_wins = draws.priority(row) < (1 - leftover) / (2 - total)
                winner, undecided = (row, undecided) if row_wins else (undecided, row)
                drawn.append(winner)
                leftover = total - 1
        return drawn

    def classify(self, rows: Integers) -> tuple[Mask, Mask]:
        prices = _Cover(self._objective, rows).prices(self._misses)
        return prices > self._free_price, prices > min(self._free_price, self._highest_price)

    def scaled_numbers(self, factor: float) -> tuple[float, ...]:
        return *self._chances, self._free_price * factor, self._highest_price * factor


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
        shares, denominator = start.is_member(candidates).astype(np.int64), 1
        while (free_price := _highest_free_price(cover, shares / denominator, size)) is None:
            assert denominator < FINEST
            shares, denominator = 2 * shares, 2 * denominator
            _climb(cover, shares, denominator)
        support = np.flatnonzero(shares)
        highest_price = float(cover.prices(cover.misses(shares / denominator)).max(initial=0.0))
        numbers = [*(shares[support] / denominator).tolist(), free_price, highest_price]
        return Chances(objective, candidates[support].tolist(), numbers)

    def restore(
        self, objective: Objective, size: int, rows: Sequence[int], numbers: Sequence[float]
    ) -> RoutineResult:
        if len(numbers) != len(rows) + 2 or not all(0 < chance <= 1 for chance in numbers[:-2]):
            raise ValueError("a check-point's chances do not match its events")
        return Chances(objective, rows, numbers)
