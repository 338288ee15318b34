"""One key and window's state machine: ordered arrivals in, deltas out. It does no I/O.

Arrivals join the pool a chunk at a time. The algorithm is asked, for many rows at once, which of
them matter, and is stepped at the first that does; nearly all are passed over in compiled code. A
chunk ends where an eviction is due, so the result is that of feeding the events one by one.
"""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Self, cast

import numpy as np

from beam_csm.algorithms.base import State
from beam_csm.engine.certificate import upper_bound
from beam_csm.engine.deltas import DeltaColumns
from beam_csm.engine.eviction.evicted import Evicted, read_evicted, write_evicted
from beam_csm.engine.eviction.limit import RetentionLimit
from beam_csm.engine.eviction.shortlist import most_promising
from beam_csm.engine.options import Options
from beam_csm.engine.pool import Pool
from beam_csm.engine.screening import screen
from beam_csm.engine.storage import formats, validation
from beam_csm.engine.storage.fingerprint import check_fingerprint, migrated, terms
from beam_csm.engine.storage.formats import Saved
from beam_csm.errors import OptionError, describe
from beam_csm.events.arrivals import Arrivals
from beam_csm.events.columns import Integers
from beam_csm.events.extraction.fields import Problems
from beam_csm.events.extraction.times import format_time
from beam_csm.events.rules import FOREVER, GROUPS
from beam_csm.events.values.serialization import to_json
from beam_csm.objectives.base import Evaluation, Objective, as_rows
from beam_csm.objectives.weighting import Decay, weighted
from beam_csm.records import Delta, Member, Snapshot
from beam_csm.routines.base import Draws
from beam_csm.search.greedy import ranked

_SMALL_CHUNK, _LARGEST_CHUNK = 256, 4096


