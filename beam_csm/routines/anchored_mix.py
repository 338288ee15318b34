"""Anchored-Greedy's best distribution over draws from greedy's chain of sets G_0 ⊂ G_1 ⊂ ….

Let P be the best value of κ candidates together with the future R, and D_j be κ times the largest
gain against G_j. Whatever R is, f(G_j ∪ R) is at least f(G_j), and at least P − D_j. A draw that
keeps G_a and fills up to κ uniformly from G_b is worth at least the chord from G_a to G_b at κ. So
each draw has lower bounds that are lines in P, and a distribution is α-robust if the mean of its
lines has slope α and an intercept of at least 0.
"""

from typing import NamedTuple

import numpy as np

from beam_csm.events.columns import Floats

_ROUNDING = 1e-12


class Line(NamedTuple):
    """A lower bound on the value of one draw, as a line in P.

    Keeping G_`kept` and filling up from G_`reach` is worth at least `slope` · P + `intercept`.

    Attributes:
        rests_on: each j whose D_j is part of the intercept.
    """

    kept: int
    reach: int
    slope: float
    intercept: float
    rests_on: tuple[int, ...] = ()

    def at(self, optimum: float) -> float:
        return self.slope * optimum + self.intercept


class Mix(NamedTuple):
    """Draws by `steep` with probability `chance`, and otherwise by `flat`.

    Its expected value is at least α · P + `spare`.
    """

    flat: Line
    steep: Line
    chance: float
    spare: float


def best_mix(values: Floats, deficits: Floats, size: int, alpha: float) -> Mix:
    """The mix of slope α with the largest intercept, given f(G_j) and D_j for j up to κ or beyond.

    The upper envelope of all lines is convex, and the answer is the two lines that meet where its
    slope passes α. Each round finds the highest line at the crossing of the best two so far, and
    puts it in place of one of them.
    """
    flat = Line(size, size, 0.0, float(values[size]))
    steep = Line(size, size, 1.0, -float(deficits[size]), (size,))
    while len(values) > size + 1:
        crossing = (flat.intercept - steep.intercept) / (steep.slope - flat.slope)
        line = _highest_chord(values, deficits, size, crossing)
        if not line.at(crossing) > flat.at(crossing) + _ROUNDING * abs(crossing):
            break
        flat, steep = (line, steep) if line.slope < alpha else (flat, line)
    chance = (alpha - flat.slope) / (steep.slope - flat.slope)
    return Mix(flat, steep, chance, (1 - chance) * flat.intercept + chance * steep.intercept)


def _highest_chord(values: Floats, deficits: Floats, size: int, optimum: float) -> Line:
    """The highest line at P = `optimum` with a < κ < b.

    It optimises the ends a and b in turn. Once neither moves, no point is above the chord.
    """
    slopes = (optimum - deficits > values).astype(np.float64)
    intercepts = np.where(slopes, -deficits, values)
    heights = slopes * optimum + intercepts
    below, above = np.arange(size), np.arange(size + 1, len(values))
    b, tried = size + 1, set[int]()
    while b not in tried:
        tried.add(b)
        a = int(((heights[b] - heights[below]) / (b - below)).argmin())
        b = int(above[((heights[above] - heights[a]) / (above - a)).argmax()])
    share = (size - a) / (b - a)
    slope, intercept = (float(y[a] + share * (y[b] - y[a])) for y in (slopes, intercepts))
    return Line(a, b, slope, intercept, tuple(j for j in (a, b) if slopes[j]))
