"""A stream whose events expire, are replaced or deleted, or fall under caps and pins.

A chunk's events all become rows at once. This module then works out from their ids which row each
event replaces: for new ids by operations on arrays, and for the others one by one. The algorithm
takes a whole run of such steps in one call. Rows that are not alive do nothing, so no delta depends
on when they are cleared away.
"""

import math
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from itertools import compress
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
from beam_csm.engine.eviction.until_expiry import EvictedUntilExpiry
from beam_csm.engine.living_state import SHORTEST_GAP, LivingState
from beam_csm.engine.options import Options
from beam_csm.engine.screening import changed_id
from beam_csm.engine.stream import Stream
from beam_csm.engine.versions import BANNED, hashes_of
from beam_csm.events.arrivals import Arrivals
from beam_csm.events.columns import Integers, Mask
from beam_csm.events.extraction.fields import Problems, field_name
from beam_csm.events.extraction.times import NO_TIME, format_time
from beam_csm.events.rules import BAN, DELETE, END, FOREVER, GROUPS, KIND, NOW, PIN, PLAIN
from beam_csm.objectives.base import TOLERANCE, as_rows
from beam_csm.records import Delta
from beam_csm.search.improver import UNLIMITED

_LABEL, _CLOCK, _ACTION, _OLD, _NEW, _HASH, _ROW, _TIME, _KIND, _MOMENT = _COLUMNS = range(10)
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


class _Events(NamedTuple):
    """The events of a chunk, and what has been found out about them.

    Attributes:
        table: for each event its step, as if its id were new, and then the columns from `_HASH` on.
        is_new: which events surely bring a new id and take effect. The others are judged singly.
        latest: the time of each id's latest version by its hash, which is kept up to date.
        unfit, refused: why the objective refuses some events, and why any were refused so far.
    """

    ids: list[str]
    table: Integers
    is_new: Mask
    latest: dict[int, int]
    unfit: Problems
    refused: Problems


