"""Log-det's gains and swaps for candidate rows, given M = (I + a·K_S)⁻¹."""

from typing import NamedTuple

import numpy as np

from beam_csm.events.columns import Floats, Integers
from beam_csm.jit.kernels import kernel


class Solved(NamedTuple):
    """The linear system of S, solved for candidates whose scaled similarities to S are c.

    A candidate's gain is log(1 + rest). Without the member y it is log(1 + rest + (Mc)_y² / M_yy).
    Candidates are stored in tiles, one in each lane of a tile, and a candidate's *position* is
    tile · lanes + lane. A member's *place* is its index in M.

    Attributes:
        products: Mc, as [tile, place, lane].
        rests: the Schur complements a − cᵀMc, as [tile, lane].
        diagonal: the diagonal of M, by place.
        places: the place of the member in each slot.
    """

    products: Floats
    rests: Floats
    diagonal: Floats
    places: Integers

    def _rests(self, positions: Integers) -> Floats:
        return np.maximum(self.rests.take(positions), 0.0)

    def gains(self, positions: Integers) -> Floats:
        return np.log1p(self._rests(positions))

    def most_gains(self, positions: Integers, costs: Floats) -> Floats:
        """For each candidate x, the largest f(x | S − y) − costs[y] over the members y."""
        return np.log(_best_ratios(*self, positions, np.exp(-costs)))

    def recovered_loss(self, positions: Integers, slots: Integers) -> Floats:
        """The table of f(x | S − y) − f(x | S), for candidates x by the members y in `slots`."""
        places, (tiles, lanes) = self.places[slots], np.divmod(positions, self.rests.shape[1])
        recovered = (
            self.products[tiles[:, None], places, lanes[:, None]] ** 2 / self.diagonal[places]
        )
        return np.log1p(recovered / (1 + self._rests(positions))[:, None])


@kernel
def _best_ratios(
    products: Floats,
    rests: Floats,
    diagonal: Floats,
    places: Integers,
    positions: Integers,
    discounts: Floats,
) -> Floats:
    """For each candidate x, the largest discounts[y] · exp f(x | S − y) over the members y."""
    lanes, current_tile = products.shape[2], -1
    ratios, best, gain_ratios = np.empty(len(positions)), np.empty(lanes), np.empty(lanes)
    for index in range(len(positions)):
        tile, own_lane = divmod(positions[index], lanes)
        if tile != current_tile:  # A whole tile is computed at once, in vector instructions.
            current_tile, solved = tile, products[tile]
            for lane in range(lanes):
                gain_ratios[lane], best[lane] = 1 + max(rests[tile, lane], 0.0), 1e-300
            for slot in range(len(places)):
                place, discount = places[slot], discounts[slot]
                inverse = 1 / diagonal[place]
                for lane in range(lanes if discount > 0 else 0):
                    ratio = discount * (gain_ratios[lane] + solved[place, lane] ** 2 * inverse)
                    best[lane] = max(best[lane], ratio)
        ratios[index] = best[own_lane]
    return ratios
