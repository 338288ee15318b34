"""Selects for many short keys in one call of compiled code.

A key is *short* if all of its events are at hand, and are too few to need an eviction. Setting up a
`Stream` for it would take longer than selecting. So here the keys share one pool, and a kernel runs
the algorithm on each key's part of it. The records are those that a `Stream` for each key gives.
"""

import time
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from beam_csm.algorithms.changes import Changes, changes_in, empty_log
from beam_csm.engine.certificate import is_surely_optimal, upper_bound
from beam_csm.engine.deltas import DeltaColumns
from beam_csm.engine.eviction.evicted import Evicted
from beam_csm.engine.stream_state import StreamState
from beam_csm.events import columns
from beam_csm.events.arrivals import Arrivals
from beam_csm.events.columns import Integers, Mask
from beam_csm.jit.arrays import ascending
from beam_csm.jit.kernels import kernel_over_objectives
from beam_csm.objectives.forms import compiled_form, evaluate, forms_of
from beam_csm.records import Member, Snapshot
from beam_csm.search.greedy import in_greedy_order, with_gains


class KeyResult(NamedTuple):
    deltas: DeltaColumns
    snapshot: Snapshot
    ranking: list[Member]


class ShortKeys(StreamState):
    """Stands for each key's stream in turn, and serves for one call of `select`."""

    @property
    def has_kernel(self) -> bool:
        """Whether these options and this objective can run for many keys at once."""
        forms, rules = forms_of(self._unweighted), self._rules
        has_form = forms.has_parts and 2 * self.options.k <= forms.most_compiled_members
        is_plain = not (rules.living or rules.half_life)
        return is_plain and has_form and self._algorithm.compiled() is not None

    def can_take(self, arrivals: Arrivals, edges: Integers) -> Mask:
        """Says which keys are short and need no screening. Their events lie between the edges."""
        ids, retention = arrivals.ids, self._retention
        distinct = [len({"", *ids[start:stop]}) - 1 for start, stop in pairwise(edges.tolist())]
        sizes, costs = np.diff(edges), np.add.reduceat(retention.costs(arrivals), edges[:-1])
        short: Mask = (sizes == distinct) & (costs <= retention.limit)
        return short

    def select(
        self, keys: Sequence[str | None], arrivals: Arrivals, edges: Integers
    ) -> Iterator[KeyResult]:
        """For keys that it `can_take`."""
        seqs = np.arange(len(arrivals)) + 1 - edges[:-1].repeat(np.diff(edges))
        self._pool.extend(arrivals, seqs)
        started, algorithm = time.perf_counter(), self._algorithm.compiled()
        form = compiled_form(self._pool.objective, 2 * self.options.k)
        log, members, ranking, ends = _select_each(form, algorithm, edges, self.options.k)
        self._earlier_seconds = (time.perf_counter() - started) * (self._decision.plan is not None)
        changes, times = changes_in(*log), arrivals.times.tolist()
        first_change = first_member = 0
        places = zip(keys, pairwise(edges.tolist()), ends, strict=True)
        for key, (start, stop), (last_change, last_member, is_optimal) in places:
            self.key, self.seq, self.version, self._value = key, 0, 0, 0.0
            own = Changes._make([column[first_change:last_change] for column in changes])
            labels, deltas = (arrivals.ids[start:stop], times[start:stop]), self._no_deltas()
            self._report(own, *labels, (), deltas, self.options.keep_empty)
            rows = members[first_member:last_member]
            bound = self._value if is_optimal else self._bound(rows, start, stop)
            picks = with_gains(*(column[first_member:last_member] for column in ranking))
            yield KeyResult(
                deltas, self._snapshot(sorted(rows), bound, True), self._records_of(picks)
            )
            first_change, first_member = last_change, last_member

    def _bound(self, members: list[int], start: int, stop: int) -> float:
        own = self._pool.objective.empty()
        own.append(columns.between(self._pool.objective.features, start, stop))
        solution = own.evaluate([row - start for row in members])
        return self._as_reported(upper_bound(solution, Evicted(), self.options.k), solution)


@kernel_over_objectives
def _select_each(form: Any, algorithm: Any, edges: Integers, k: int) -> Any:
    """Returns the changes, members and ranking of all keys, and where each key's end in those."""
    log, ends = empty_log(), [(0, 0, False)][:0]
    members, ranked, prefix_values = [0][:0], [0][:0], [0.0][:0]
    for key in range(len(edges) - 1):
        start = edges[key]
        own = form.part(start, edges[key + 1])
        (numbers, values), rows = algorithm.run_from_start(own)
        log.extend(numbers, values, start)
        ordered = in_greedy_order(evaluate(own, rows[:0]), ascending(rows))
        for place, value in enumerate(ordered.prefix_values()):
            members.append(start + rows[place])
            ranked.append(start + ordered.member_rows[place])
            prefix_values.append(value)
        ends.append((len(log.values), len(members), is_surely_optimal(evaluate(own, rows), k)))
    return (log.numbers, log.values), members, (ranked, prefix_values), ends
