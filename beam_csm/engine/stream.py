"""One key and window's state machine: ordered arrivals in, deltas out. It does no I/O.

Arrivals join the pool a chunk at a time, and the algorithm takes the whole chunk in one call. A
chunk ends where an eviction is due, so the result is that of feeding the events one by one.
"""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Self, cast

import numpy as np

from beam_csm.algorithms.base import State
from beam_csm.algorithms.catching_up import SHOWN, CatchingUp
from beam_csm.algorithms.changes import ARRIVAL, REFILL, Changes
from beam_csm.engine import incidents
from beam_csm.engine.certificate import upper_bound
from beam_csm.engine.deltas import DeltaColumns
from beam_csm.engine.eviction.evicted import Evicted, read_evicted, write_evicted
from beam_csm.engine.eviction.limit import RetentionLimit
from beam_csm.engine.eviction.shortlist import most_promising
from beam_csm.engine.following import REFERENCE, Reference, rows_to_retain
from beam_csm.engine.incidents import Incident
from beam_csm.engine.options import Options
from beam_csm.engine.pool import Pool
from beam_csm.engine.screening import screen
from beam_csm.engine.storage import formats, retuning, validation
from beam_csm.engine.storage.fingerprint import (
    difference,
    difference_in_rules,
    fingerprint,
    migrated,
)
from beam_csm.engine.storage.formats import Saved
from beam_csm.errors import OptionError, StateError, describe
from beam_csm.events.arrivals import Arrivals
from beam_csm.events.columns import Integers
from beam_csm.events.extraction.fields import Problems
from beam_csm.events.extraction.times import NO_TIME
from beam_csm.events.rules import FOREVER
from beam_csm.jit.arrays import union
from beam_csm.objectives.base import Evaluation, Objective, as_rows
from beam_csm.objectives.weighting import Decay, weighted
from beam_csm.records import Delta, Member, Snapshot
from beam_csm.routines.base import Draws
from beam_csm.search.greedy import ranked

_SMALL_CHUNK, _LARGEST_CHUNK = 256, 4096
_BYTES_OF_AN_EMPTY_STREAM = 10_000


