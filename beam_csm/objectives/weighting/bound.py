"""A bound on F from f's own bound, and what it needs to know of evicted events.

Cut the weights at any level θ that no evicted event passes. The layers below θ are worth at most θ
times f's bound, which covers evicted events by f's own summary of them. The layers above hold
retained events alone, and are F again with every weight less θ.

The summary of evicted events has three parts: the heaviest one's relevance and time of birth, which
unlike its weight stay the same in a new epoch; their k largest values under f; and f's own summary.
"""

from collections.abc import Callable, Sequence

import numpy as np

from beam_csm.events.columns import Column, Floats, Integers
from beam_csm.objectives.base import Evaluation, Objective, largest, merged_or_empty
from beam_csm.objectives.bounds.summaries import joined, parts_of
from beam_csm.objectives.weighting.decay import Decay


def summarise(
    inner: Evaluation, decay: Decay, weight_column: Column, k: int, earlier: Floats, rows: Integers
) -> Floats:
    """The summary once these rows are evicted too. `inner` is f at a good solution."""
    heaviest, singletons, own = parts_of(earlier, 3)
    if len(rivals := np.append(heaviest, weight_column.take(rows).values).reshape(-1, 2)):
        heaviest = rivals[decay.weights(*rivals.T).argmax()]
    singletons = largest(k, singletons, inner.objective.singletons[rows])
    return joined(heaviest, singletons, inner.outline(k, own, rows))


def merged(inner: Objective, decay: Decay, k: int, summaries: Sequence[Floats]) -> Floats:
    heaviest, singletons, own = zip(*(parts_of(summary, 3) for summary in summaries), strict=True)
    rivals = np.concatenate(heaviest).reshape(-1, 2)
    first = rivals[decay.weights(*rivals.T).argmax()] if len(rivals) else ()
    return joined(first, largest(k, *singletons), merged_or_empty(inner, k, own))


def bound(
    inner: Objective,
    decay: Decay,
    weights: Floats,
    bound_above: Callable[[float], float],
    k: int,
    members: tuple[int, ...],
    summary: Floats,
) -> float:
    """`bound_above` bounds the layers above a level. The summary is empty if none was evicted."""
    heaviest, singletons, own = parts_of(summary, 3)
    lowest = decay.weights(*heaviest.reshape(-1, 2).T).max(initial=0.0)
    below = inner.bound(k, members, singletons, own)
    levels = np.quantile(weights[list(members or [0])], [0, 0.25, 0.5])
    least = max(lowest, weights.max()) * below
    for level in np.unique(np.maximum(levels, lowest)).tolist():
        least = min(least, level * below + bound_above(level))
    return float(least)
