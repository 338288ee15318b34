"""What a living shelf holds beside a plain stream's state, and how that is bounded and stored.

It has a clock, the times of the latest versions, and what is known of evicted events for as long as
they may be alive.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from beam_csm.algorithms.base import State
from beam_csm.algorithms.changes import NO_ROW
from beam_csm.algorithms.living.search import Living
from beam_csm.engine import incidents
from beam_csm.engine.certificate import allowing_for_rounding, upper_bound
from beam_csm.engine.eviction.evicted import Evicted
from beam_csm.engine.eviction.limit import fitting
from beam_csm.engine.eviction.successors import successors
from beam_csm.engine.eviction.until_expiry import (
    EVICTED_UNTIL_EXPIRY,
    EvictedUntilExpiry,
    densities,
)
from beam_csm.engine.id_hashes import hashes_of
from beam_csm.engine.options import Options
from beam_csm.engine.pool import Pool
from beam_csm.engine.ruled_bound import most_that_fit, ruled_bound
from beam_csm.engine.storage.generations import Generation
from beam_csm.engine.stream import Stream
from beam_csm.engine.versions import VERSIONS, Versions
from beam_csm.events import columns
from beam_csm.events.columns import Floats, Integers, Mask
from beam_csm.events.rules import END, FOREVER, costs_in
from beam_csm.objectives.base import Evaluation, Objective, as_rows

SHORTEST_GAP = 64
"""The fewest events between two reviews under a budget, once the stream is under way."""

_LONGEST_PERIOD = 1024
_SPARSE = 0.8  # Dead rows are cleared away once fewer than this share of all are alive.


class LivingState(Stream):
    _algorithm: Living

    def __init__(
        self,
        options: Options,
        objective: Objective,
        key: str | None = None,
        window: str | None = None,
    ) -> None:
        self._clock = -FOREVER  # It is ahead of the last step if `advance` has moved it.
        self._arrived, self._review_gap = 0, SHORTEST_GAP
        self._held = np.zeros(0, np.bool_)  # It passes from one algorithm to the next.
        self._caps = [most for _, most in options.rules.caps]
        self._versions, self._generation = Versions(), Generation()
        self._evicted_living = EvictedUntilExpiry(options.rules.max_age)
        self._has_outlived = False
        super().__init__(options, objective, key, window)
        # Every so many events, dead rows are cleared away and living ones evicted if need be.
        self._period = math.ceil(min(self._retention.limit / 4, _LONGEST_PERIOD))

    def _adopt(self, pool: Pool, stored: State | None) -> None:
        super()._adopt(pool, stored)
        self._algorithm.set_rows(pool.rule_columns, self._held)

    def _row_of(self, event_id: str) -> int:
        """The row that an id now has, or `NO_ROW`."""
        row_of, _ = self._pool.look_up(hashes_of([event_id]), self._algorithm.held)
        return row_of.get(event_id, NO_ROW)

    def _narrow_to(self, rows: Integers, pool: Pool | None = None) -> None:
        algorithm = self._algorithm
        self._held = algorithm.held[rows]
        if len(algorithm.target):
            algorithm.target = algorithm.target[np.isin(algorithm.target, rows)]
        super()._narrow_to(rows, pool)

    def _living(self) -> Integers:
        return self._algorithm.living(self._clock)

    @property
    def _members(self) -> tuple[int, ...]:
        return self._algorithm.solution.members

    @property
    def _expired_by(self) -> int:
        """Every event of this time or earlier has expired."""
        max_age = self._rules.max_age
        return max(self._clock - max_age, -FOREVER) if max_age else -FOREVER

    @property
    def footprint(self) -> int:
        return super().footprint + self._versions.nbytes

    @property
    def revision(self) -> tuple[int, int]:
        return self.seq + self._arrived, self._clock

    @property
    def next_expiry(self) -> int:
        next_step_at, max_age = self._algorithm.next_step_at, self._rules.max_age
        if self._members or next_step_at < FOREVER or not max_age:
            return next_step_at
        # An empty shelf wakes once more, to drop all that it still remembers.
        ends = [*self._pool.rule_columns[self._algorithm.held, END].tolist()]
        ends += self._evicted_living.ends.tolist()
        ends += [self._versions.latest + max_age] * (self._versions.latest > -FOREVER)
        return max(ends, default=FOREVER)

    def _evict(self) -> None:
        pool, living = self._pool, self._living()
        most = self._retention.limit - self._period + 1
        costs = self._retention.costs(pool.since(0))[living] if len(living) else living
        is_spare = ~self._algorithm.solution.is_member(living)
        if costs[is_spare].sum() > most:
            is_spare[living.searchsorted(self._needed_for_reference(living))] = False
        is_over = costs[is_spare].sum() > most
        # What is remembered of evicted events must not depend on the dead rows still around.
        if len(living) < (1 if is_over else _SPARSE) * len(pool):
            self._narrow_to(living)
        if is_over:
            self._keep_successors(is_spare, costs)

    def _keep_successors(self, is_spare: Mask, costs: Integers) -> None:
        """All rows are alive. `costs` are what they count for against the limit."""
        pool, solution, k = self._pool, self._algorithm.solution, self.options.k
        rules = pool.rule_columns, self._caps, k, self._rules.revises
        budget, stays = self._algorithm.improver.budget, ~is_spare
        choose = partial(successors, solution, is_spare.nonzero()[0], pool.seqs, *rules, budget)
        # What a reference retains is an even sample of each cohort, and so takes over half the job.
        limit, sampled = self._retention.limit, int(stays.sum()) - len(solution.members)
        stays[fitting(math.ceil(max(limit / 2 - sampled, limit / 4)), choose, costs)] = True
        if len(gone := (~stays).nonzero()[0]):
            evicted, ends = self._evicted_living.alive_at(self._clock), pool.rule_columns[gone, END]
            prices = costs_in(pool.rule_columns)[gone] if budget else None
            self._evicted_living = evicted.plus(solution, gone, ends, k, self._clock, prices)
            self._narrow_to(stays.nonzero()[0])

    def _clear_if_empty(self) -> None:
        """Leaves a key that has nothing alive with next to no state."""
        if self._members:
            return
        if len(self._evicted_living.ends) and self._evicted_living.ends.max() <= self._clock:
            self._evicted_living, self._saved_rows = EvictedUntilExpiry(self._rules.max_age), None
        if -FOREVER < self._versions.latest <= self._expired_by:
            self._versions.merge(self._expired_by)
            self._forget_what_is_stored()
        if len(self._pool) and not len(living := self._living()):
            self._narrow_to(living)

    def _check_successors(self) -> None:
        """Notes when fewer than k living rows are worth as much alone as an evicted event."""
        # A reference that follows retains its own sample, and makes old values meaningless.
        if not len(self._evicted_living.ends) or self._reference is not None:
            return
        best = self._evicted_living.best_value(self._clock)
        values = self._pool.objective.singletons[living := self._living()]
        has_outlived = best > 0 and int((values >= best).sum()) < self.options.k
        if has_outlived and self._rules.budget:  # Those as good for their cost may still fill it.
            costs = costs_in(self._pool.rule_columns)[living]
            as_good = costs[
                densities(values, costs) >= self._evicted_living.best_density(self._clock)
            ]
            has_outlived = len(as_good) < self.options.k and as_good.sum() < self._rules.budget
        if has_outlived and not self._has_outlived:
            self._note(incidents.OUTLIVED_SUCCESSORS, str, incidents.OUTLIVED_WARNING)
        self._has_outlived = has_outlived

    def _rescale(self, factor: float) -> None:
        self._evicted_living = self._evicted_living.scaled(factor)
        super()._rescale(factor)
        self._value = self._algorithm.solution.value  # Some weights may have fallen to 0.

    def _covered(self) -> tuple[Pool, Evaluation, Evicted]:
        evicted = self._as_now(self._evicted_living.evicted(self._clock))
        members = as_rows(self._algorithm.solution.members)
        living = np.union1d(self._living(), members)  # A member may be due to expire just now.
        pool = self._pool.narrowed(living)
        return pool, pool.objective.evaluate(living.searchsorted(members).tolist()), evicted

    def _least_costs(self, evicted: Evicted) -> tuple[float, Floats]:
        """The least that any of these events costs, and that one of each of their values does."""
        own = self._evicted_living
        return own.least_cost(self._clock), own.least_costs(self._clock)

    def _certificate(self) -> tuple[float, bool]:
        (pool, solution, evicted), k = self._covered(), self.options.k
        least_cost, evicted_costs = self._least_costs(evicted)
        if budget := self._rules.budget:
            k = most_that_fit(costs_in(pool.rule_columns), least_cost, k, budget)
        bound = upper_bound(solution, evicted, k)
        if bound > solution.value and (self._caps or self._rules.pin_when or budget):
            rules = pool.rule_columns, self._caps
            ruled = ruled_bound(solution, *rules, evicted.singletons, k, budget, evicted_costs)
            bound = min(bound, allowing_for_rounding(ruled, solution.value))
        return bound, not evicted.count

    def _export(self) -> dict[str, Any]:
        costs = [[end, *each] for end, each in self._evicted_living.costs.items()]
        of_budget = {"evicted_costs": costs, "review_gap": self._review_gap}
        return {
            **super()._export(),
            "clock": self._clock,
            "arrived": self._arrived,
            "held": np.packbits(self._algorithm.held).tobytes(),
            "horizon": self._versions.horizon,
            "generation": self._generation.number,
            "forgone": bool(len(self._evicted_living.ends)),
            **(of_budget if self._rules.budget else {}),
        }

    def _forget_what_is_stored(self) -> None:
        self._saved_rows, self._generation = None, Generation()

    def _history(self) -> tuple[list[bytes], bool]:
        if self._generation.is_bloated(self.footprint):
            self._forget_what_is_stored()
        chunks, is_renumbered = super()._history()
        generation = self._generation
        if is_renumbered:
            chunks += self._evicted_living.to_chunks()
            generation = generation.next(self._versions.nbytes)
        replace = is_renumbered and not generation.number
        chunks = generation.labelled(chunks) + self._versions.to_chunks(replace, self._expired_by)
        stored_bytes = generation.stored_bytes + sum(map(len, chunks))
        self._generation = generation._replace(stored_bytes=stored_bytes)
        return chunks, replace

    def _import(self, stored: Mapping[str, Any], chunks: list[bytes], rows: int) -> list[bytes]:
        self._clock, self._arrived = int(stored["clock"]), int(stored["arrived"])
        self._review_gap = int(stored.get("review_gap", SHORTEST_GAP))
        self._held = columns.unpacked(stored["held"], rows)
        self._versions = Versions.from_chunks(chunks, stored["horizon"])
        number = int(stored.get("generation", 0))  # Version 2 has none.
        self._generation = Generation(number, sum(map(len, chunks)))
        chunks = self._generation.own([c for c in chunks if not c.startswith(VERSIONS.tag)])
        evicted = EvictedUntilExpiry.from_chunks(chunks, stored["forgone"], self._rules.max_age)
        costs = {int(end): (float(a), float(b)) for end, a, b in stored.get("evicted_costs", ())}
        self._evicted_living = evicted._replace(costs=costs)
        others = [chunk for chunk in chunks if not chunk.startswith(EVICTED_UNTIL_EXPIRY.tag)]
        return super()._import(stored, others, rows)

    def _remove_forbidden_members(self) -> int:
        self._algorithm.conform(self._clock)
        self._held = self._algorithm.held  # A pin that could not stay has died.
        self._now = max(self._now, self._clock)
        return super()._remove_forbidden_members()

    def _validate(self) -> None:
        super()._validate()
        held = self._pool.ids_of(self._held.nonzero()[0].tolist())
        if len(set(held)) < len(held) or not self._held[list(self._members)].all():
            raise ValueError("it holds an id twice, or has a member that it does not hold")
        if not (self._algorithm.refill_at > -FOREVER and self._algorithm.target_keeps_rules()):
            raise ValueError("the steps that it has planned break its rules")
        self._evicted_living = self._evicted_living.checked(self._pool.objective, self.options.k)
