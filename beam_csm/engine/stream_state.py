"""What one key and window holds: its retained events, its algorithm, and their value and bound.

`StoredStream` adds the way to bytes and back, and `Stream` the taking of events.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from beam_csm.algorithms.base import State
from beam_csm.algorithms.catching_up import SHOWN, CatchingUp
from beam_csm.algorithms.changes import ARRIVAL, REFILL, Changes
from beam_csm.engine.certificate import upper_bound
from beam_csm.engine.deltas import DeltaColumns
from beam_csm.engine.eviction.evicted import Evicted
from beam_csm.engine.eviction.limit import RetentionLimit
from beam_csm.engine.following import Reference, rows_to_retain
from beam_csm.engine.incidents import Incident
from beam_csm.engine.options import Options
from beam_csm.engine.pool import Pool
from beam_csm.engine.storage import formats
from beam_csm.events.columns import Integers
from beam_csm.events.rules import FOREVER
from beam_csm.jit.arrays import union
from beam_csm.objectives.base import Evaluation, Objective, as_rows
from beam_csm.objectives.weighting import Decay, weighted
from beam_csm.records import Member, Snapshot
from beam_csm.routines.base import Draws
from beam_csm.search.greedy import ranked

_BYTES_OF_AN_EMPTY_STREAM = 10_000
_as_member = partial(tuple.__new__, Member)  # A named tuple's own constructor is much slower.


class StreamState:
    """All of its times are in microseconds.

    Attributes:
        incidents: by kind, for the caller to pass on and clear.
    """

    _algorithm: Any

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
    def follows(self) -> bool:
        """Whether its reference follows the stream, and so needs no fixed sample."""
        return self._reference is not None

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

    def _no_deltas(self) -> DeltaColumns:
        return DeltaColumns(self.key, self.window)

    def _living(self) -> Integers:
        return np.arange(len(self._pool))

    def _follow(self, living: Integers, first_row: int) -> None:
        """Reviews the reference. The algorithm has yet to see the rows from `first_row` on."""
        if self._review_reference(living):
            self._renew_algorithm(first_row)
            self._value = self._algorithm.solution.value

    def _review_reference(self, living: Integers) -> bool:
        """Tells whether the function has changed."""
        if self._reference is None:
            return False
        reference = self._reference.reviewed(self.options, self._pool, living, self._now)
        self._reference = reference
        if not reference.age:
            self._resample(reference)
        return not reference.age

    def _resample(self, reference: Reference) -> None:
        if reference.features and self._unweighted.resample:
            self._unweighted = self._unweighted.resample(reference.features, reference.derived)
            self._reference = reference._replace(derived=self._unweighted.derived)

    def _renew_algorithm(self, first_row: int) -> None:
        """Goes on under a new function or new options. Rows from `first_row` on are yet to come."""
        pool, rows = self._pool, np.arange(len(self._pool))
        members = self._algorithm.solution.member_rows
        order = union(members, rows[:first_row])  # An algorithm tends to keep what it takes first.
        self._earlier_seconds = self.check_point_seconds
        self._adopt(pool.narrowed(order, self._empty_pool().objective), None)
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
        id_of, decays = pool.ids.__getitem__, decay.half_life is not None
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
            deltas.values.append(decay.as_of(moment, value) if decays else value)
            deltas.versions.append(self.version)
            deltas.kept_json.append(pool.kept_json(added))
            deltas.is_own_step.append(cause != ARRIVAL)
        self.seq = seq - 1 + len(ids)

    def _note(self, kind: str, word: Callable[..., str], *details: Any) -> None:
        """Counts an incident, and words a warning from the details if it is the first."""
        times, warning = self.incidents.get(kind) or (0, word(*details))
        self.incidents[kind] = Incident(times + 1, warning)

    def _rescale(self, factor: float) -> None:
        """Follows a new epoch, which has multiplied every weight by this factor."""
        self._value, self._evicted = self._value * factor, self._evicted.scaled(factor)
        self._algorithm.rescale(factor)
        self._score_again()

    def _score_again(self) -> None:
        """Goes on with the same rows and members, under the function as it now is."""
        rows = np.arange(len(self._pool))
        self._narrow_to(rows, self._last_copy(rows, self._empty_pool().objective))

    def _last_copy(self, rows: Integers, objective: Objective | None = None) -> Pool:
        """A pool of these ascending rows, after which the present one is evaluated no more."""
        if not self._pool.objective.may_fail:  # Otherwise a step that is undone goes back to it.
            self._pool.objective.retire()
        return self._pool.narrowed(rows, objective)

    def _narrow_to(self, rows: Integers, pool: Pool | None = None) -> None:
        """Goes on with these ascending rows alone. `pool` has them, if it is made already."""
        self._earlier_seconds = self.check_point_seconds
        stored = self._algorithm.export(lambda named: rows.searchsorted([*named]).tolist())
        self._adopt(self._last_copy(rows) if pool is None else pool, stored)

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

    def snapshot(self) -> Snapshot:
        solution = self._algorithm.solution
        bound, history_complete = self._certificate()
        members = sorted(solution.members, key=self._pool.seqs.item)
        return self._snapshot(members, self._as_reported(bound, solution), history_complete)

    def _as_reported(self, bound: float, solution: Evaluation) -> float:
        """The reported value differs from the solution's by rounding, if members were reordered."""
        return self._value if bound == solution.value else bound

    def _snapshot(self, members: list[int], bound: float, history_complete: bool) -> Snapshot:
        has_floor = self._reference is None and self._algorithm is self._leader
        return Snapshot(
            self.key,
            self.window,
            self.seq,
            self.version,
            self._pool.ids_of(members),
            self._decay.as_of(self._now, self._value),
            self._decay.as_of(self._now, bound),
            self._decision.algorithm,
            self._decision.floor if has_floor else 0.0,
            self._decision.max_changes,
            history_complete,
            self._pool.kept_json(members),
        )

    def ranking(self) -> list[Member]:
        """The members, best first."""
        return self._records_of(ranked(self._pool.objective, self._algorithm.solution.members))

    def _records_of(self, picks: list[tuple[int, float]]) -> list[Member]:
        pool, place = self._pool, (self.key, self.window)
        as_of = partial(self._decay.as_of, self._now) if self._decay.half_life else float
        return [
            _as_member((*place, self.seq, rank, pool.ids[row], as_of(gain), pool.kept_of(row)))
            for rank, (row, gain) in enumerate(picks, 1)
        ]