class _Run(NamedTuple):
    """Events that the algorithm takes in one call.

    Attributes:
        steps: the algorithm's table of steps.
        ids, times, moments: as `Stream._report` takes them, for the events that were not refused.
    """

    steps: Integers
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
            table = as_rows(steps).reshape(-1, STEP_COLUMNS)
            self._take_run(_Run(table, [event_id], [time], [self._now]), deltas, True)
            # The clock is never behind a version, so this one is the latest, but for a ban.
            [id_hash] = (hashes := hashes_of([event_id])).tolist()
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
        events, taken = self._events_of(chunk, rule_columns), 0
        for stop in self._ends_of_runs(events.table):
            if start := taken:
                self._move_clock(ids[start], rule_columns.item(start, NOW), deltas)
            taken = self._judge(events, start, stop, stop_at_refusal)
            run = self._run_of(events, start, taken)
            if self._reference is not None:
                self._follow(self._reference, chunk.between(start, taken), taken - start, first_row)
            self._take_run(run, deltas, keep_empty)
            if events.refused and stop_at_refusal:
                break
        is_review_due = (self._arrived + taken) % self._events_between_reviews == 0
        self._arrived += taken
        self._end_chunk(self._retention.cost(chunk.between(0, taken)), events.latest, is_review_due)
        return events.refused

    def check_leap(self, event_id: str, now: int) -> None:
        if self._members and now - self._clock > self._lifetime:
            self._note(incidents.LEAPS, incidents.leap, event_id, self._clock, now)

    def _move_clock(self, event_id: str, now: int, deltas: DeltaColumns) -> None:
        """Moves it to an event. At equal times, the shelf's own steps come first."""
        self.check_leap(event_id, now)
        self._pass_time_to(now, deltas)
        self._now = max(self._now, now)

    def _events_of(self, chunk: Arrivals, rule_columns: Integers) -> _Events:
        """Makes rows of a chunk's events, and works out all that does not depend on their order."""
        rows, unfit = self._add_rows(chunk, rule_columns)
        ids, table = chunk.ids, np.zeros((len(chunk), len(_COLUMNS)), np.int64)
        latest_times = np.maximum.accumulate(rule_columns[:, NOW])
        table[:, _CLOCK] = clocks = np.maximum(latest_times, self._clock)
        table[:, _MOMENT] = np.maximum(latest_times, self._now)
        table[:, _NEW] = np.where(rule_columns[:, END] > clocks, rows, NO_ROW)
        table[:, _ROW], table[:, _TIME], table[:, _KIND] = rows, chunk.times, rule_columns[:, KIND]
        table[:, _LABEL], latest = np.arange(len(ids)), {}
        if self._rules.revises:
            table[:, _HASH] = hashes = hashes_of(ids)
            latest = self._versions.times_of(hashes)
        is_new = np.zeros(len(ids), np.bool_)
        if len(ids) >= _FEWEST_AT_ONCE:
            table[:, _ACTION], table[:, _OLD] = REPLACE, NO_ROW
            is_forgotten = (chunk.times < self._versions.horizon) & (chunk.times != NO_TIME)
            is_new = (table[:, _KIND] == PLAIN) & (rows != NO_ROW) & ~is_forgotten
            if latest:
                is_new &= ~np.isin(table[:, _HASH], as_rows(latest))
            if seen := self._seen_before(ids):
                is_new &= ~np.fromiter(map(seen.__contains__, ids), np.bool_, len(ids))
        return _Events(ids, table, is_new, latest, unfit, {})

    def _seen_before(self, ids: list[str]) -> set[str]:
        """Those of these ids that have a row already, or that come twice among them."""
        distinct, row_of = set(ids), self._row_of
        seen = set() if row_of.keys().isdisjoint(ids) else row_of.keys() & distinct
        if len(distinct) < len(ids):
            seen.update(name for name, count in Counter(ids).items() if count > 1)
        return seen

    def _ends_of_runs(self, table: Integers) -> list[int]:
        """A run ends before a pin or a leap of the clock, since those depend on the members."""
        if len(table) == 1:
            return [1]
        stops = (table[1:, _KIND] == PIN) | (np.diff(table[:, _CLOCK]) > self._lifetime)
        return [*(stops.nonzero()[0] + 1).tolist(), len(table)]

    def _judge(self, events: _Events, start: int, stop: int, stop_at_refusal: bool) -> int:
        """Corrects the steps of the events that may not be new, and returns where it stopped."""
        ids, table, is_new, latest, unfit, refused = events
        row_of, kept_of, steps = self._row_of, self._pool.kept_of, list[int]()
        doubtful = (~is_new[start:stop]).nonzero()[0] + start
        for index, clock, _, _, new, id_hash, row, time, kind, _ in table[doubtful].tolist():
            self._clock, old = clock, row_of.get(name := ids[index], NO_ROW)
            event = name, id_hash, row, time, kind
            verdict = unfit.get(index) or self._verdict(event, old, new != NO_ROW, latest)
            if verdict is True:
                is_resent = NO_ROW not in (old, new) and kept_of(old) != kept_of(new)
                steps += RESEND if is_resent else REPLACE, old, new
                if new != NO_ROW:
                    row_of[name] = new
                elif old != NO_ROW:
                    del row_of[name]
                continue
            steps += WAIT, NO_ROW, NO_ROW
            if verdict:
                refused[index] = verdict
                if stop_at_refusal:
                    stop = index + 1
                    break
        table[doubtful[: len(steps) // 3], _ACTION:_HASH] = as_rows(steps).reshape(-1, 3)
        return stop

    def _run_of(self, events: _Events, start: int, stop: int) -> _Run:
        """Enters the new ids among these judged events, and moves the clock past them."""
        span = slice(start, stop)
        ids, table, is_new = events.ids[span], events.table[span], events.is_new[span]
        if is_new.any():
            are_held = (is_new & (table[:, _NEW] != NO_ROW)).tolist()
            self._row_of.update(compress(zip(ids, table[:, _NEW].tolist(), strict=True), are_held))
            if self._has_versions:
                dated = table[is_new & (table[:, _TIME] != NO_TIME)]
                events.latest.update(dated[:, [_HASH, _TIME]].tolist())
        self._clock, self._now = table.item(-1, _CLOCK), table.item(-1, _MOMENT)
        steps = table[:, :STEP_COLUMNS].copy()
        steps[:, _LABEL] -= start
        if events.refused:  # Those take no seq.
            counts = ~np.isin(table[:, _LABEL], list(events.refused))
            steps[:, _LABEL] = counts.cumsum() - counts
            ids, table = list(compress(ids, counts.tolist())), table[counts]
        moments = table[:, _MOMENT].tolist() if self._rules.half_life else []
        return _Run(steps, ids, table[:, _TIME].tolist(), moments)

    @property
    def _has_versions(self) -> bool:
        return self._rules.has_versions

    def _sampled_rows(self) -> Integers:
        rows = np.sort(as_rows(self._row_of.values()))  # The algorithm is one step behind this.
        return rows.compress(self._pool.rule_columns[rows, END] > self._clock)

    def _renew_algorithm(self, first_row: int) -> None:
        rows, row_of = np.arange(len(self._pool)), self._row_of
        self._narrow_to(rows, self._empty_pool().filled_from(self._pool, rows))
        self._row_of, self._algorithm.settled = row_of, False

    def _take_run(self, run: _Run, deltas: DeltaColumns, keep_empty: bool) -> None:
        changes = self._algorithm.run(run.steps)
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

    def _add_rows(self, chunk: Arrivals, rule_columns: Integers) -> tuple[Integers, Problems]:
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
        return rows, unfit

    def _verdict(
        self,
        event: tuple[str, int, int, int, int],
        old: int,
        is_alive: bool,
        latest: dict[int, int],
    ) -> bool | str:
        """Whether an event takes effect, or why it is refused. If it counts, it enters `latest`."""
        rules, (name, id_hash, row, time, kind) = self._rules, event
        known = latest.get(id_hash, -FOREVER)
        if known >= BANNED:
            return False
        if kind == BAN:
            latest[id_hash] = BANNED + max(time, 0)
            return True
        is_dated = time != NO_TIME and self._has_versions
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
