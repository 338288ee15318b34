"""A stream whose events expire, are replaced or deleted, or fall under caps and pins.

A chunk's events all become rows at once, so that the algorithm can look ahead in compiled code. A
row is *held* from its own step until its id is replaced or deleted, and *alive* while it is held
and has not expired. Other rows do nothing, so when they are cleared away changes no delta.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from beam_csm.algorithms.base import State
from beam_csm.algorithms.living.search import Living
from beam_csm.engine.certificate import allowing_for_rounding, upper_bound
from beam_csm.engine.deltas import DeltaColumns
from beam_csm.engine.eviction.successors import successors
from beam_csm.engine.eviction.until_expiry import FORGONE, EvictedUntilExpiry
from beam_csm.engine.options import Options
from beam_csm.engine.pool import Pool
from beam_csm.engine.ruled_bound import ruled_bound
from beam_csm.engine.screening import changed_id
from beam_csm.engine.stream import Stream
from beam_csm.engine.versions import VERSIONS, Versions
from beam_csm.events import columns
from beam_csm.events.arrivals import Arrivals
from beam_csm.events.columns import Integers, Mask
from beam_csm.events.extraction.fields import Problems, field_name
from beam_csm.events.extraction.times import NO_TIME, format_time
from beam_csm.events.rules import DELETE, END, FOREVER, GROUPS, KIND, NOW, PIN
from beam_csm.objectives.base import Evaluation, Objective, as_rows
from beam_csm.records import Delta

_LONGEST_PERIOD = 1024
_EVENTS_PER_REVIEW = 16  # for each member, since a review runs greedy
_DEPARTED_IDS, _DEPARTED_IDS_WHEN_EMPTY = 1024, 16
_SPARSE = 0.8


def stream_class(options: Options) -> type[Stream]:
    return LivingStream if options.rules.living else Stream


class LivingStream(Stream):
    _algorithm: Living

    def __init__(
        self,
        options: Options,
        objective: Objective,
        key: str | None = None,
        window: str | None = None,
    ) -> None:
        self._clock = -FOREVER  # ahead of the last step if `advance` moved it
        self._arrived = 0
        self._held = np.zeros(0, np.bool_)
        self._caps = [most for _, most in options.rules.caps]
        self._versions, self._forgone = Versions(), EvictedUntilExpiry(options.rules.max_age)
        super().__init__(options, objective, key, window)
        # Every so many events, dead rows are cleared away and living ones evicted if need be.
        self._period = math.ceil(min(self._budget.limit / 4, _LONGEST_PERIOD))
        self._periods_per_review = math.ceil(_EVENTS_PER_REVIEW * options.k / self._period)

    def _adopt(self, pool: Pool, stored: State | None) -> None:
        super()._adopt(pool, stored)
        self._algorithm.rule_columns = pool.rule_columns
        rows = self._held.nonzero()[0].tolist()
        self._row_of = dict(zip(pool.ids_of(rows), rows, strict=True))
        self._note_members()

    def _note_members(self) -> None:
        solution = self._algorithm.solution
        self._members, self._value = set(solution.members), solution.value
        self._due = FOREVER
        if self._rules.max_age and solution.members:
            self._due = int(self._algorithm.rule_columns[as_rows(solution.members), END].min())

    def _alive(self) -> Mask:
        if self._rules.max_age:
            return self._held & (self._algorithm.rule_columns[:, END] > self._clock)
        return self._held

    def _living(self) -> Integers:
        return self._alive().nonzero()[0]

    @property
    def revision(self) -> tuple[int, int]:
        return self.seq + self._arrived, self._clock

    @property
    def next_expiry(self) -> int:
        if self._members or not self._rules.max_age:
            return self._due
        ends = np.append(self._algorithm.rule_columns[self._held, END], self._forgone.ends)
        return int(ends.max()) if len(ends) else FOREVER

    def advance(self, now: int, most_steps: float = math.inf) -> DeltaColumns:
        deltas = self._expire(now, most_steps)
        self._forget_if_empty()
        self._clear_if_empty()
        return self._as_columns(deltas)

    def _expire(self, now: int, most_steps: float = math.inf) -> list[Delta]:
        deltas: list[Delta] = []
        algorithm = self._algorithm
        while self._due <= now and len(deltas) < most_steps:
            due, before = self._due, algorithm.solution
            self._clock = self._now = due
            members = np.sort(as_rows(before.members))
            row = int(members[algorithm.rule_columns[members, END].argmin()])
            try:
                algorithm.replace(self._alive(), row, None)
            except Exception:  # Whatever a user's function makes of the successors, it leaves.
                if row in algorithm.solution.members or not self._pool.objective.may_fail:
                    raise
            deltas.append(self._report(self._pool.ids[row], due, before))
            self._expiries.add(self.seq)
            self._forget_if_empty()
        self._clock = max(self._clock, now)
        return deltas

    def remove(self, event_id: str) -> Delta:
        before, self._now = self._algorithm.solution, max(self._now, self._clock)
        if (row := self._row_of.get(event_id)) is not None:
            self._replace(event_id, row, None, False)
        time = self._clock if self._clock > -FOREVER else NO_TIME
        if time != NO_TIME:
            self._versions.record(event_id, max(time, self._versions.times.get(event_id, time)))
        delta = self._report(event_id, time, before)
        self._forget_if_empty()
        self._count(1)
        return next(iter(self._as_columns([delta])))

    def _room(self) -> float:
        return self._period - 1 - self._spare

    def _try(self, arrival: Arrivals, keep_empty: bool) -> tuple[list[Delta], Problems]:
        expiries = self._arrive(arrival.ids[0], int(self._rules.clocks(arrival.features)[0]))
        deltas, refused = super()._try(arrival, keep_empty)
        return expiries + deltas, refused

    def _take(
        self, chunk: Arrivals, keep_empty: bool, stop_at_refusal: bool
    ) -> tuple[list[Delta], Problems]:
        rule_columns = self._rules.rule_columns(chunk.features)
        deltas = self._arrive(chunk.ids[0], int(rule_columns[0, NOW]))
        self._keep_epoch_ahead(self._now)
        rows, unfit = self._add_rows(chunk, rule_columns)
        algorithm, refused, taken = self._algorithm, Problems(), 0
        facts = zip(
            chunk.ids, rows, chunk.times.tolist(), rule_columns[:, :GROUPS].tolist(), strict=True
        )
        for index, (name, row, time, (kind, now, end)) in enumerate(facts):
            if refused and stop_at_refusal:
                break
            taken += 1
            name = name or f"#{self._arrived + taken}"
            if now > self._now:
                deltas += self._arrive(name, now)
            old, before = self._row_of.get(name), algorithm.solution
            new = row if row >= 0 and end > self._clock else None
            verdict = unfit.get(index) or self._verdict(name, time, kind, old, row, new is not None)
            if isinstance(verdict, str):
                refused[index] = verdict
                continue
            if verdict:
                self._replace(name, old, new, kind == PIN)
                if time != NO_TIME and self._rules.revises:
                    self._versions.record(name, time)
            if algorithm.solution is before and not keep_empty:
                self.seq += 1
            elif (delta := self._report(name, time, before)).changed or keep_empty:
                deltas.append(delta)
            if not self._members:
                self._forget_if_empty()
        self._arrived += taken
        self._count(self._budget.cost(chunk.between(0, taken)))
        return deltas, refused

    def check_leap(self, event_id: str, now: int) -> None:
        if self._members and now - self._clock > self._lifetime:
            self._note_leap(event_id, self._clock, now)

    def _arrive(self, event_id: str, now: int) -> list[Delta]:
        """Moves the clock to an event. At equal times, expiry comes first."""
        self.check_leap(event_id, now)
        deltas = self._expire(now) if now >= self._due else []
        if now > self._now:
            self._now, self._clock = now, max(self._clock, now)
        return deltas

    def _add_rows(self, chunk: Arrivals, rule_columns: Integers) -> tuple[list[int], Problems]:
        """Each event's row, or −1 for a delete and for one that does not fit the objective."""
        indexes, rows = (rule_columns[:, KIND] != DELETE).nonzero()[0], np.full(len(chunk), -1)
        scored = chunk if len(indexes) == len(chunk) else chunk.take(indexes)
        refusals = self._pool.refusals(scored.features) if len(scored) else {}
        unfit = {int(indexes[place]): reason for place, reason in refusals.items()}
        if unfit:
            indexes = np.delete(indexes, list(refusals))
            scored = chunk.take(indexes)
        if len(scored):
            rows[indexes] = len(self._pool) + np.arange(len(scored))
            self._pool.extend(scored, self._arrived + 1 + indexes)
            self._held = np.append(self._held, np.zeros(len(scored), np.bool_))
            self._algorithm.rule_columns = self._pool.rule_columns
            self._pool.objective.singletons  # noqa: B018 (a user's code fails here, if at all)
        return rows.tolist(), unfit

    def _verdict(
        self, name: str, time: int, kind: int, old: int | None, row: int, is_alive: bool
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
        if (
            old is not None
            and not replaces
            and self._algorithm.rule_columns[old, END] > self._clock
        ):
            features = self._pool.features
            is_repeat = rules.identity(features, old) == rules.identity(features, row)
            return False if is_repeat else changed_id(name)
        return (kind == PIN and is_alive and self._why_not_pinned(row, old)) or True

    def _why_not_pinned(self, row: int, old: int | None) -> str | None:
        rule_columns = self._algorithm.rule_columns
        others = rule_columns[as_rows(member for member in self._members if member != old)]
        pins = others[others[:, KIND] == PIN]
        if len(pins) >= self.options.k:
            return f"it cannot be pinned: all {self.options.k} members are pinned already"
        for column, (field, most) in enumerate(self._rules.caps, GROUPS):
            if np.count_nonzero(pins[:, column] == rule_columns[row, column]) >= most:
                name = field_name(field)
                return f"it cannot be pinned: other pins fill the cap of {most} on its {name!r}"
        return None

    def _replace(self, name: str, old: int | None, new: int | None, is_pin: bool) -> None:
        if old is not None:
            self._held[old] = False
            del self._row_of[name]
        is_due = self._algorithm.calm_until < 0
        if new is not None:
            self._held[new], self._row_of[name], self._pool.ids[new] = True, new, name
            is_due = is_pin or new >= self._algorithm.calm_until
        if is_due or old in self._members:
            kept_of = self._pool.kept_of
            resent = old is not None and new is not None and kept_of(old) != kept_of(new)
            self._algorithm.replace(self._alive(), old, new, resent)

    def _report(self, event_id: str, time: int, before: Evaluation) -> Delta:
        """Ends a step."""
        self.seq += 1
        added, removed = self._algorithm.changes_since(before)
        pool = self._pool
        if added and removed and pool.ids[added[-1]] == event_id:
            # A new version of a member concerns consumers only if its kept fields differ.
            twins = [row for row in removed if pool.ids[row] == event_id]
            if twins and pool.kept_of(twins[0]) == pool.kept_of(added[-1]):
                added.pop()
                removed.remove(twins[0])
        self._note_members()
        return self._delta(self.seq, event_id, time, self._now, added, removed)

    def _count(self, cost: int) -> None:
        self._spare += cost
        if self._spare >= self._period:
            self._spare = 0
            self._evict()
            if self._arrived // self._period % self._periods_per_review == 0:
                self._algorithm.review(self._living())
        self._clear_if_empty()

    def _evict(self) -> None:
        pool, budget, living = self._pool, self._budget, self._living()
        spare = living[~self._algorithm.solution.is_member(living)]
        most = budget.limit - self._period + 1
        is_over = len(spare) and most < math.inf and budget.cost(pool.arrivals(spare)) > most
        # What is remembered of evicted events must not depend on the dead rows still around.
        if len(living) < (1 if is_over else _SPARSE) * len(pool):
            self._keep_only(living)
        if is_over:
            self._keep_successors()
        self._trim_versions(self._living(), _DEPARTED_IDS, 2 * _DEPARTED_IDS)

    def _keep_successors(self) -> None:
        pool, solution, k = self._pool, self._algorithm.solution, self.options.k
        rows = np.arange(len(pool))
        spare = rows[~solution.is_member(rows)]
        choose = partial(successors, solution, spare, pool.seqs, pool.rule_columns, self._caps, k)
        kept = self._budget.fitting(math.ceil(self._budget.limit / 2), choose, pool.arrivals)
        if len(gone := np.setdiff1d(spare, kept)):
            forgone = self._forgone.alive_at(self._clock)
            self._forgone = forgone.plus(
                solution, gone, pool.rule_columns[gone, END], k, self._clock
            )
            self._keep_only(np.delete(rows, gone))

    def _keep_only(self, rows: Integers) -> None:
        self._held = np.ones(len(rows), np.bool_)
        self._adopt(self._pool.narrowed(rows), self._renumbered(rows))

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
            if len(self._forgone.ends) and self._forgone.ends.max() <= self._clock:
                self._forgone, self._saved_rows = EvictedUntilExpiry(self._rules.max_age), None
            if len(self._pool) and not len(living := self._living()):
                self._keep_only(living)

    def _rescale(self, factor: float) -> None:
        self._forgone = self._forgone._replace(values=self._forgone.values * factor)
        super()._rescale(factor)

    def _certificate(self) -> tuple[float, bool]:
        living, k = self._living(), self.options.k
        evicted = self._forgone.evicted(self._clock)
        members = as_rows(self._algorithm.solution.members)
        living = np.union1d(living, members)  # Some may be about to expire at this very moment.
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
            "held": np.packbits(self._held).tobytes(),
            "horizon": self._versions.horizon,
            "forgone": bool(len(self._forgone.ends)),
        }

    def _history(self) -> list[bytes]:
        whole = self._saved_rows is None
        forgone = self._forgone.to_chunks() if whole else []
        return super()._history() + self._versions.to_chunks(whole) + forgone

    def _import(self, stored: Mapping[str, Any], chunks: list[bytes], rows: int) -> list[bytes]:
        self._versions = Versions.from_chunks(chunks, stored["horizon"])
        self._forgone = EvictedUntilExpiry.from_chunks(
            chunks, stored["forgone"], self._rules.max_age
        )
        others = [chunk for chunk in chunks if not chunk.startswith((VERSIONS.tag, FORGONE.tag))]
        self._clock, self._arrived = int(stored["clock"]), int(stored["arrived"])
        self._held = columns.unpacked(stored["held"], rows)
        return super()._import(stored, others, rows)

    def _check_sizes(self) -> None:
        super()._check_sizes()
        if len(self._row_of) < self._held.sum() or not self._held[list(self._members)].all():
            raise ValueError("it holds an id twice, or has a member that it does not hold")
        self._forgone = self._forgone.checked(self._pool.objective, self.options.k)
