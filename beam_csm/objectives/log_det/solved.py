"""What log-det's answers about newcomers follow from, given M = (I + a·K_S)⁻¹."""

from typing import NamedTuple

import numpy as np

from beam_csm.events.columns import Floats, Integers
from beam_csm.jit.kernels import kernel


class Solved(NamedTuple):
    """For newcomers with similarities c to the members. One's *spot* is tile · lanes + lane.

    Its gain is log(1 + rest), and without the member y it is log(1 + rest + (Mc)_y² / M_yy).

    Attributes:
        products: Mc, as [tile, place, lane].
        rests: a − cᵀMc, as [tile, lane].
        diagonal: that of M, by place.
        places: by slot.
    """

    products: Floats
    rests: Floats
    diagonal: Floats
    places: Integers

    def _rests(self, spots: Integers) -> Floats:
        return np.maximum(self.rests.take(spots), 0.0)

    def gains(self, spots: Integers) -> Floats:
        return np.log1p(self._rests(spots))

    def most_gains(self, spots: Integers, costs: Floats) -> Floats:
        return np.log(_best_ratios(*self, spots, np.exp(-costs)))

    def regains(self, spots: Integers, slots: Integers) -> Floats:
        places, (tiles, lanes) = self.places[slots], np.divmod(spots, self.rests.shape[1])
        freed = self.products[tiles[:, None], places, lanes[:, None]] ** 2 / self.diagonal[places]
        return np.log1p(freed / (1 + self._rests(spots))[:, None])


@kernel
def _best_ratios(
    products: Floats,
    rests: Floats,
    diagonal: Floats,
    places: Integers,
    spots: Integers,
    discounts: Floats,
) -> Floats:
    lanes, done = products.shape[2], -1
    ratios, best, plain = np.empty(len(spots)), np.empty(lanes), np.empty(lanes)
    for index in range(len(spots)):
        tile, own_lane = divmod(spots[index], lanes)
        if tile != done:
            done, solved = tile, products[tile]
            for lane in range(lanes):
                plain[lane], best[lane] = 1 + max(rests[tile, lane], 0.0), 1e-300
            for slot in range(len(places)):
                place, discount = places[slot], discounts[slot]
                inverse = 1 / diagonal[place]
                for lane in range(lanes if discount > 0 else 0):
                    ratio = discount * (plain[lane] + solved[place, lane] ** 2 * inverse)
                    best[lane] = max(best[lane], ratio)
        ratios[index] = best[own_lane]
    return ratios
