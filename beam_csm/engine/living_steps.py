"""Works out from a chunk's ids which step each event of a living shelf makes.

The events all become rows at once. A step then says which row an event replaces, if it takes effect
at all. For new ids that is found by operations on arrays, and for the others one by one.
"""

from itertools import compress
from typing import NamedTuple

import numpy as np

from beam_csm.algorithms.changes import NO_ROW
from beam_csm.algorithms.living.search import REPLACE, RESEND, STEP_COLUMNS, WAIT
from beam_csm.engine import incidents
from beam_csm.engine.id_hashes import hashes_of
from beam_csm.engine.living_state import LivingState
from beam_csm.engine.screening import changed_id
from beam_csm.engine.versions import BANNED
from beam_csm.events.arrivals import Arrivals
from beam_csm.events.columns import Integers, Mask
from beam_csm.events.extraction.fields import Problems, field_name
from beam_csm.events.extraction.times import NO_TIME, format_time
from beam_csm.events.rules import BAN, DELETE, END, FOREVER, GROUPS, KIND, NOW, PIN, PLAIN
from beam_csm.objectives.base import as_rows

_LABEL, _CLOCK, _ACTION, _OLD, _NEW, _HASH, _ROW, _TIME, _KIND, _MOMENT = _COLUMNS = range(10)
_FEWEST_AT_ONCE = 32  # For fewer events, a loop is quicker than operations on arrays.


class Events(NamedTuple):
    """The events of a chunk, and what has been found out about them.

    Attributes:
        table: for each event its step, as if its id were new, and then the columns from `_HASH` on.
        is_new: which events surely bring a new id and take effect. The others are judged singly.
        row_of: the row that each of those others has, if any, which is kept up to date.
        latest: the time of each id's latest version by its hash, which is kept up to date.
        unfit, refused: why the objective refuses some events, and why any were refused so far.
    """

    ids: list[str]
    table: Integers
    is_new: Mask
    row_of: dict[str, int]
    latest: dict[int, int]
    unfit: Problems
    refused: Problems


class Run(NamedTuple):
    """Events that the algorithm takes in one call.

    Attributes:
        steps: the algorithm's table of steps.
        ids, times, moments: as `Stream._report` takes them, for the events that were not refused.
    """

    steps: Integers
    ids: list[str]
    times: list[int]
    moments: list[int]


class LivingSteps(LivingState):
    """Judges events by their ids and times. `LivingStream` gives the steps to the algorithm."""

    def _events_of(self, chunk: Arrivals, rule_columns: Integers) -> Events:
        """Makes rows of a chunk's events, and works out all that does not depend on their order."""
        hashes = hashes_of(chunk.ids)
        row_of, may_repeat = self._pool.look_up(hashes, self._algorithm.held)
        rows, unfit = self._add_rows(chunk, rule_columns, hashes)
        ids, table = chunk.ids, np.zeros((len(chunk), len(_COLUMNS)), np.int64)
        latest_times = np.maximum.accumulate(rule_columns[:, NOW])
        table[:, _CLOCK] = clocks = np.maximum(latest_times, self._clock)
        table[:, _MOMENT] = np.maximum(latest_times, self._now)
        table[:, _NEW] = np.where(rule_columns[:, END] > clocks, rows, NO_ROW)
        table[:, _ROW], table[:, _TIME], table[:, _KIND] = rows, chunk.times, rule_columns[:, KIND]
        table[:, _LABEL], table[:, _HASH] = np.arange(len(ids)), hashes
        latest = self._versions.times_of(hashes) if self._rules.revises else {}
        is_new = np.zeros(len(ids), np.bool_)
        if len(ids) >= _FEWEST_AT_ONCE:
            table[:, _ACTION], table[:, _OLD] = REPLACE, NO_ROW
            is_forgotten = (chunk.times < self._versions.horizon) & (chunk.times != NO_TIME)
            is_new = (table[:, _KIND] == PLAIN) & (rows != NO_ROW) & ~is_forgotten & ~may_repeat
            if latest:
                is_new &= ~np.isin(hashes, as_rows(latest))
        return Events(ids, table, is_new, row_of, latest, unfit, {})

    def _ends_of_runs(self, chunk: Arrivals, table: Integers) -> list[int]:
        """A run ends before a pin or a leap of the clock, since those depend on the members.

        The event at which the reference is reviewed, which can only be the last, runs alone.
        """
        if len(table) == 1:
            return [1]
        stops = (table[1:, _KIND] == PIN) | (np.diff(table[:, _CLOCK]) > self._lifetime)
        stops[-1] |= self._events_before_review(chunk) < len(chunk)
        return [*(stops.nonzero()[0] + 1).tolist(), len(table)]

    def _judge(self, events: Events, start: int, stop: int, stop_at_refusal: bool) -> int:
        """Corrects the steps of the events that may not be new, and returns where it stopped."""
        ids, table, is_new, row_of, latest, unfit, refused = events
        kept_of, steps = self._pool.kept_of, list[int]()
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

    def _run_of(self, events: Events, start: int, stop: int) -> Run:
        """Enters the versions of the new ids among these events, and moves the clock past them."""
        span = slice(start, stop)
        ids, table, is_new = events.ids[span], events.table[span], events.is_new[span]
        if self._has_versions and is_new.any():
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
        return Run(steps, ids, table[:, _TIME].tolist(), moments)

    @property
    def _has_versions(self) -> bool:
        return self._rules.has_versions

    def _add_rows(
        self, chunk: Arrivals, rule_columns: Integers, hashes: Integers
    ) -> tuple[Integers, Problems]:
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
            self._pool.extend(scored, self._arrived + 1 + indexes, hashes[indexes])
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
