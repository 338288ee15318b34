"""The stream of one shard, which says what to pass on to its key."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from beam_csm.algorithms.changes import ARRIVAL, Changes
from beam_csm.algorithms.living.search import WAIT
from beam_csm.engine.eviction.evicted import Evicted
from beam_csm.engine.eviction.shortlist import most_promising
from beam_csm.engine.eviction.until_expiry import densities
from beam_csm.engine.id_hashes import hashes_of
from beam_csm.engine.living_stream import LivingStream
from beam_csm.engine.options import Options
from beam_csm.engine.pool import Pool
from beam_csm.engine.shards.reports import Report
from beam_csm.engine.stream import Stream
from beam_csm.engine.versions import Versions
from beam_csm.events.arrivals import Arrivals
from beam_csm.events.columns import Integers
from beam_csm.events.rules import FOREVER, costs_in
from beam_csm.events.wire import Format
from beam_csm.objectives.base import Objective, as_rows

PASSED_IDS = Format("state", b"CSMP", 1)

_REPORTED_PER_MEMBER = 2


class ShardOptions(Options):
    """The key's options, but with one change a step and no pace. No consumer sees those changes."""

    def __init__(self, options: Options) -> None:
        vars(self).update(vars(options), max_changes=1, epsilon=None, max_swaps=None, _decisions={})
        vars(self).update(algorithm="auto", routine="local-search", textbook=False)


class Pass(NamedTuple):
    """An event for the key.

    Attributes:
        cause: the arrival that made the step, counted among those taken since `take_passes`. It is
            None if time alone made the step, at `due`.
        event: the event that was added, or None if it is the arrival itself that concerns the key.
        is_silent: its step passes on the arrival too, so the key must make no change for this one.
    """

    cause: int | None
    event: Arrivals | None
    is_silent: bool = False
    due: int = 0


class ShardStream(Stream):
    # These are replaced and never changed in place, so that a step which fails leaves no trace.
    _passes: tuple[list[Pass], ...] = ()
    _taken = 0

    def take_passes(self) -> list[Pass]:
        """Returns what the steps since the last call pass on, in their order."""
        passes, self._passes, self._taken = self._passes, (), 0
        return [each for part in passes for each in part]

    def _report(self, changes: Changes, ids: Sequence[str], *rest: Any) -> None:
        if passes := list(self._passes_for(changes, ids)):
            self._passes = *self._passes, passes
        self._taken += len(ids)
        super()._report(changes, ids, *rest)

    def _passes_for(self, changes: Changes, ids: Sequence[str]) -> Iterator[Pass]:
        """An event that is added twice is passed on twice, since the key may have evicted it."""
        for arrival, cause, due, added, *_ in zip(*changes, strict=True):
            for event in map(self._event_at, added):
                yield Pass(self._taken + arrival if cause == ARRIVAL else None, event, due=due)

    def _event_at(self, row: int) -> Arrivals:
        return self._pool.arrivals(as_rows([row]))

    def report(self) -> Report:
        pool, solution, others = self._covered()
        k, rows = self.options.k, np.arange(len(pool))
        spare = rows[~solution.is_member(rows)]
        count = _whole_events(self.options, pool.objective)
        best = most_promising(solution, spare, pool.seqs, count, k)
        known = np.union1d(best, solution.member_rows)
        of_budget = self._cost_limits(pool, others, np.setdiff1d(spare, best))
        if len(best) < len(spare):
            others = others.plus(solution, pool.narrowed(known).objective, known, k)
        if self._rules.living:  # The events to which the others add so little may leave.
            others = replace(others, joint_gain=np.inf if others.count else 0.0)
        whole = replace(pool.arrivals(np.sort(best)), kept=None) if len(best) else None
        return Report(self.seq, self._now, self._decay.epoch, whole, others, *of_budget)

    def _cost_limits(self, pool: Pool, evicted: Evicted, rows: Integers) -> tuple[float, float]:
        """The least cost and the highest value for cost, of the evicted events and these rows."""
        return 0.0, 0.0


def _whole_events(options: Options, objective: Objective) -> int:
    """Together, the reports have about as many as one stream would retain."""
    return max(
        objective.default_candidates // int(options.shards), _REPORTED_PER_MEMBER * options.k
    )


class LivingShardStream(ShardStream, LivingStream):
    """Once an id has been passed on, so are all its updates and deletes: the key may hold it."""

    def __init__(self, *args: Any) -> None:
        self._passed = Versions()  # It has the time at which each id was last passed on.
        super().__init__(*args)

    def _take_run(self, run: Any, *rest: Any) -> None:
        self._run = run
        super()._take_run(run, *rest)

    def _passes_for(self, changes: Changes, ids: Sequence[str]) -> Iterator[Pass]:
        passes = super()._passes_for(changes, ids)
        if not self._rules.revises:
            yield from passes
            return
        by_arrival = defaultdict[int, list[Pass]](list)
        arrivals = (
            n for n, added in zip(changes.arrivals, changes.added, strict=True) for _ in added
        )
        for arrival, each in zip(arrivals, passes, strict=True):
            by_arrival[arrival].append(each)
        steps = self._run.steps.tolist() if ids else []
        clock_of = {label: clock for label, clock, action, _, _ in steps if action != WAIT}
        hashes, max_age = hashes_of(ids), self._rules.max_age
        passed, changed = self._passed.times_of(hashes), dict[int, int]()

        def note(names: Iterable[str]) -> None:
            for id_hash in hashes_of(names).tolist():
                if max_age or id_hash not in passed:
                    passed[id_hash] = changed[id_hash] = max(now, 0)

        for arrival in range(len(ids) + 1):
            own = by_arrival.get(arrival, [])
            for each in (each for each in own if each.cause is None):
                now = each.due
                note(each.event.ids if each.event else ())
                yield each
            if (now := clock_of.get(arrival, FOREVER)) == FOREVER:
                continue  # The arrival has changed nothing, or there is none.
            last = passed.get(hashes.item(arrival))
            is_known = last is not None and not (max_age and last + max_age <= now)
            for each in (each for each in own if each.cause is not None):
                assert each.event is not None
                if not (is_known and each.event.ids[0] == ids[arrival]):
                    note(each.event.ids)
                    yield each._replace(is_silent=is_known)
            if is_known:
                note([ids[arrival]])
                yield Pass(self._taken + arrival, None)
        self._passed.record(changed)
        self._passed.tidy(self._expired_by, (), FOREVER)

    def _cost_limits(self, pool: Pool, evicted: Evicted, rows: Integers) -> tuple[float, float]:
        if not self._rules.budget:
            return super()._cost_limits(pool, evicted, rows)
        (least, of_evicted), costs = self._least_costs(evicted), costs_in(pool.rule_columns)[rows]
        values = np.append(evicted.singletons, pool.objective.singletons[rows])
        highest = densities(values, np.append(of_evicted, costs)).max(initial=0.0)
        return float(costs.min(initial=least)), float(highest)

    @property
    def footprint(self) -> int:
        return super().footprint + self._passed.nbytes

    def _history(self) -> tuple[list[bytes], bool]:
        chunks, replaces = super()._history()
        own = self._passed.to_chunks(replaces, self._expired_by)
        return chunks + list(map(PASSED_IDS.seal, own)), replaces

    def _import(self, stored: Mapping[str, Any], chunks: list[bytes], rows: int) -> list[bytes]:
        own, others = PASSED_IDS.separate(chunks)
        self._passed = Versions.from_chunks(own, -FOREVER)
        return super()._import(stored, others, rows)
