"""What the largest gain that is left after greedy proves about its solution (Lemma 6.1).

The lemma defines μ by max_x f(x | S) = μ · OPT / k, and gives f(S) ≥ (1 + μ ln μ) · OPT. OPT is
unknown, but ν = k · max_x f(x | S) / f(S) is not, and μ = ν · f(S) / OPT. So μ is at most ν, and at
least the root of μ = ν (1 + μ ln μ).
"""

import math
from typing import NamedTuple

from beam_csm.events.columns import Integers
from beam_csm.objectives.base import Evaluation

_BISECTIONS = 60  # This many halvings exhaust the precision of a float.


class Residual(NamedTuple):
    """The μ of Lemma 6.1 lies between `lowest_mu` and `highest_mu`, and f(S) ≥ `share` · OPT."""

    lowest_mu: float
    highest_mu: float
    share: float


def residual(solution: Evaluation, candidates: Integers, size: int) -> Residual:
    """What the lemma proves of `solution`, which greedy chose from the candidates up to `size`."""
    gain = float(solution.gains(candidates).max(initial=0.0))
    if gain <= 0:
        return Residual(0.0, 0.0, 1.0)
    ratio = min(size * gain / solution.value, 1.0)
    # f(S) ≥ (1 − μ) · OPT too, which is the stronger bound below μ = 1/e.
    low, high = 1 / (1 + ratio), 1.0
    for _ in range(_BISECTIONS):
        share = (low + high) / 2
        mu = ratio * share
        low, high = (share, high) if share < 1 + mu * math.log(mu) else (low, share)
    return Residual(ratio * low, ratio, low)
