"""How much a stream may retain."""

import math
from collections.abc import Callable

import numpy as np

from beam_csm.engine.options import Options
from beam_csm.events.arrivals import Arrivals
from beam_csm.events.columns import Integers
from beam_csm.objectives.base import Objective

_CANDIDATES_PER_MEMBER, _LEAST_PER_MEMBER = 8, 4
# With max_age, a dozen cohorts must each fit a solution and its spares into half of the limit.
_PER_AGEING_MEMBER, _MOST_GROWTH = 128, 4
_RETAINED_BYTES = 32 * 2**20


class RetentionLimit:
    """At most `limit` events. Under "auto" a large one counts as several, which bounds bytes."""

    def __init__(self, options: Options, objective: Objective) -> None:
        self.limit: float = options.max_candidates or math.inf
        self._bytes_per_event, self._most_cost = math.inf, 1
        if options.max_candidates == "auto":
            usual = objective.default_candidates
            self.limit = max(usual, _CANDIDATES_PER_MEMBER * options.k)
            if options.rules.max_age and not objective.may_fail:
                wanted = min(_PER_AGEING_MEMBER * options.k, _MOST_GROWTH * usual)
                self.limit = max(self.limit, wanted)
            self._bytes_per_event = _RETAINED_BYTES / self.limit
            self._most_cost = int(self.limit) // (_LEAST_PER_MEMBER * options.k)

    def _costs(self, arrivals: Arrivals) -> Integers | None:
        """How many each event counts as. It is None if each is one, as it nearly always is."""
        if (
            self._most_cost > 1
            and (sizes := arrivals.sizes()).max(initial=0) > self._bytes_per_event
        ):
            costs: Integers = (
                np.ceil(sizes / self._bytes_per_event).astype(np.int64).clip(1, self._most_cost)
            )
            return costs
        return None

    def costs(self, arrivals: Arrivals) -> Integers:
        return (
            np.ones(len(arrivals), np.int64) if (costs := self._costs(arrivals)) is None else costs
        )

    def cost(self, arrivals: Arrivals) -> int:
        size = sum(map(len, arrivals.kept or ()))
        for column in arrivals.features:
            size += len(column.values) * column.bytes_per_value
        costs = None if size <= self._bytes_per_event else self._costs(arrivals)
        return len(arrivals) if costs is None else int(costs.sum())

    def until_over(self, arrivals: Arrivals, room: float) -> int:
        """How many events it takes to overfill this room."""
        if (costs := self._costs(arrivals)) is None:
            return int(min(max(room, 0), len(arrivals))) + 1
        return int(costs.cumsum().searchsorted(room, "right")) + 1


def fitting(room: int, choose: Callable[[int], Integers], costs: Integers) -> Integers:
    """Returns as many rows as fit the room, from a function that chooses any number."""
    rows = choose(room)
    while (cost := int(costs[rows].sum())) > max(room, len(rows)):
        rows = choose(len(rows) * room // cost)
    return rows