class Stream:
    """A selection from events that only arrive. All of its times are in microseconds.

    Attributes:
        incidents: by kind, for the caller to pass on and clear.
        is_retuned: it was stored under other options, and has yet to `conform` to these.
    """

    _algorithm: Any
    is_retuned = False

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
        self.incidents: dict[str, Incident] = {}
        self._rules, self._lifetime = options.rules, options.rules.lifetime
        self._unweighted, self._decay = objective, Decay(options.rules.half_life)
        self._now = -FOREVER  # The time of the latest step, as of which values are reported.
        self._retention = RetentionLimit(options, objective)
        self._value = 0.0
        self._spare = 0  # The rows that count against the limit: all but those last found needed.
        self._evicted = Evicted()
        self._reference = Reference() if objective.resample else None
        self._earlier_seconds, self._has_stale_reference = 0.0, False
        self._adopt(self._empty_pool(), None)

    def _empty_pool(self) -> Pool:
        rules, objective = self._rules, self._unweighted
        if rules.weighted:
            objective = weighted(objective, self._decay)
        return Pool(objective, rules.width if rules.has_rule_columns else 0)

    def _adopt(self, pool: Pool, stored: State | None) -> None:
        """Goes on with this pool, and a new algorithm over it that starts from `stored`."""
        draws = Draws((self.options.seed, self.key, self.window), pool.id_of)
        algorithm = self.options.start(self._decision, pool.objective, draws)
        self._pool, self._algorithm = pool, algorithm
        if stored is not None:
            checked = formats.row_checker(len(pool))
            if stored.keys() != {SHOWN}:  # Retuned state has nothing else.
                algorithm.restore(stored, checked)
            if SHOWN in stored:
                self._catch_up_from(checked(stored[SHOWN]))
        self._saved_rows: int | None = None  # None says that the stored history is out of date.

    def _catch_up_from(self, members: list[int]) -> None:
        limits = self.options.k, self._decision.max_changes
        self._algorithm = CatchingUp(self._algorithm, members, *limits)
        self._let_the_leader_take_over()

    def _let_the_leader_take_over(self) -> None:
        if isinstance(self._algorithm, CatchingUp) and self._algorithm.has_caught_up:
            self._algorithm = self._algorithm.leader

    @property
    def footprint(self) -> int:
        return self._pool.footprint + _BYTES_OF_AN_EMPTY_STREAM

    @property
    def _leader(self) -> Any:
        return getattr(self._algorithm, "leader", self._algorithm)

    @property
    def check_point_seconds(self) -> float:
        """Time spent in the routine by this object."""
        return self._earlier_seconds + float(getattr(self._leader, "solving_seconds", 0.0))

    @property
    def revision(self) -> tuple[int, int]:
        """Changes whenever there is something to save."""
        return self.seq, 0

    @property
    def shelf_revision(self) -> tuple[int, float, int]:
        """Changes with the members, and also when an update that has no delta may reorder them."""
        member_seqs = self._pool.seqs[as_rows(self._algorithm.solution.members)]
        return self.version, self._value, int(member_seqs.sum())

    @property
    def next_expiry(self) -> int:
        """When `advance` next has something to do."""
        return FOREVER

    def advance(self, now: int, most_steps: float = math.inf) -> DeltaColumns:
        """Lets time pass, and returns the deltas of the expiries and refills that fall due."""
        return self._no_deltas()

    @property
    def retained_ids(self) -> list[str]:
        """They include every id that it `holds`."""
        return self._pool.ids

    def holds(self, event_id: str, now: int) -> bool:
        """Whether a delete of this id at this time would remove a retained event."""
        return False

    def held(self, event_id: str, now: int) -> Arrivals | None:
        """Returns the version of an id that it `holds`."""
        return None

    def truncate(self, now: int) -> list[str]:
        """Forgets all evicted events, and returns the ids to delete so that none is left."""
        return []

    def remove(self, event_id: str) -> Delta:
        """Deletes an id as of the stream's clock."""
        raise OptionError("events can be removed only with upsert=True or delete_when")

    def feed(
        self, arrivals: Arrivals, *, keep_empty: bool = False, stop_at_refusal: bool = False
    ) -> tuple[DeltaColumns, Problems]:
        """Returns the deltas, and by index the reason for each event that was refused."""
        self._unweighted.check_k(self.options.k, len(self._pool) + len(arrivals))
        keep_empty |= self.options.keep_empty
        deltas, refused, start = self._no_deltas(), Problems(), 0
        while start < len(arrivals) and not (refused and stop_at_refusal):
            if not self.seq and (reason := self._why_odd_start(arrivals, start)):
                size, problems = 1, {0: reason}
            elif self._pool.objective.may_fail:
                size = 1
                problems = self._take_or_undo(
                    arrivals.between(start, start + 1), deltas, keep_empty
                )
            else:
                size = self._chunk_size(arrivals.between(start, start + _LARGEST_CHUNK))
                chunk = arrivals.between(start, start + size)
                problems = self._take(chunk, deltas, keep_empty, stop_at_refusal)
            for index in sorted(problems):
                refused[start + index] = problems[index]
            start += size
        if not self._has_stale_reference and self._unweighted.has_stale_reference:
            self._has_stale_reference = True
            self._note(incidents.STALE_REFERENCES, str, incidents.STALE_REFERENCE_WARNING)
        return deltas, refused

    def _why_odd_start(self, arrivals: Arrivals, start: int) -> str | None:
        """A reference that follows takes its first events singly, so this looks at later ones."""
        if self._reference is None or self._rules.removes:
            return None
        ahead = arrivals.between(start, start + _SMALL_CHUNK)
        return self._empty_pool().refusals(ahead.features).get(0)

    def _no_deltas(self) -> DeltaColumns:
        return DeltaColumns(self.key, self.window)

    def _room(self) -> float:
        """How many more events fit before the next eviction."""
        return self._retention.limit - self._spare

    def _chunk_size(self, ahead: Arrivals) -> int:
        """Up to the next eviction. An event that needs a new epoch or reference goes alone."""
        if len(ahead) == 1:
            return 1
        size = len(ahead)
        if self._reference is not None:
            before_review = self._reference.events_before_review(self.options, ahead.features)
            size = max(1, min(size, before_review))
        if size > _SMALL_CHUNK or self._retention.cost(ahead) > self._room():
            size = min(size, self._retention.until_over(ahead, self._room()))
        if self._rules.half_life:
            beyond = self._rules.clocks(ahead.features)[:size] > self._decay.horizon
            return max(1, int(beyond.argmax())) if beyond.any() else size
        return size

    def _take_or_undo(self, arrival: Arrivals, deltas: DeltaColumns, keep_empty: bool) -> Problems:
        """Takes one event through a user's code, or leaves no trace of it if that code raises."""
        try:
            with self._whole_or_nothing(deltas):
                return self._take(arrival, deltas, keep_empty, True)
        except (OptionError, MemoryError):
            raise
        except Exception as error:
            return {0: f"the oracle raised {describe(error)}"}

    @contextmanager
    def _whole_or_nothing(self, deltas: DeltaColumns) -> Iterator[None]:
        """If a user's code raises inside, the stream and `deltas` are as they were before."""
        if not self._pool.objective.may_fail:
            yield
            return
        before, algorithm = copy.copy(self), copy.copy(self._algorithm)
        rows, reported = len(self._pool), len(deltas)
        try:
            yield
        except Exception:
            vars(self).update(vars(before), _algorithm=algorithm)
            self._narrow_to(np.arange(rows))
            self._saved_rows = before._saved_rows
            deltas.truncate(reported)
            raise

    def _take(
        self, chunk: Arrivals, deltas: DeltaColumns, keep_empty: bool, stop_at_refusal: bool
    ) -> Problems:
        """Adds the chunk's deltas to `deltas`, and returns its refusals."""
        counted, new, refused = screen(chunk, self._pool, self._rules, self.seq, stop_at_refusal)
        moments = self._pass_time(counted) if self._rules.half_life and len(counted) else []
        first_row = len(self._pool)
        if len(new):
            fresh = counted if len(new) == len(counted) else counted.take(new)
            self._spare += self._retention.cost(fresh)
            self._pool.extend(fresh, new + (self.seq + 1))
            # A user's code fails here, if at all, and not on some later event's turn.
            self._pool.objective.singletons  # noqa: B018
        if self._reference is not None and len(counted):
            self._follow(self._reference, counted, len(counted), first_row)

        changes = self._algorithm.run(first_row)
        self._let_the_leader_take_over()
        if first_row or len(new) < len(counted):  # Otherwise each row is its arrival's place.
            changes.arrivals[:] = [new.item(row - first_row) for row in changes.arrivals]
        self._report(changes, counted.ids, counted.times.tolist(), moments, deltas, keep_empty)
        if len(new) and self._room() < 0:
            self._evict()
        return refused

    def _follow(self, reference: Reference, chunk: Arrivals, taken: int, first_row: int) -> None:
        """Reviews the reference if that is due. The algorithm has yet to see `first_row` on."""
        self._reference = reference.older_by(taken)
        if reference.events_before_review(self.options, chunk.features):
            return
        if self._review_reference(self._reference):
            self._renew_algorithm(first_row)
            self._value = self._algorithm.solution.value

    def _review_reference(self, reference: Reference) -> bool:
        """Tells whether the function has changed."""
        place = self._pool, self._sampled_rows(), self._now
        self._reference = reference = reference.reviewed(self.options, *place)
        if not reference.age:
            self._resample(reference)
        return not reference.age

    def _sampled_rows(self) -> Integers:
        return np.arange(len(self._pool))

    def _resample(self, reference: Reference) -> None:
        if reference.features and self._unweighted.resample:
            self._unweighted = self._unweighted.resample(reference.features)

    def _renew_algorithm(self, first_row: int) -> None:
        """Goes on under a new function or new options. Rows from `first_row` on are yet to come."""
        pool, rows = self._pool, np.arange(len(self._pool))
        members = self._algorithm.solution.member_rows
        order = union(members, rows[:first_row])  # An algorithm tends to keep what it takes first.
        self._earlier_seconds = self.check_point_seconds
        self._adopt(self._empty_pool().filled_from(pool, order), None)
        self._algorithm.run(0)
        self._catch_up_from(list(range(len(members))))
        self._pool.filled_from(pool, rows[first_row:])

    def _needed_for_reference(self, living: Integers) -> Integers:
        if self._reference is None:
            return living[:0]
        return rows_to_retain(self.options, self._pool, living, self._now)

    def _report(
        self,
        changes: Changes,
        ids: Sequence[str],
        times: Sequence[int],
        moments: Sequence[int],
        deltas: DeltaColumns,
        keep_empty: bool,
    ) -> None:
        """Adds these changes to `deltas`, and moves `seq` past their arrivals and other steps.

        Args:
            ids, times: those of each arrival, in the places by which the changes name them.
            moments: the stream's time at each arrival, if values decay.
        """
        if keep_empty:
            changes = changes.with_empty_ones(len(ids), self._value)
        pool, decay, seq = self._pool, self._decay, self.seq + 1
        id_of = pool.ids.__getitem__
        for arrival, cause, due, added, removed, value in zip(*changes, strict=True):
            self._value = value
            if not (added or removed or keep_empty):
                continue
            deltas.seqs.append(seq + arrival)
            if cause == ARRIVAL:
                event_id, time = ids[arrival], times[arrival]
                moment = moments[arrival] if moments else 0
            else:
                event_id, seq = "" if cause == REFILL else id_of(cause), seq + 1
                time = moment = due
            self.version += bool(added or removed)
            deltas.event_ids.append(event_id)
            deltas.event_micros.append(time)
            deltas.added.append([*map(id_of, added)])
            deltas.removed.append([*map(id_of, removed)])
            deltas.values.append(decay.as_of(moment, value))
            deltas.versions.append(self.version)
            deltas.kept_json.append(pool.kept_json(added))
            deltas.is_own_step.append(cause != ARRIVAL)
        self.seq = seq - 1 + len(ids)

    def _pass_time(self, events: Arrivals) -> list[int]:
        """Returns the stream's time at each of these events."""
        moments = np.maximum.accumulate(np.append(self._now, self._rules.clocks(events.features)))
        for index in (np.diff(moments) > self._lifetime).nonzero()[0].tolist():
            if moments[index] > -FOREVER:
                gap = moments[index : index + 2].tolist()
                self._note(incidents.LEAPS, incidents.leap, events.ids[index], *gap)
        self._now = int(moments[-1])
        self._keep_epoch_ahead(self._now)
        later: list[int] = moments[1:].tolist()
        return later

    def check_leap(self, event_id: str, now: int) -> None:
        """For a caller that lets members expire ahead of this event."""

    def _note(self, kind: str, word: Callable[..., str], *details: Any) -> None:
        """Counts an incident, and words a warning from the details if it is the first."""
        times, warning = self.incidents.get(kind) or (0, word(*details))
        self.incidents[kind] = Incident(times + 1, warning)

    def _keep_epoch_ahead(self, now: int) -> None:
        if now > self._decay.horizon:
            self._decay, factor = self._decay.moved_past(now)
            self._rescale(factor)

    def _rescale(self, factor: float) -> None:
        """Follows a new epoch, which has multiplied every weight by this factor."""
        self._value, self._evicted = self._value * factor, self._evicted.scaled(factor)
        self._algorithm.rescale(factor)
        rows = np.arange(len(self._pool))
        self._narrow_to(rows, self._pool.narrowed(rows, self._empty_pool().objective))

    def _narrow_to(self, rows: Integers, pool: Pool | None = None) -> None:
        """Goes on with these ascending rows alone. `pool` has them, if it is made already."""
        self._earlier_seconds = self.check_point_seconds
        stored = self._algorithm.export(lambda named: rows.searchsorted([*named]).tolist())
        self._adopt(self._pool.narrowed(rows) if pool is None else pool, stored)

    def _evict(self) -> None:
        """Keeps the rows that the algorithm needs, and a quarter of the limit in spare events."""
        pool, self._spare = self._pool, math.ceil(self._retention.limit / 4)

        def shortlist(anchor: Evaluation, spare: Integers) -> list[int]:
            choose = partial(most_promising, anchor, spare, pool.seqs, k=self.options.k)
            if self._retention.cost(pool.since(0)) == len(pool):  # None counts for more than one.
                rows = choose(self._spare)
            else:
                rows = self._retention.fitting(self._spare, choose, pool.arrivals)
            return cast(list[int], rows.tolist())

        sampled = self._needed_for_reference(np.arange(len(pool)))
        survivors = np.sort(as_rows(self._algorithm.survivors(shortlist).union(sampled.tolist())))
        if len(survivors) < len(pool):
            narrowed, k = pool.narrowed(survivors), self.options.k
            solution = self._algorithm.solution
            self._evicted = self._evicted.plus(solution, narrowed.objective, survivors, k)
            self._narrow_to(survivors, narrowed)

    def _covered(self) -> tuple[Pool, Evaluation, Evicted]:
        """The events that the certificate covers: some whole, with the members, and the rest."""
        return self._pool, self._algorithm.solution, self._as_now(self._evicted)

    def _certificate(self) -> tuple[float, bool]:
        """The upper bound, and whether every event that it covers is retained."""
        _, solution, evicted = self._covered()
        bound = upper_bound(solution, evicted, self.options.k)
        # Check-Point may hide rows from its routine while it still holds them.
        return bound, evicted.count == 0 and not getattr(self._leader, "hidden", ())

    def _as_now(self, evicted: Evicted) -> Evicted:
        return evicted if self._reference is None else evicted.of_unknown_values()

    def settle(self) -> None:
        """For a caller that wants only the final members: improves them, and reports no deltas."""
        if self._algorithm is not self._leader:
            self._algorithm = self._leader
            self._value = self._algorithm.solution.value

    def snapshot(self) -> Snapshot:
        solution = self._algorithm.solution
        members = sorted(solution.members, key=self._pool.seqs.item)
        has_floor = self._reference is None and self._algorithm is self._leader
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
            self._decision.floor if has_floor else 0.0,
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
    def _fingerprint(self) -> dict[str, str]:
        return fingerprint(self.options, self._decision, self._unweighted)

    def save(self) -> Saved:
        """The small live state, and the events retained since the last `save` or `load`."""
        history, replace = self._history()
        head = formats.Head(
            self._fingerprint,
            [self.key, self.window],
            [self.seq, self.version, self._spare, len(self._pool), self._evicted.count],
            self._value,
            self._algorithm.export(lambda rows: list(map(int, rows))),
            self._rules.fingerprint() if self._rules.has_rule_columns else {},
            self._export() if self._rules.has_rule_columns else {},
            None if self._reference is None else self._reference.export(),
        )
        self._saved_rows = len(self._pool)
        return Saved(head.to_bytes(), history, replace)

    def _export(self) -> dict[str, Any]:
        """What the head holds beside the algorithm's state, where there are rules."""
        return {"now": self._now, "epoch": self._decay.epoch}

    def _history(self) -> tuple[list[bytes], bool]:
        """The chunks that the stored history lacks, and whether they replace all that it has."""
        history = formats.write_retained(self._pool, self._saved_rows or 0)
        replace = self._saved_rows is None
        if replace:
            history += write_evicted(self._evicted)
            history += [] if self._reference is None else [self._reference.to_chunk()]
        return history, replace

    def _import(self, stored: Mapping[str, Any], chunks: list[bytes], rows: int) -> list[bytes]:
        """Undoes `_export`, and returns the chunks of history that it has no use for."""
        self._now, epoch = int(stored["now"]), stored["epoch"]
        self._decay = self._decay._replace(epoch=None if epoch is None else int(epoch))
        validation.check_clock(self._decay, self._now, rows)
        return chunks

    def _forget_what_is_stored(self) -> None:
        """Makes the next save write everything anew."""
        self._saved_rows = None

    def save_whole(self) -> Saved:
        self._forget_what_is_stored()
        return self.save()

    @classmethod
    def load(
        cls,
        options: Options,
        objective: Objective,
        head: bytes,
        history: Iterable[bytes],
        has_first_sample: bool = False,
    ) -> Self:
        """Goes on from `save`.

        Args:
            has_first_sample: the objective has a sample that the stream lacked when it was stored,
                since it had had only deletes.
        """
        chunks = list(history)  # A runner's failure to read them is not damage.
        with formats.HEAD.opened(head) as content:
            validation.check_numbers(content)
            stored = formats.Head.from_content(content)
            stream = cls(options, objective, *stored.labels)
            if has_first_sample and not stored.counters[3]:
                stored.terms["oracle"] = stream._fingerprint["oracle"]
            if changed := stream.difference_from(stored):
                if not options.retune:
                    raise StateError(
                        f"{changed}: use the same options, give retune (--retune) to go on "
                        "under the new ones, or start without the state"
                    )
                stored, chunks = retuning.retuned(stored, chunks, options, stream._fingerprint)
            stream.seq, stream.version, stream._spare, rows, evicted = stored.counters
            if options.rules.has_rule_columns:
                chunks = stream._import(stored.progress, chunks, rows)
            if stored.reference is not None:
                stream._reference = Reference.restored(stored.reference, chunks)
                stream._resample(stream._reference)
                chunks = [chunk for chunk in chunks if not chunk.startswith(REFERENCE.tag)]
            stream._value, stream._evicted = stored.value, read_evicted(chunks, evicted)
            pool = stream._empty_pool()
            if len((retained := formats.retained_events(chunks, rows))[1]):
                pool.extend(*retained)
            stream._adopt(
                validation.checked_pool(pool, bool(options.rules.living)), stored.algorithm
            )
            if changed:
                stream._start_retuned()
            else:
                stream._saved_rows = rows
                stream._validate()
        return stream

    def difference_from(self, stored: formats.Head) -> str | None:
        """Words the first option in which this stream differs from a stored one."""
        terms = migrated(stored.terms, self.options, self._unweighted)
        in_rules = difference_in_rules(stored.rules, self._rules.fingerprint())
        return in_rules or difference(terms, self._fingerprint)

    def _start_retuned(self) -> None:
        self.is_retuned = True
        self._forget_what_is_stored()
        if self._reference is not None:
            self._reference = self._reference.older_by(1)
            self._review_reference(self._reference)
        self._renew_algorithm(len(self._pool))
        self._value = self._algorithm.solution.value

    def conform(self) -> DeltaColumns:
        """Must follow `load` if `is_retuned`. One step removes what the new options forbid."""
        deltas, before = self._no_deltas(), set(self._algorithm.solution.members)
        if self.is_retuned:
            self.is_retuned, time = False, self._remove_forbidden_members()
            if removed := sorted(before.difference((after := self._algorithm.solution).members)):
                step = 0, REFILL, time, list[int](), removed, after.value
                self._report(Changes.of([step]), (), (), (), deltas, False)
            self._validate()
        return deltas

    def _remove_forbidden_members(self) -> int:
        """Returns the time of that step."""
        if len(members := self._algorithm.solution.members) > self.options.k:
            best = ranked(self._pool.objective, members)[: self.options.k]
            self._algorithm = self._leader
            self._catch_up_from([row for row, _ in best])
        return self._now if self._now > -FOREVER else NO_TIME

    def _validate(self) -> None:
        validation.check_solution(self._algorithm.solution, self.options.k, self._value)
        self._evicted = self._evicted.checked(self._pool.objective, self.options.k)
