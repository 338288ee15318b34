"""What a living stream remembers of evicted events, for as long as they may be alive.

An objective's summary cannot forget an event. So time is cut into *eras* as long as `max_age`, and
each era has a summary of the evicted events that live to see it. Only two can be open at once.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from beam_csm.engine.eviction.evicted import Evicted
from beam_csm.engine.eviction.successors import COHORTS, outclassed_by
from beam_csm.events.columns import Floats, Integers
from beam_csm.events.rules import FOREVER
from beam_csm.events.wire import Format
from beam_csm.objectives.base import Evaluation, Objective, as_rows

EVICTED_UNTIL_EXPIRY = Format("state", b"CSMG", 1)

_TINY = 1e-300
_LEAST_COST = 1e-30  # It is nothing beside any budget.


def densities(values: Floats, costs: Floats) -> Floats:
    """Value for cost. It is always finite."""
    return values / np.maximum(costs, np.maximum(values * _TINY, _LEAST_COST))


class EvictedUntilExpiry(NamedTuple):
    """Enough about evicted events to bound the optimum at any time to come.

    Attributes:
        values, ends: the values alone and times of expiry of enough of them to include, at any
            time, the k largest values of those still alive.
        summaries: the objective's summary for each era. One that is empty stays so, since it
            would otherwise miss the events that were evicted before.
        costs: under a budget, for each of those times the events' least cost and their highest
            value for cost. The head stores them.
    """

    max_age: int | None
    values: Floats = np.empty(0)
    ends: Integers = np.empty(0, np.int64)
    summaries: Mapping[int, Floats] = {}
    costs: Mapping[int, tuple[float, float]] = {}

    def _era(self, time: Any) -> Any:
        return time // self.max_age if self.max_age else time * 0

    @property
    def _rounding(self) -> int:
        return -(-(self.max_age or 0) // COHORTS)

    def best_value(self, now: int) -> float:
        """The largest value alone of an evicted event that has surely not expired."""
        return float(self.values[self.ends - self._rounding > now].max(initial=0.0))

    def best_density(self, now: int) -> float:
        """As `best_value`, for its cost."""
        alive = (density for end, (_, density) in self.costs.items() if end - self._rounding > now)
        return max(alive, default=0.0)

    def least_cost(self, now: int) -> float:
        """No evicted event that may be alive costs less."""
        alive = self.alive_at(now)
        unknown = 0.0 if len(alive.ends) else math.inf
        return min((least for least, _ in alive.costs.values()), default=unknown)

    def least_costs(self, now: int) -> Floats:
        """For each value that `evicted` has, the least that an event of such value can cost."""
        alive = self.alive_at(now)
        highest = max((density for _, density in alive.costs.values()), default=math.inf)
        return np.maximum(alive.values / max(highest, _TINY), self.least_cost(now))

    def scaled(self, factor: float) -> Self:
        """The same after f was multiplied by a factor."""
        costs = {end: (least, density * factor) for end, (least, density) in self.costs.items()}
        return self._replace(values=self.values * factor, costs=costs)

    def alive_at(self, now: int) -> "EvictedUntilExpiry":
        if not (alive := self.ends > now).any():
            return EvictedUntilExpiry(self.max_age)
        summaries = {era: each for era, each in self.summaries.items() if era >= self._era(now)}
        costs = {end: each for end, each in self.costs.items() if end > now}
        return EvictedUntilExpiry(
            self.max_age, self.values[alive], self.ends[alive], summaries, costs
        )

    def without_summaries(self, now: int) -> "EvictedUntilExpiry":
        eras = self._era(now), self._era(now) + 1
        return self._replace(summaries=dict.fromkeys(eras, np.empty(0)))

    def plus(
        self,
        solution: Evaluation,
        rows: Integers,
        ends: Integers,
        k: int,
        now: int,
        costs: Floats | None = None,
    ) -> "EvictedUntilExpiry":
        """The same after evicting these rows, which expire at `ends`."""
        summaries, eras = dict(self.summaries), self._era(ends)
        for era in range(self._era(now), int(eras.max()) + 1):
            if len(earlier := summaries.get(era, np.empty(0))) or era not in summaries:
                summaries[era] = solution.outline(k, earlier, rows[eras >= era])
        if self.max_age:  # Times are rounded up to a few moments, and at most k are kept for each.
            ends = -(-ends // self._rounding) * self._rounding
        values = solution.objective.singletons[rows]
        known = self.costs if costs is None else self._with_costs(values, ends, costs)
        values = np.append(self.values, values)
        needed = outclassed_by(values, ends := np.append(self.ends, ends)) < k
        return EvictedUntilExpiry(self.max_age, values[needed], ends[needed], summaries, known)

    def _with_costs(
        self, values: Floats, ends: Integers, costs: Floats
    ) -> dict[int, tuple[float, float]]:
        known = dict(self.costs)
        if len(self.ends) and not known:  # A retuning has made the earlier ones unknown.
            known[int(self.ends.max())] = 0.0, 1 / _TINY
        for end in np.unique(ends).tolist():
            (least, density), own = known.get(end, (math.inf, 0.0)), ends == end
            density = float(densities(values[own], costs[own]).max(initial=density))
            known[end] = float(costs[own].min(initial=least)), density
        return known

    def evicted(self, now: int) -> Evicted:
        """Those that may be alive now, as the certificate takes them."""
        if not len(values := self.alive_at(now).values):
            return Evicted()
        summary = self.summaries.get(self._era(now), np.empty(0))
        return Evicted(len(values), values, math.inf, summary)

    def to_chunks(self) -> list[bytes]:
        summaries = [[era, each.astype("<f8").tobytes()] for era, each in self.summaries.items()]
        content = self.values.tolist(), self.ends.tolist(), summaries
        return [EVICTED_UNTIL_EXPIRY.seal(content)] if len(self.ends) else []

    @classmethod
    def from_chunks(cls, chunks: Iterable[bytes], is_stored: bool, max_age: int | None) -> Self:
        """Chunks of other kinds are passed over."""
        if (
            len(own := [chunk for chunk in chunks if chunk.startswith(EVICTED_UNTIL_EXPIRY.tag)])
            != is_stored
        ):
            raise ValueError("its record of evicted events is missing or doubled")
        if not own:
            return cls(max_age)
        with EVICTED_UNTIL_EXPIRY.opened(own[0]) as (values, ends, stored):
            summaries = {int(era): np.frombuffer(data, "<f8").astype(float) for era, data in stored}
            return cls(max_age, np.array(values, np.float64), as_rows(ends), summaries)

    def checked(self, objective: Objective, k: int) -> "EvictedUntilExpiry":
        """Fails if what was read from storage does not fit."""
        for summary in self.summaries.values():
            Evicted(summary=summary).checked(objective, k)
        return self.alive_at(-FOREVER)
