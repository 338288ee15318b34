"""A stream whose events expire, are replaced or deleted, or fall under caps and pins.

A chunk's events all become rows at once. This module then works out from their ids which row each
event replaces, and the algorithm takes a whole run of such steps in one call. Rows that are not
alive do nothing, so no delta depends on when they are cleared away.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from beam_csm.algorithms.base import State
from beam_csm.algorithms.changes import NO_ROW, Changes
from beam_csm.algorithms.living.search import (
    LEAST_TOLERATED_LAG,
    REPLACE,
    RESEND,
    STEP_COLUMNS,
    WAIT,
    Living,
)
from beam_csm.engine import incidents
from beam_csm.engine.certificate import allowing_for_rounding, upper_bound
from beam_csm.engine.deltas import DeltaColumns
from beam_csm.engine.eviction.evicted import Evicted
from beam_csm.engine.eviction.successors import successors
from beam_csm.engine.eviction.until_expiry import (
    EVICTED_UNTIL_EXPIRY,
    EvictedUntilExpiry,
    densities,
)
from beam_csm.engine.options import Options
from beam_csm.engine.pool import Pool
from beam_csm.engine.ruled_bound import most_that_fit, ruled_bound
from beam_csm.engine.screening import changed_id
from beam_csm.engine.storage.generations import Generation
from beam_csm.engine.stream import Stream
from beam_csm.engine.versions import BANNED, VERSIONS, Versions, hashes_of
from beam_csm.events import columns
from beam_csm.events.arrivals import Arrivals
from beam_csm.events.columns import Floats, Integers
from beam_csm.events.extraction.fields import Problems, field_name
from beam_csm.events.extraction.times import NO_TIME, format_time
from beam_csm.events.rules import BAN, DELETE, END, FOREVER, GROUPS, KIND, NOW, PIN, PLAIN, costs_in
from beam_csm.objectives.base import TOLERANCE, Evaluation, Objective, as_rows
from beam_csm.records import Delta
from beam_csm.search.improver import UNLIMITED

_LONGEST_PERIOD = 1024
_FEWEST_AT_ONCE = 32  # For fewer events, a loop is quicker than operations on arrays.
_SPARSE = 0.8  # Dead rows are cleared away once fewer than this share of all are alive.
_EVENTS_PER_REVIEW = 16  # for each member, since a review runs greedy
# Several caps need a review every few events: at first after each, and then ever more rarely.
_REVIEWS_PER_DOUBLING, _MOST_EVENTS_BETWEEN_REVIEWS = 32, 32
# So does a budget. There the gap halves when a review finds the shelf lagging, and else it doubles.
_BUDGET_REVIEWS_PER_DOUBLING, _SHORTEST_GAP, _LONGEST_GAP = 4, 64, 512
_MOST_SILENT_STEPS = 10  # for each member
_TOLERATED_LAG = 0.3  # behind greedy, times min_gain
_TOLERATED_LAG_UNDER_BUDGET = 0.2  # Single swaps seldom close such a lag by themselves.


def stream_class(options: Options) -> type[Stream]:
    return LivingStream if options.rules.living else Stream


class _Event(NamedTuple):
    """An event of a chunk. `row` is `NO_ROW` for a delete, and the rest are its rule columns."""

    id: str
    id_hash: int
    row: int
    time: int
    kind: int
    now: int
    end: int


class _Run(NamedTuple):
    """Events that the algorithm takes in one call.

    Attributes:
        steps: the entries of its table of steps, row by row.
        ids, times, moments: as `Stream._report` takes them, for the events that were not refused.
    """

    steps: list[int] | Integers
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
        self._arrived, self._review_gap = 0, _SHORTEST_GAP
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
        rows = self._held.nonzero()[0].tolist()
        self._row_of = dict(zip(pool.ids_of(rows), rows, strict=True))

    def _narrow_to(self, rows: Integers, pool: Pool | None = None) -> None:
        algorithm = self._algorithm
        self._held, algorithm.target = (
            algorithm.held[rows],
            algorithm.target[np.isin(algorithm.target, rows)],
        )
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

    def advance(self, now: int, most_steps: float = math.inf) -> DeltaColumns:
        deltas = self._no_deltas()
        with self._whole_or_nothing(deltas):
            self._pass_time_to(now, deltas, int(min(most_steps, UNLIMITED)))
        self._clear_if_empty()
        return deltas

    def _pass_time_to(self, now: int, deltas: DeltaColumns, most_steps: int = UNLIMITED) -> None:
        if self._algorithm.next_step_at <= now:
            steps = self._algorithm.run(np.array([[0, now, WAIT, NO_ROW, NO_ROW]]), most_steps)
            self._report(steps, (), (), (), deltas, False)
            self._now = max([self._now, *steps.times])
            self._clock = max(self._clock, now)
            self._check_successors()
        self._clock = max(self._clock, now)

    def holds(self, event_id: str, now: int) -> bool:
        row = self._row_of.get(event_id)
        return row is not None and self._pool.rule_columns.item(row, END) > max(self._clock, now)

    def held(self, event_id: str, now: int) -> Arrivals | None:
        if not self.holds(event_id, now):
            return None
        return self._pool.arrivals(as_rows([self._row_of[event_id]]))

    def truncate(self, now: int) -> list[str]:
        rows = self._algorithm.living(max(self._clock, now))
        if len(rows):
            self._evicted_living, self._saved_rows = EvictedUntilExpiry(self._rules.max_age), None
        # The members go last, so that nothing is left to take their places.
        order = self._algorithm.solution.is_member(rows).argsort(kind="stable")
        return self._pool.ids_of(rows[order].tolist())

    def remove(self, event_id: str) -> Delta:
        deltas, time = self._no_deltas(), self._clock if self._clock > -FOREVER else NO_TIME
        with self._whole_or_nothing(deltas):
            self._now, old = max(self._now, self._clock), self._row_of.pop(event_id, NO_ROW)
            steps = [] if old == NO_ROW else [0, self._clock, REPLACE, old, NO_ROW]
            self._take_run(_Run(steps, [event_id], [time], [self._now]), deltas, True)
            # The clock is never behind a version, so this one is the latest, but for a ban.
            [id_hash] = hashes = hashes_of([event_id])
            version = max(time, self._versions.times_of(hashes).get(id_hash, time))
            self._end_chunk(1, {} if time == NO_TIME else {id_hash: version})
        return next(iter(deltas))

    def settle(self) -> None:
        self._improve_in_silence()
        if self._may_lag:
            self._algorithm.review(self._clock, TOLERANCE)
            self._improve_in_silence()
        self._value = self._algorithm.solution.value

    def _improve_in_silence(self) -> None:
        for _ in range(_MOST_SILENT_STEPS * self.options.k):
            if not self._algorithm.settled:
                self._algorithm.run(np.array([[0, self._clock, REPLACE, NO_ROW, NO_ROW]]))

    def _room(self) -> float:
        between = self._events_between_reviews
        return min(self._period - 1 - self._spare, between - 1 - self._arrived % between)

    @property
    def _may_lag(self) -> bool:
        """Whether single swaps can rest far behind greedy."""
        objective = self._pool.objective
        is_tight = len(self._caps) > 1 or self._rules.budget is not None
        return is_tight or (objective.has_plateaus and not objective.may_fail)

    @property
    def _events_between_reviews(self) -> int:
        k, arrived = self.options.k, self._arrived
        if len(self._caps) > 1:
            most = min(arrived // _REVIEWS_PER_DOUBLING, max(_MOST_EVENTS_BETWEEN_REVIEWS, 2 * k))
        elif self._rules.budget is not None:
            most = min(arrived // _BUDGET_REVIEWS_PER_DOUBLING, self._review_gap)
        else:
            return math.ceil(_EVENTS_PER_REVIEW * k / self._period) * self._period
        return 1 << max(most.bit_length() - 1, 0)

    def _take_or_undo(self, arrival: Arrivals, deltas: DeltaColumns, keep_empty: bool) -> Problems:
        # The steps that fall due before the event stand, whatever becomes of it.
        with suppress(Exception), self._whole_or_nothing(deltas):  # If they fail, so will it.
            self._move_clock(arrival.ids[0], int(self._rules.clocks(arrival.features)[0]), deltas)
        return super()._take_or_undo(arrival, deltas, keep_empty)

    def _take(
        self, chunk: Arrivals, deltas: DeltaColumns, keep_empty: bool, stop_at_refusal: bool
    ) -> Problems:
        rule_columns = self._rules.rule_columns(chunk.features)
        self._move_clock(chunk.ids[0], rule_columns.item(0, NOW), deltas)
        self._keep_epoch_ahead(self._now)
        if not all(ids := chunk.ids):
            ids = [name or f"#{number}" for number, name in enumerate(ids, self._arrived + 1)]
            chunk = replace(chunk, ids=ids)
        first_row = len(self._pool)
        rows, unfit = self._add_rows(chunk, rule_columns)
        hashes = hashes_of(ids) if self._rules.revises else [0] * len(ids)
        latest = self._versions.times_of(hashes) if self._rules.revises else {}
        refused, taken, events = Problems(), 0, list[_Event]()
        if not (unfit or latest) and (run := self._plain_run(chunk, rule_columns, first_row)):
            self._take_run(run, deltas, keep_empty)
            taken = len(chunk)
        else:
            facts = ids, hashes, rows, chunk.times.tolist(), *rule_columns[:, :GROUPS].T.tolist()
            events += map(partial(tuple.__new__, _Event), zip(*facts, strict=True))
        while taken < len(events) and not (refused and stop_at_refusal):
            if taken:
                self._move_clock(ids[taken], events[taken].now, deltas)
            start = taken
            run, taken = self._next_run(events, start, latest, unfit, refused, stop_at_refusal)
            if self._reference is not None:
                self._follow(self._reference, chunk.between(start, taken), taken - start, first_row)
            self._take_run(run, deltas, keep_empty)
        is_review_due = (self._arrived + taken) % self._events_between_reviews == 0
        self._arrived += taken
        self._end_chunk(self._retention.cost(chunk.between(0, taken)), latest, is_review_due)
        return refused

    def check_leap(self, event_id: str, now: int) -> None:
        if self._members and now - self._clock > self._lifetime:
            self._note(incidents.LEAPS, incidents.leap, event_id, self._clock, now)

    def _move_clock(self, event_id: str, now: int, deltas: DeltaColumns) -> None:
        """Moves it to an event. At equal times, the shelf's own steps come first."""
        self.check_leap(event_id, now)
        self._pass_time_to(now, deltas)
        self._now = max(self._now, now)

    def _plain_run(self, chunk: Arrivals, rule_columns: Integers, first_row: int) -> _Run | None:
        """What `_next_run` would give for a whole chunk, if it is of new ids that only arrive."""
        ids, rules = chunk.ids, self._rules
        has_versions = rules.upsert or rules.delete_when is not None
        if len(ids) < _FEWEST_AT_ONCE or has_versions or self._reference is not None:
            return None
        clocks = np.maximum.accumulate(np.maximum(rule_columns[:, NOW], self._clock))
        rows = np.arange(first_row, first_row + len(ids))
        row_of = dict(zip(ids, rows.tolist(), strict=True))
        are_new = len(row_of) == len(ids) and self._row_of.keys().isdisjoint(row_of)
        are_plain = ((rule_columns[:, KIND] == PLAIN) & (rule_columns[:, END] > clocks)).all()
        if not (are_new and are_plain and np.diff(clocks).max() <= self._lifetime):
            return None
        steps = np.column_stack(
            np.broadcast_arrays(rows - first_row, clocks, REPLACE, NO_ROW, rows)
        )
        moments = np.maximum(np.maximum.accumulate(rule_columns[:, NOW]), self._now).tolist()
        self._row_of.update(row_of)
        self._clock, self._now = int(clocks[-1]), moments[-1]
        return _Run(steps, ids, chunk.times.tolist(), moments)

    def _next_run(
        self,
        events: list[_Event],
        start: int,
        latest: dict[int, int],
        unfit: Problems,
        refused: Problems,
        stop_at_refusal: bool,
    ) -> tuple[_Run, int]:
        """Works out what the events from `start` on do, and returns where it stopped.

        It stops before a pin and before a leap of the clock, since those need to know the members.

        Args:
            latest: the time of each id's latest version by its hash, which this keeps up to date.
        """
        steps: list[int] = []
        _, ids, times, moments = run = _Run(steps, [], [], [])
        row_of, kept_of = self._row_of, self._pool.kept_of
        for index in range(start, len(events)):
            name, _, row, time, kind, now, end = event = events[index]
            if index > start and (kind == PIN or now - self._clock > self._lifetime):
                return run, index
            self._clock, self._now = max(self._clock, now), max(self._now, now)
            old, new = row_of.get(name, NO_ROW), row if end > self._clock else NO_ROW
            verdict = unfit.get(index) or self._verdict(event, old, new != NO_ROW, latest)
            if verdict is True:
                is_resent = NO_ROW not in (old, new) and kept_of(old) != kept_of(new)
                steps += len(ids), self._clock, RESEND if is_resent else REPLACE, old, new
                if new != NO_ROW:
                    row_of[name] = new
                elif old != NO_ROW:
                    del row_of[name]
            else:
                steps += len(ids), self._clock, WAIT, NO_ROW, NO_ROW
            if isinstance(verdict, str):
                refused[index] = verdict
                if stop_at_refusal:
                    return run, index + 1
            else:
                ids.append(name)
                times.append(time)
                moments.append(self._now)
        return run, len(events)

    def _sampled_rows(self) -> Integers:
        rows = np.sort(as_rows(self._row_of.values()))  # The algorithm is one step behind this.
        return rows.compress(self._pool.rule_columns[rows, END] > self._clock)

    def _renew_algorithm(self, first_row: int) -> None:
        rows, row_of = np.arange(len(self._pool)), self._row_of
        self._narrow_to(rows, self._empty_pool().filled_from(self._pool, rows))
        self._row_of, self._algorithm.settled = row_of, False

    def _take_run(self, run: _Run, deltas: DeltaColumns, keep_empty: bool) -> None:
        changes = self._algorithm.run(np.array(run.steps, np.int64).reshape(-1, STEP_COLUMNS))
        if self._rules.upsert:
            self._hide_unseen_updates(changes)
        self._report(changes, run.ids, run.times, run.moments, deltas, keep_empty)
        if changes.values:
            self._check_successors()

    def _hide_unseen_updates(self, changes: Changes) -> None:
        """A new version of a member concerns consumers only if its kept fields differ."""
        ids, kept_of = self._pool.ids, self._pool.kept_of
        for added, removed in zip(changes.added, changes.removed, strict=True):
            for old in removed if added else ():
                if ids[old] == ids[added[-1]] and kept_of(old) == kept_of(added[-1]):
                    added.pop()
                    removed.remove(old)
                    break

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

    def _add_rows(self, chunk: Arrivals, rule_columns: Integers) -> tuple[list[int], Problems]:
        """Each event's row, or `NO_ROW` for a delete and for one that the objective refuses."""
        indexes, rows = (rule_columns[:, KIND] < DELETE).nonzero()[0], np.full(len(chunk), NO_ROW)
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
        self, event: _Event, old: int, is_alive: bool, latest: dict[int, int]
    ) -> bool | str:
        """Whether an event takes effect, or why it is refused. If it counts, it enters `latest`."""
        rules, (name, id_hash, row, time, kind, _, _) = self._rules, event
        known = latest.get(id_hash, -FOREVER)
        if known >= BANNED:
            return False
        if kind == BAN:
            latest[id_hash] = BANNED + max(time, 0)
            return True
        is_dated = time != NO_TIME and (rules.upsert or rules.delete_when is not None)
        is_known = known > -FOREVER and known > self._expired_by
        if is_dated and is_known and time < known:
            details = name, time, known, kind == DELETE
            self._note(incidents.STALE_VERSIONS, incidents.stale_version, *details)
            return False
        if is_dated and not is_known and time < (horizon := self._versions.horizon):
            if is_alive:
                return (
                    f"it is too late to tell whether a newer version of {name!r} has come and "
                    f"gone: ids whose latest version is from {format_time(horizon)} or earlier are "
                    "forgotten"
                )
            is_dated = False  # Its time would hide that a later version may have been forgotten.
        elif kind == DELETE and old == NO_ROW and not is_known:
            self._note_unknown_delete(name, time)

        verdict: bool | str = True
        replaces = kind == DELETE or rules.upsert
        if old != NO_ROW and not replaces and self._pool.rule_columns[old, END] > self._clock:
            features = self._pool.features
            is_repeat = rules.identity(features, old) == rules.identity(features, row)
            verdict = False if is_repeat else changed_id(name)
        elif kind == PIN and is_alive:
            verdict = self._why_not_pinned(row, old) or True
        if is_dated and not isinstance(verdict, str):
            latest[id_hash] = max(time, known)
        return verdict

    def _note_unknown_delete(self, name: str, time: int) -> None:
        # Without times, an evicted id cannot be told from an unknown one.
        if time != NO_TIME or not len(self._evicted_living.ends):
            details = name, time, self.key is not None, bool(self._rules.max_age)
            self._note(incidents.UNKNOWN_DELETES, incidents.unknown_delete, *details)

    def _why_not_pinned(self, row: int, old: int) -> str | None:
        rule_columns = self._pool.rule_columns
        others = as_rows(member for member in self._members if member != old)
        pins = rule_columns[pinned := others[rule_columns[others, KIND] == PIN]]
        if len(pins) >= self.options.k:
            return f"it cannot be pinned: all {self.options.k} members are pinned already"
        if not self._algorithm.improver.is_affordable(np.append(pinned, row)):
            return "it cannot be pinned: it costs more than other pins leave of the budget"
        for column, (field, most) in enumerate(self._rules.caps, GROUPS):
            if np.count_nonzero(pins[:, column] == rule_columns[row, column]) >= most:
                name = field_name(field)
                return f"it cannot be pinned: other pins fill the cap of {most} on its {name!r}"
        return None

    def _end_chunk(self, cost: int, latest: dict[int, int], is_review_due: bool = False) -> None:
        """Notes that events of this cost were taken, and does what is then due."""
        self._spare += cost
        if is_period_over := self._spare >= self._period:
            self._spare = 0
            self._evict()
        if is_review_due and self._may_lag:
            share = _TOLERATED_LAG_UNDER_BUDGET if self._rules.budget else _TOLERATED_LAG
            lag = share * self._algorithm.improver.min_gain
            self._algorithm.review(self._clock, max(lag, LEAST_TOLERATED_LAG))
            gap = self._review_gap // 2 if len(self._algorithm.target) else self._review_gap * 2
            self._review_gap = min(max(gap, _SHORTEST_GAP), _LONGEST_GAP)
        # Versions change in place, so they wait until a user's code can no longer fail.
        self._versions.record(latest)
        if is_period_over:
            retained = map(self._pool.id_of, self._living().tolist())
            if len(forgotten := self._versions.tidy(self._expired_by, retained)):
                self._forget_what_is_stored()
                if forgotten.max() >= BANNED:
                    self._note(incidents.FORGOTTEN_BANS, str, incidents.FORGOTTEN_BANS_WARNING)
        self._clear_if_empty()

    def _evict(self) -> None:
        pool, retention, living = self._pool, self._retention, self._living()
        spare = living[~self._algorithm.solution.is_member(living)]
        most = retention.limit - self._period + 1
        is_over = len(spare) and most < math.inf and retention.cost(pool.arrivals(spare)) > most
        if is_over and self._reference is not None:
            spare = np.setdiff1d(spare, self._needed_for_reference(living), assume_unique=True)
            is_over = len(spare) and retention.cost(pool.arrivals(spare)) > most
        # What is remembered of evicted events must not depend on the dead rows still around.
        if len(living) < (1 if is_over else _SPARSE) * len(pool):
            self._narrow_to(living)
        if is_over:
            self._keep_successors()

    def _keep_successors(self) -> None:
        pool, solution, k = self._pool, self._algorithm.solution, self.options.k
        rows = np.arange(len(pool))
        spare = np.setdiff1d(rows[~solution.is_member(rows)], self._needed_for_reference(rows))
        rules = pool.rule_columns, self._caps, k, self._rules.revises
        budget = self._algorithm.improver.budget
        choose = partial(successors, solution, spare, pool.seqs, *rules, budget)
        kept = self._retention.fitting(math.ceil(self._retention.limit / 2), choose, pool.arrivals)
        if len(gone := np.setdiff1d(spare, kept)):
            evicted = self._evicted_living.alive_at(self._clock)
            ends = pool.rule_columns[gone, END]
            costs = costs_in(pool.rule_columns)[gone] if budget else None
            self._evicted_living = evicted.plus(solution, gone, ends, k, self._clock, costs)
            self._narrow_to(np.delete(rows, gone))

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
        self._review_gap = int(stored.get("review_gap", _SHORTEST_GAP))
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
        self._narrow_to(np.arange(len(self._pool)))  # This forgets the ids of dropped pins.
        self._now = max(self._now, self._clock)
        return super()._remove_forbidden_members()

    def _validate(self) -> None:
        super()._validate()
        if len(self._row_of) < self._held.sum() or not self._held[list(self._members)].all():
            raise ValueError("it holds an id twice, or has a member that it does not hold")
        if not (self._algorithm.refill_at > -FOREVER and self._algorithm.target_keeps_rules()):
            raise ValueError("the steps that it has planned break its rules")
        self._evicted_living = self._evicted_living.checked(self._pool.objective, self.options.k)
