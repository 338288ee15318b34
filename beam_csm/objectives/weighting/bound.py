"""A bound on F from f's own bound, and what it needs to know of evicted events.

Cut the weights at any level θ that no evicted event passes. The layers below θ are worth at most θ
times f's bound, which covers evicted events by f's own outline. Those above hold retained events
alone, and are F again with every weight less θ.
"""

from typing import TYPE_CHECKING

import numpy as np

from beam_csm.events.columns import Floats, Integers
from beam_csm.objectives.base import Objective, largest
from beam_csm.objectives.bounds.summaries import joined, parts_of

if TYPE_CHECKING:
    from beam_csm.objectives.weighting.objective import Weighted


def widened(
    objective: "Weighted", members: tuple[int, ...], k: int, earlier: Floats, rows: Integers
) -> Floats:
    """Has the heaviest event's relevance and birth, which outlast an epoch as its weight would not;
    the k largest values under f; and f's outline."""
    heaviest, alone, own = parts_of(earlier, 3)
    inner = objective.inner
    weighings = objective.features[-1].take(rows).values if len(rows) else np.empty(0)
    if len(rivals := np.append(heaviest, weighings).reshape(-1, 2)):
        heaviest = rivals[objective.decay.weights(*rivals.T).argmax()]
    own = inner.evaluate(members).outline(k, own, rows)
    return joined(heaviest, largest(k, alone, inner.singletons[rows]), own)


def bound(objective: "Weighted", k: int, members: tuple[int, ...], outline: Floats) -> float:
    """The outline is empty only if nothing was evicted."""
    heaviest, alone, own = parts_of(outline, 3)
    lowest = objective.decay.weights(*heaviest.reshape(-1, 2).T).max(initial=0.0)
    below = objective.inner.bound(k, members, alone, own)
    levels = np.quantile(objective.weights[list(members or [0])], [0, 0.25, 0.5])
    nothing, least = np.empty(0), max(lowest, objective.weights.max()) * below
    for level in np.unique(np.maximum(levels, lowest)).tolist():
        above = Objective.bound(objective.lightened(level), k, members, nothing, nothing)
        least = min(least, level * below + above)
    return float(least)