class Stream:
    """Attributes:
    leap: a warning about the last event that left nothing of those before it, for the caller
        to pass on and clear.
    """

    def __init__(
        self,
        options: Options,
        objective: Objective,
        key: str | None = None,
        window: str | None = None,
    ) -> None:
        self.options, self.key, self.window = options, key, window
        objective.check_k(options.k)
        self.seq = self.version = 0
        self._decision = options.decide(objective.is_coverage)
        self.leap: str | None = None
        self._rules, self._lifetime = options.rules, options.rules.lifetime
        self._unweighted, self._decay = objective, Decay(options.rules.half_life)
        self._now = -FOREVER  # the latest step's time, as of which values are reported
        self._budget = RetentionLimit(options, objective)
        self._value = 0.0
        self._expiries: set[int] = set()
        self._spare = 0  # rows that count against the limit: all but those pinned at an eviction
        self._evicted = Evicted()
        self._earlier_seconds = 0.0
        self._adopt(self._empty_pool(), None)

    def _empty_pool(self) -> Pool:
        rules, objective = self._rules, self._unweighted
        if rules.weighted:
            objective = weighted(objective, self._decay)
        return Pool(objective, GROUPS + len(rules.caps) if rules.has_rule_columns else 0)

    def _adopt(self, pool: Pool, stored: State | None) -> None:
        draws = Draws((self.options.seed, self.key, self.window), pool.id_of)
        algorithm = self.options.start(self._decision, pool.objective, draws)
        if stored is not None:
            algorithm.restore(stored, formats.row_checker(len(pool)))
        self._pool, self._algorithm = pool, algorithm
        self._saved_rows: int | None = None  # None: the stored history is out of date

    @property
    def footprint(self) -> int:
        return self._pool.footprint + 10_000

    @property
    def check_point_seconds(self) -> float:
        """Time spent in the routine by this object."""
        return self._earlier_seconds + float(getattr(self._algorithm, "solving_seconds", 0.0))

    @property
    def revision(self) -> tuple[int, int]:
        """Changes whenever there is something to save."""
        return self.seq, 0

    @property
    def next_expiry(self) -> int:
        """When `advance` next has something to do."""
        return FOREVER

    def advance(self, now: int, most_steps: float = math.inf) -> DeltaColumns:
        """Lets time pass, and returns a delta for each member that has expired by then."""
        return self._as_columns([])

    def _as_columns(self, deltas: list[Delta]) -> DeltaColumns:
        columns = DeltaColumns(self.key, self.window)
        for delta in deltas:
            columns.seqs.append(delta.seq)
            columns.event_ids.append(delta.event_id)
            columns.event_micros.append(cast(int, delta.event_time))
            columns.added.append(cast(list[str], delta.added))
            columns.removed.append(cast(list[str], delta.removed))
            columns.values.append(delta.value)
            columns.versions.append(delta.version)
            columns.kept_json.append(delta.kept_json)
            columns.is_expiry.append(delta.seq in self._expiries)
        self._expiries.clear()
        return columns

    def remove(self, event_id: str) -> Delta:
        """Deletes an id as of the stream's clock."""
        raise OptionError("events can be removed only with upsert=True or delete_when")

    def feed(
        self, arrivals: Arrivals, *, keep_empty: bool = False, stop_at_refusal: bool = False
    ) -> tuple[DeltaColumns, Problems]:
        """Returns the deltas, and by index the reason for each event that was refused."""
        self._unweighted.check_k(self.options.k, len(self._pool) + len(arrivals))
        keep_empty |= self.options.keep_empty
        deltas: list[Delta] = []
        refused: Problems = {}
        start = 0
        while start < len(arrivals) and not (refused and stop_at_refusal):
            if self._pool.objective.may_fail:
                size = 1
                taken, problems = self._try(arrivals.between(start, start + 1), keep_empty)
            else:
                size = self._chunk_size(arrivals.between(start, start + _LARGEST_CHUNK))
                chunk = arrivals.between(start, start + size)
                taken, problems = self._take(chunk, keep_empty, stop_at_refusal)
            deltas += taken
            for index in sorted(problems):
                refused[start + index] = problems[index]
            start += size
        return self._as_columns(deltas), refused

    def _room(self) -> float:
        return self._budget.limit - self._spare

    def _chunk_size(self, ahead: Arrivals) -> int:
        """Up to the next eviction. An event that needs a new epoch of decay goes alone."""
        if len(ahead) == 1:
            return 1
        size = len(ahead)
        if size > _SMALL_CHUNK or self._budget.cost(ahead) > self._room():
            size = min(size, self._budget.until_over(ahead, self._room()))
        if self._rules.half_life:
            beyond = self._rules.clocks(ahead.features)[:size] > self._decay.horizon
            return max(1, int(beyond.argmax())) if beyond.any() else size
        return size

    def _try(self, arrival: Arrivals, keep_empty: bool) -> tuple[list[Delta], Problems]:
        """Takes one event through a user's code, or leaves no trace of it."""
        before, algorithm, rows = copy.copy(self), copy.copy(self._algorithm), len(self._pool)
        try:
            return self._take(arrival, keep_empty, True)
        except (OptionError, MemoryError):
            raise
        except Exception as error:
            vars(self).update(vars(before))
            self._adopt(self._pool.narrowed(np.arange(rows)), algorithm.export(list))
            self._earlier_seconds = before.check_point_seconds
            self._saved_rows = before._saved_rows
            return [], {0: f"the oracle raised {describe(error)}"}

    def _take(
        self, chunk: Arrivals, keep_empty: bool, stop_at_refusal: bool
    ) -> tuple[list[Delta], Problems]:
        counted, new, refused = screen(chunk, self._pool, self._rules, self.seq, stop_at_refusal)
        moments = self._pass_time(counted) if self._rules.half_life and len(counted) else None
        first_row = len(self._pool)
        if len(new):
            fresh = counted if len(new) == len(counted) else counted.take(new)
            self._spare += self._budget.cost(fresh)
            self._pool.extend(fresh, new + (self.seq + 1))
            # A user's code fails here, if at all, and not on some later event's turn.
            self._pool.objective.singletons  # noqa: B018

        deltas: list[Delta] = []
        ids, times, first_seq, reported = counted.ids, counted.times, self.seq + 1, 0

        def report(index: int, added: Sequence[int] = (), removed: Sequence[int] = ()) -> Delta:
            event, now = (ids[index], times.item(index)), moments[index] if moments else 0
            return self._delta(first_seq + index, *event, now, added, removed)

        for row, added, removed, value in self._algorithm.run(first_row):
            index = new.item(row - first_row)
            if keep_empty:
                deltas += map(report, range(reported, index))
            self._value, reported = value, index + 1
            deltas.append(report(index, added, removed))
        if keep_empty:
            deltas += map(report, range(reported, len(counted)))
        self.seq += len(counted)
        if len(new) and self._room() < 0:
            self._evict()
        return deltas, refused

    def _pass_time(self, events: Arrivals) -> list[int]:
        """The stream's time at each of these events."""
        moments = np.maximum.accumulate(np.append(self._now, self._rules.clocks(events.features)))
        for index in (np.diff(moments) > self._lifetime).nonzero()[0].tolist():
            if moments[index] > -FOREVER:
                self._note_leap(events.ids[index], *moments[index : index + 2].tolist())
        self._now = int(moments[-1])
        self._keep_epoch_ahead(self._now)
        later: list[int] = moments[1:].tolist()
        return later

    def check_leap(self, event_id: str, now: int) -> None:
        """For a caller that lets members expire ahead of this event."""

    def _note_leap(self, event_id: str, start: int, end: int) -> None:
        self.leap = (
            f"event {event_id!r} moved the clock from {format_time(start)} to {format_time(end)}, "
            "so all events before it have aged out, and so has any that is still to come from "
            "those days. If its date is wrong, set until"
        )

    def _keep_epoch_ahead(self, now: int) -> None:
        if now > self._decay.horizon:
            self._decay, factor = self._decay.moved_past(now)
            self._rescale(factor)

    def _rescale(self, factor: float) -> None:
        self._value, self._evicted = self._value * factor, self._evicted.scaled(factor)
        self._earlier_seconds = self.check_point_seconds
        self._algorithm.rescale(factor)
        pool = self._pool.narrowed(np.arange(len(self._pool)), self._empty_pool().objective)
        self._adopt(pool, self._algorithm.export(list))

    def _delta(
        self,
        seq: int,
        event_id: str,
        time: int,
        now: int,
        added: Sequence[int],
        removed: Sequence[int],
    ) -> Delta:
        if added or removed:
            self.version += 1
        pool = self._pool
        fields = (
            self.key,
            self.window,
            seq,
            event_id,
            time,
            pool.ids_of(added),
            pool.ids_of(removed) if removed else [],
            self._decay.as_of(now, self._value),
            self.version,
            pool.kept_json(added),
        )
        return tuple.__new__(Delta, fields)  # A third of the constructor's time.

    def _evict(self) -> None:
        """Keeps what the algorithm rests on, and a quarter of the limit in spare events."""
        pool, self._spare = self._pool, math.ceil(self._budget.limit / 4)

        def shortlist(anchor: Evaluation, spare: Integers) -> list[int]:
            choose = partial(most_promising, anchor, spare, pool.seqs, k=self.options.k)
            if self._budget.cost(pool.since(0)) == len(pool):  # None counts for more than one.
                rows = choose(self._spare)
            else:
                rows = self._budget.fitting(self._spare, choose, pool.arrivals)
            return cast(list[int], rows.tolist())

        survivors = np.sort(as_rows(self._algorithm.survivors(shortlist)))
        if len(survivors) < len(pool):
            narrowed, k = pool.narrowed(survivors), self.options.k
            solution = self._algorithm.solution
            self._evicted = self._evicted.plus(solution, narrowed.objective, survivors, k)
            self._earlier_seconds = self.check_point_seconds
            self._adopt(narrowed, self._renumbered(survivors))

    def _renumbered(self, survivors: Integers) -> State:
        return self._algorithm.export(lambda rows: survivors.searchsorted([*rows]).tolist())

    def _certificate(self) -> tuple[float, bool]:
        """The upper bound, and whether every event that it covers is retained."""
        bound = upper_bound(self._algorithm.solution, self._evicted, self.options.k)
        # Check-Point may hide rows from its routine while it still holds them.
        return bound, self._evicted.count == 0 and not getattr(self._algorithm, "hidden", ())

    def snapshot(self) -> Snapshot:
        solution = self._algorithm.solution
        members = sorted(solution.members)
        bound, history_complete = self._certificate()
        return Snapshot(
            self.key,
            self.window,
            self.seq,
            self.version,
            self._pool.ids_of(members),
            self._decay.as_of(self._now, self._value),
            # The two values differ by rounding if the members were reordered.
            self._decay.as_of(self._now, self._value if bound == solution.value else bound),
            self._decision.algorithm,
            self._decision.floor,
            self._decision.max_changes,
            history_complete,
            self._pool.kept_json(members),
        )

    def ranking(self) -> list[Member]:
        """The members, best first."""
        pool, place = self._pool, (self.key, self.window)
        as_of = partial(self._decay.as_of, self._now)
        picks = ranked(pool.objective, self._algorithm.solution.members)
        return [
            Member(*place, self.seq, rank, pool.ids[row], as_of(gain), pool.kept_of(row))
            for rank, (row, gain) in enumerate(picks, 1)
        ]

    @property
    def _terms(self) -> dict[str, str]:
        return terms(self.options, self._decision, self._unweighted)

    def save(self) -> Saved:
        """The small live state, and the events retained since the last `save` or `load`."""
        head = formats.Head(
            self._terms,
            [self.key, self.window],
            [self.seq, self.version, self._spare, len(self._pool), self._evicted.count],
            self._value,
            self._algorithm.export(lambda rows: list(map(int, rows))),
            self._rules.fingerprint() if self._rules.has_rule_columns else {},
            self._export() if self._rules.has_rule_columns else {},
        )
        saved = Saved(head.to_bytes(), self._history(), self._saved_rows is None)
        self._saved_rows = len(self._pool)
        return saved

    def _export(self) -> dict[str, Any]:
        return {"now": self._now, "epoch": self._decay.epoch}

    def _history(self) -> list[bytes]:
        history = formats.write_retained(self._pool, self._saved_rows or 0)
        return history + write_evicted(self._evicted) if self._saved_rows is None else history

    def _import(self, stored: Mapping[str, Any], chunks: list[bytes], rows: int) -> list[bytes]:
        """Undoes `_export`, and returns the chunks of history that it has no use for."""
        self._now, epoch = int(stored["now"]), stored["epoch"]
        self._decay = self._decay._replace(epoch=None if epoch is None else int(epoch))
        validation.check_clock(self._decay, self._now, rows)
        return chunks

    def save_whole(self) -> Saved:
        self._saved_rows = None
        return self.save()

    @classmethod
    def load(
        cls, options: Options, objective: Objective, head: bytes, history: Iterable[bytes]
    ) -> Self:
        chunks = list(history)  # A runner's failure to read them is not damage.
        with formats.HEAD.opened(head) as content:
            validation.check_numbers(content)
            stored = formats.Head.from_content(content)
            stream = cls(options, objective, *stored.labels)
            given = options.rules.fingerprint()
            names = [*stored.rules, *given]
            check_fingerprint(
                *({n: to_json(of.get(n)) for n in names} for of in (stored.rules, given))
            )
            check_fingerprint(migrated(stored.terms, options, objective), stream._terms)
            stream.seq, stream.version, stream._spare, rows, evicted = stored.counters
            if options.rules.has_rule_columns:
                chunks = stream._import(stored.progress, chunks, rows)
            stream._value, stream._evicted = stored.value, read_evicted(chunks, evicted)
            pool = formats.read_retained(stream._empty_pool(), chunks, rows)
            stream._adopt(
                validation.checked_pool(pool, bool(options.rules.living)), stored.algorithm
            )
            stream._saved_rows = rows
            stream._check_sizes()
        return stream

    def _check_sizes(self) -> None:
        validation.check_solution(self._algorithm.solution, self.options.k, self._value)
        self._evicted = self._evicted.checked(self._pool.objective, self.options.k)
