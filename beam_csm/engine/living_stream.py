"""A stream whose events expire, are replaced or deleted, or fall under caps and pins.

A chunk's events all become rows at once. This module then works out from their ids which row each
event replaces, and the algorithm takes a whole run of such steps in one call. Rows that are not
alive do nothing, so no delta depends on when they are cleared away.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from beam_csm.algorithms.changes import NO_ROW, Changes
from beam_csm.algorithms.living.search import (
    LEAST_TOLERATED_LAG,
    REPLACE,
    RESEND,
    STEP_COLUMNS,
    WAIT,
)
from beam_csm.engine import incidents
from beam_csm.engine.deltas import DeltaColumns
from beam_csm.engine.eviction.until_expiry import (
    EvictedUntilExpiry,
)
from beam_csm.engine.living_state import SHORTEST_GAP, LivingState
from beam_csm.engine.options import Options
from beam_csm.engine.screening import changed_id
from beam_csm.engine.stream import Stream
from beam_csm.engine.versions import BANNED, hashes_of
from beam_csm.events.arrivals import Arrivals
from beam_csm.events.columns import Integers
from beam_csm.events.extraction.fields import Problems, field_name
from beam_csm.events.extraction.times import NO_TIME, format_time
from beam_csm.events.rules import BAN, DELETE, END, FOREVER, GROUPS, KIND, NOW, PIN, PLAIN
from beam_csm.objectives.base import TOLERANCE, as_rows
from beam_csm.records import Delta
from beam_csm.search.improver import UNLIMITED

_FEWEST_AT_ONCE = 32  # For fewer events, a loop is quicker than operations on arrays.
_EVENTS_PER_REVIEW = 16  # for each member, since a review runs greedy
# Several caps need a review every few events: at first after each, and then ever more rarely.
_REVIEWS_PER_DOUBLING, _MOST_EVENTS_BETWEEN_REVIEWS = 32, 32
# So does a budget. There the gap halves when a review finds the shelf lagging, and else it doubles.
_BUDGET_REVIEWS_PER_DOUBLING, _LONGEST_GAP = 4, 512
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


class LivingStream(LivingState):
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
            self._review_gap = min(max(gap, SHORTEST_GAP), _LONGEST_GAP)
        # Versions change in place, so they wait until a user's code can no longer fail.
        self._versions.record(latest)
        if is_period_over:
            retained = map(self._pool.id_of, self._living().tolist())
            if len(forgotten := self._versions.tidy(self._expired_by, retained)):
                self._forget_what_is_stored()
                if forgotten.max() >= BANNED:
                    self._note(incidents.FORGOTTEN_BANS, str, incidents.FORGOTTEN_BANS_WARNING)
        self._clear_if_empty()
