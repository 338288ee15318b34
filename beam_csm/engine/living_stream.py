"""A stream whose events expire, are replaced or deleted, or fall under caps and pins.

`living_steps.py` turns events into steps, and the algorithm takes a whole run of those in one call.
Rows that are not alive do nothing, so no delta depends on when they are cleared away.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from beam_csm.algorithms.changes import NO_ROW, Changes
from beam_csm.algorithms.living.search import LEAST_TOLERATED_LAG, REPLACE, STEP_COLUMNS, WAIT
from beam_csm.engine import incidents
from beam_csm.engine.deltas import DeltaColumns
from beam_csm.engine.eviction.until_expiry import EvictedUntilExpiry
from beam_csm.engine.id_hashes import hashes_of
from beam_csm.engine.living_state import SHORTEST_GAP
from beam_csm.engine.living_steps import LivingSteps, Run
from beam_csm.engine.options import Options
from beam_csm.engine.stream import Stream
from beam_csm.engine.versions import BANNED
from beam_csm.events.arrivals import Arrivals
from beam_csm.events.extraction.fields import Problems
from beam_csm.events.extraction.times import NO_TIME
from beam_csm.events.rules import END, FOREVER, NOW
from beam_csm.objectives.base import TOLERANCE, as_rows
from beam_csm.records import Delta
from beam_csm.search.improver import UNLIMITED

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


class LivingStream(LivingSteps):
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
        return self._living_row_of(event_id, now) != NO_ROW

    def held(self, event_id: str, now: int) -> Arrivals | None:
        row = self._living_row_of(event_id, now)
        return None if row == NO_ROW else self._pool.arrivals(as_rows([row]))

    def _living_row_of(self, event_id: str, now: int) -> int:
        row = self._row_of(event_id)
        is_alive = row != NO_ROW and self._pool.rule_columns.item(row, END) > max(self._clock, now)
        return row if is_alive else NO_ROW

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
            self._now, old = max(self._now, self._clock), self._row_of(event_id)
            steps = [] if old == NO_ROW else [0, self._clock, REPLACE, old, NO_ROW]
            table = as_rows(steps).reshape(-1, STEP_COLUMNS)
            self._take_run(Run(table, [event_id], [time], [self._now]), deltas, True)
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

    def _events_with_review(self, ahead: Arrivals) -> int:
        """That event ends the chunk, and is a run of its own."""
        return self._events_before_review(ahead) + 1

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
        for stop in self._ends_of_runs(chunk, events.table):
            if start := taken:
                self._move_clock(ids[start], rule_columns.item(start, NOW), deltas)
            taken = self._judge(events, start, stop, stop_at_refusal)
            run = self._run_of(events, start, taken)
            if self.follows and self._is_review_due(chunk.between(start, taken)):
                self._follow(self._algorithm.living_after(run.steps), first_row)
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

    def _renew_algorithm(self, first_row: int) -> None:
        self._score_again()
        self._algorithm.settled = False

    def _take_run(self, run: Run, deltas: DeltaColumns, keep_empty: bool) -> None:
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
