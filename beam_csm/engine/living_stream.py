"""A stream whose events expire, are replaced or deleted, or fall under caps and pins.

A chunk's events all become rows at once. This module then works out from their ids which row each
event replaces, and the algorithm takes a whole run of such steps in one call. Rows that are not
alive do nothing, so no delta depends on when they are cleared away.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from beam_csm.algorithms.base import State
from beam_csm.algorithms.changes import NO_ROW, Changes
from beam_csm.algorithms.living.search import REPLACE, RESEND, WAIT, Living
from beam_csm.engine.certificate import allowing_for_rounding, upper_bound
from beam_csm.engine.deltas import DeltaColumns
from beam_csm.engine.eviction.successors import successors
from beam_csm.engine.eviction.until_expiry import EVICTED_UNTIL_EXPIRY, EvictedUntilExpiry
from beam_csm.engine.options import Options
from beam_csm.engine.pool import Pool
from beam_csm.engine.ruled_bound import ruled_bound
from beam_csm.engine.screening import changed_id
from beam_csm.engine.stream import Stream
from beam_csm.engine.versions import VERSIONS, Versions
from beam_csm.events import columns
from beam_csm.events.arrivals import Arrivals
from beam_csm.events.columns import Integers
from beam_csm.events.extraction.fields import Problems, field_name
from beam_csm.events.extraction.times import NO_TIME, format_time
from beam_csm.events.rules import DELETE, END, FOREVER, GROUPS, KIND, NOW, PIN
from beam_csm.objectives.base import Objective, as_rows
from beam_csm.records import Delta
from beam_csm.search.improver import UNLIMITED

_LONGEST_PERIOD = 1024
_EVENTS_PER_REVIEW = 16  # for each member, since a review runs greedy
_DEPARTED_IDS, _DEPARTED_IDS_WHEN_EMPTY = 1024, 16
_SPARSE = 0.8  # Dead rows are cleared away once fewer than this share of all are alive.


def stream_class(options: Options) -> type[Stream]:
    return LivingStream if options.rules.living else Stream


class _Run(NamedTuple):
    """Events that the algorithm takes in one call.

    Attributes:
        steps: the entries of its table of steps, row by row.
        ids, times, moments: as `Stream._report` takes them, for the events that were not refused.
    """

    steps: list[int]
    ids: list[str]
    times: list[int]
    moments: list[int]


class LivingStream(Stream):
    _algorithm: Living

    def __init__(
        self,
        options: Options,
        objective: Objective,
        key: str | None = None,
        window: str | None = None,
    ) -> None:
        self._clock = -FOREVER  # It is ahead of the last step if `advance` has moved it.
        self._arrived = 0
        self._held = np.zeros(0, np.bool_)  # It passes from one algorithm to the next.
        self._caps = [most for _, most in options.rules.caps]
        self._versions, self._evicted_living = Versions(), EvictedUntilExpiry(options.rules.max_age)
        super().__init__(options, objective, key, window)
        # Every so many events, dead rows are cleared away and living ones evicted if need be.
        self._period = math.ceil(min(self._retention.limit / 4, _LONGEST_PERIOD))
        self._periods_per_review = math.ceil(_EVENTS_PER_REVIEW * options.k / self._period)

    def _adopt(self, pool: Pool, stored: State | None) -> None:
        super()._adopt(pool, stored)
        self._algorithm.set_rows(pool.rule_columns, self._held)
        rows = self._held.nonzero()[0].tolist()
        self._row_of = dict(zip(pool.ids_of(rows), rows, strict=True))
        self._value = self._algorithm.solution.value if stored else 0.0

    def _narrow_to(self, rows: Integers, pool: Pool | None = None) -> None:
        self._held = self._algorithm.held[rows]
        super()._narrow_to(rows, pool)

    def _living(self) -> Integers:
        return self._algorithm.living(self._clock)

    @property
    def _members(self) -> tuple[int, ...]:
        return self._algorithm.solution.members

    @property
    def revision(self) -> tuple[int, int]:
        return self.seq + self._arrived, self._clock

    @property
    def next_expiry(self) -> int:
        if self._members or not self._rules.max_age:
            return self._algorithm.next_expiry
        ends = np.append(
            self._pool.rule_columns[self._algorithm.held, END], self._evicted_living.ends
        )
        return int(ends.max()) if len(ends) else FOREVER

    def advance(self, now: int, most_steps: float = math.inf) -> DeltaColumns:
        deltas = self._no_deltas()
        self._expire(now, deltas, int(min(most_steps, UNLIMITED)))
        self._forget_if_empty()
        self._clear_if_empty()
        return deltas

    def _expire(self, now: int, deltas: DeltaColumns, most_steps: int = UNLIMITED) -> None:
        if self._algorithm.next_expiry <= now:
            changes = self._algorithm.run(np.array([[0, now, WAIT, NO_ROW, NO_ROW]]), most_steps)
            self._report(changes, (), (), (), deltas, False)
            self._clock = self._now = deltas.event_micros[-1]
            self._forget_if_empty()
        self._clock = max(self._clock, now)

    def remove(self, event_id: str) -> Delta:
        self._now, deltas = max(self._now, self._clock), self._no_deltas()
        time = self._clock if self._clock > -FOREVER else NO_TIME
        old = self._row_of.pop(event_id, NO_ROW)
        steps = [] if old == NO_ROW else [0, self._clock, REPLACE, old, NO_ROW]
        self._take_run(_Run(steps, [event_id], [time], [self._now]), deltas, True)
        if time != NO_TIME:
            self._versions.record(event_id, max(time, self._versions.times.get(event_id, time)))
        self._forget_if_empty()
        self._count(1)
        return next(iter(deltas))

    def _room(self) -> float:
        return self._period - 1 - self._spare

    def _take_or_undo(self, arrival: Arrivals, deltas: DeltaColumns, keep_empty: bool) -> Problems:
        # Expiries that are due stand, whatever becomes of the event.
        name = arrival.ids[0]
        self._move_clock(name, int(self._rules.clocks(arrival.features)[0]), deltas)
        version = self._versions.times.get(name)
        if refused := super()._take_or_undo(arrival, deltas, keep_empty):
            self._versions.restore(name, version)
        return refused

    def _take(
        self, chunk: Arrivals, deltas: DeltaColumns, keep_empty: bool, stop_at_refusal: bool
    ) -> Problems:
        rule_columns = self._rules.rule_columns(chunk.features)
        self._move_clock(chunk.ids[0], rule_columns.item(0, NOW), deltas)
        self._keep_epoch_ahead(self._now)
        if not all(ids := chunk.ids):
            ids = [name or f"#{number}" for number, name in enumerate(ids, self._arrived + 1)]
            chunk = replace(chunk, ids=ids)
        rows, unfit = self._add_rows(chunk, rule_columns)
        facts = rows, chunk.times.tolist(), *rule_columns[:, :GROUPS].T.tolist()
        events = list(zip(ids, *facts, strict=True))
        refused, taken = Problems(), 0
        while taken < len(events) and not (refused and stop_at_refusal):
            if taken:
                self._move_clock(ids[taken], rule_columns.item(taken, NOW), deltas)
            run, taken = self._next_run(events, taken, unfit, refused, stop_at_refusal)
            self._take_run(run, deltas, keep_empty)
            if taken - 1 not in refused:
                self._forget_if_empty()
        self._arrived += taken
        self._count(self._retention.cost(chunk.between(0, taken)))
        return refused

    def check_leap(self, event_id: str, now: int) -> None:
        if self._members and now - self._clock > self._lifetime:
            self._note_leap(event_id, self._clock, now)

    def _move_clock(self, event_id: str, now: int, deltas: DeltaColumns) -> None:
        """Moves it to an event. At equal times, expiry comes first."""
        self.check_leap(event_id, now)
        self._expire(now, deltas)
        self._now = max(self._now, now)

    def _next_run(
        self,
        events: list[tuple[Any, ...]],
        start: int,
        unfit: Problems,
        refused: Problems,
        stop_at_refusal: bool,
    ) -> tuple[_Run, int]:
        """Works out what the events from `start` on do, and returns where it stopped.

        It stops before an event whose effect depends on the members: a pin, a leap of the clock,
        and one that may find nothing alive, so that old versions are forgotten.
        """
        steps, ids, times, moments = run = _Run([], [], [], [])
        row_of, kept_of, revises = self._row_of, self._pool.kept_of, self._rules.revises
        survivor, alive_until = self._longest_lived() if revises else (NO_ROW, math.inf)
        for index in range(start, len(events)):
            name, row, time, kind, now, end = events[index]
            clock = max(self._clock, now)
            if index > start and (
                kind == PIN or clock >= alive_until or now - self._clock > self._lifetime
            ):
                return run, index
            self._clock, self._now = clock, max(self._now, now)
            old, new = row_of.get(name, NO_ROW), row if end > clock else NO_ROW
            verdict = unfit.get(index) or self._verdict(name, time, kind, old, row, new != NO_ROW)
            if verdict is True:
                is_resent = NO_ROW not in (old, new) and kept_of(old) != kept_of(new)
                steps += len(ids), clock, RESEND if is_resent else REPLACE, old, new
                if old != NO_ROW:
                    del row_of[name]
                    alive_until = -math.inf if old == survivor else alive_until
                if new != NO_ROW:
                    row_of[name] = new
                    if end >= alive_until:
                        survivor, alive_until = new, end
                if revises and time != NO_TIME:
                    self._versions.record(name, time)
            else:
                steps += len(ids), clock, WAIT, NO_ROW, NO_ROW
            if isinstance(verdict, str):
                refused[index] = verdict
                if stop_at_refusal:
                    return run, index + 1
            else:
                ids.append(name)
                times.append(time)
                moments.append(self._now)
        return run, len(events)

    def _longest_lived(self) -> tuple[int, float]:
        """The newest living row, which is likely to live longest, and when it expires."""
        if not len(living := self._living()):
            return NO_ROW, -math.inf
        return living.item(-1), self._pool.rule_columns.item(living.item(-1), END)

    def _take_run(self, run: _Run, deltas: DeltaColumns, keep_empty: bool) -> None:
        changes = self._algorithm.run(np.array(run.steps, np.int64).reshape(-1, 5))
        if self._rules.upsert:
            self._hide_unseen_updates(changes)
        self._report(changes, run.ids, run.times, run.moments, deltas, keep_empty)

    def _hide_unseen_updates(self, changes: Changes) -> None:
        """A new version of a member concerns consumers only if its kept fields differ."""
        ids, kept_of = self._pool.ids, self._pool.kept_of
        for added, removed in zip(changes.added, changes.removed, strict=True):
            for old in removed if added else ():
                if ids[old] == ids[added[-1]] and kept_of(old) == kept_of(added[-1]):
                    added.pop()
                    removed.remove(old)
                    break

    def _add_rows(self, chunk: Arrivals, rule_columns: Integers) -> tuple[list[int], Problems]:
        """Each event's row, or `NO_ROW` for a delete and for one that the objective refuses."""
        indexes, rows = (rule_columns[:, KIND] != DELETE).nonzero()[0], np.full(len(chunk), NO_ROW)
        scored = chunk if len(indexes) == len(chunk) else chunk.take(indexes)
        refusals = self._pool.refusals(scored.features) if len(scored) else {}
        unfit = {int(indexes[place]): reason for place, reason in refusals.items()}
        if unfit:
            indexes = np.delete(indexes, list(refusals))
            scored = chunk.take(indexes)
        if len(scored):
            rows[indexes] = len(self._pool) + np.arange(len(scored))
            self._pool.extend(scored, self._arrived + 1 + indexes)
            self._algorithm.set_rows(self._pool.rule_columns, self._algorithm.held)
            self._pool.objective.singletons  # noqa: B018 (a user's code fails here, if at all)
        return rows.tolist(), unfit

    def _verdict(
        self, name: str, time: int, kind: int, old: int, row: int, is_alive: bool
    ) -> bool | str:
        """Whether an event takes effect, or why it is refused."""
        rules, versions = self._rules, self._versions
        if time != NO_TIME and rules.revises:
            if time < versions.times.get(name, time):
                return False
            if is_alive and time < versions.horizon and name not in versions.times:
                return (
                    f"it is too late to tell whether a newer version of {name!r} has come and "
                    f"gone: ids that left by {format_time(versions.horizon)} are forgotten"
                )
        replaces = kind == DELETE or rules.upsert
        if old != NO_ROW and not replaces and self._pool.rule_columns[old, END] > self._clock:
            features = self._pool.features
            is_repeat = rules.identity(features, old) == rules.identity(features, row)
            return False if is_repeat else changed_id(name)
        return (kind == PIN and is_alive and self._why_not_pinned(row, old)) or True

    def _why_not_pinned(self, row: int, old: int) -> str | None:
        rule_columns = self._pool.rule_columns
        others = rule_columns[as_rows(member for member in self._members if member != old)]
        pins = others[others[:, KIND] == PIN]
        if len(pins) >= self.options.k:
            return f"it cannot be pinned: all {self.options.k} members are pinned already"
        for column, (field, most) in enumerate(self._rules.caps, GROUPS):
            if np.count_nonzero(pins[:, column] == rule_columns[row, column]) >= most:
                name = field_name(field)
                return f"it cannot be pinned: other pins fill the cap of {most} on its {name!r}"
        return None

    def _count(self, cost: int) -> None:
        """Notes that events of this cost were taken, and tidies up if a period is over."""
        self._spare += cost
        if self._spare >= self._period:
            self._spare = 0
            self._evict()
            if self._arrived // self._period % self._periods_per_review == 0:
                self._algorithm.review(self._clock)
        self._clear_if_empty()

    def _evict(self) -> None:
        pool, retention, living = self._pool, self._retention, self._living()
        spare = living[~self._algorithm.solution.is_member(living)]
        most = retention.limit - self._period + 1
        is_over = len(spare) and most < math.inf and retention.cost(pool.arrivals(spare)) > most
        # What is remembered of evicted events must not depend on the dead rows still around.
        if len(living) < (1 if is_over else _SPARSE) * len(pool):
            self._narrow_to(living)
        if is_over:
            self._keep_successors()
        self._trim_versions(self._living(), _DEPARTED_IDS, 2 * _DEPARTED_IDS)

    def _keep_successors(self) -> None:
        pool, solution, k = self._pool, self._algorithm.solution, self.options.k
        rows = np.arange(len(pool))
        spare = rows[~solution.is_member(rows)]
        choose = partial(successors, solution, spare, pool.seqs, pool.rule_columns, self._caps, k)
        kept = self._retention.fitting(math.ceil(self._retention.limit / 2), choose, pool.arrivals)
        if len(gone := np.setdiff1d(spare, kept)):
            evicted = self._evicted_living.alive_at(self._clock)
            self._evicted_living = evicted.plus(
                solution, gone, pool.rule_columns[gone, END], k, self._clock
            )
            self._narrow_to(np.delete(rows, gone))

    def _trim_versions(self, living: Integers, most: int, tolerated: int) -> None:
        if len(self._versions.times) > len(living) + tolerated:
            expired_by = self._clock - (self._rules.max_age or FOREVER)
            self._versions.trim(set(self._pool.ids_of(living.tolist())), most, expired_by)
            self._saved_rows = None

    def _forget_if_empty(self) -> None:
        few = _DEPARTED_IDS_WHEN_EMPTY
        if not self._members and len(self._versions.times) > few and not len(self._living()):
            self._trim_versions(as_rows(()), few, few)

    def _clear_if_empty(self) -> None:
        if not self._members:
            if len(self._evicted_living.ends) and self._evicted_living.ends.max() <= self._clock:
                self._evicted_living, self._saved_rows = (
                    EvictedUntilExpiry(self._rules.max_age),
                    None,
                )
            if len(self._pool) and not len(living := self._living()):
                self._narrow_to(living)

    def _rescale(self, factor: float) -> None:
        self._evicted_living = self._evicted_living._replace(
            values=self._evicted_living.values * factor
        )
        super()._rescale(factor)

    def _certificate(self) -> tuple[float, bool]:
        living, k = self._living(), self.options.k
        evicted = self._evicted_living.evicted(self._clock)
        members = as_rows(self._algorithm.solution.members)
        living = np.union1d(living, members)  # A member may be due to expire at this very moment.
        pool = self._pool.narrowed(living)
        solution = pool.objective.evaluate(living.searchsorted(members).tolist())
        bound = upper_bound(solution, evicted, k)
        if bound > solution.value and (self._caps or self._rules.pin_when):
            ruled = ruled_bound(solution, pool.rule_columns, self._caps, evicted.singletons, k)
            bound = min(bound, allowing_for_rounding(ruled, solution.value))
        return bound, not evicted.count

    def _export(self) -> dict[str, Any]:
        return {
            **super()._export(),
            "clock": self._clock,
            "arrived": self._arrived,
            "held": np.packbits(self._algorithm.held).tobytes(),
            "horizon": self._versions.horizon,
            "forgone": bool(len(self._evicted_living.ends)),
        }

    def _history(self) -> list[bytes]:
        whole = self._saved_rows is None
        evicted = self._evicted_living.to_chunks() if whole else []
        return super()._history() + self._versions.to_chunks(whole) + evicted

    def _import(self, stored: Mapping[str, Any], chunks: list[bytes], rows: int) -> list[bytes]:
        self._versions = Versions.from_chunks(chunks, stored["horizon"])
        self._evicted_living = EvictedUntilExpiry.from_chunks(
            chunks, stored["forgone"], self._rules.max_age
        )
        others = [
            chunk
            for chunk in chunks
            if not chunk.startswith((VERSIONS.tag, EVICTED_UNTIL_EXPIRY.tag))
        ]
        self._clock, self._arrived = int(stored["clock"]), int(stored["arrived"])
        self._held = columns.unpacked(stored["held"], rows)
        return super()._import(stored, others, rows)

    def _validate(self) -> None:
        super()._validate()
        if len(self._row_of) < self._held.sum() or not self._held[list(self._members)].all():
            raise ValueError("it holds an id twice, or has a member that it does not hold")
        self._evicted_living = self._evicted_living.checked(self._pool.objective, self.options.k)
