"""Value against offline greedy on the same prefix, changes made, and what the bound certifies."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from beam_csm import Selector, oracles
from beam_csm.search.greedy import greedy
from benchmarks.measure import Row, at_most, side_by_side
from benchmarks.workloads import WORKLOADS, Logs, Workload

K = 20
MOMENTS = 25


class Outcome(NamedTuple):
    mean: float
    worst: float
    additions: int
    certified: float


class Judge:
    """Compares runs on one workload with greedy, at evenly spaced moments."""

    def __init__(self, workload: Workload) -> None:
        self._events, self._oracle = workload.events, workload.oracle()
        self.objective = self._oracle.objective()
        self.objective.append(self._oracle.features(self._events, {}))
        count = len(self._events)
        self._moments = np.linspace(min(2 * K, count), count, MOMENTS).astype(int)
        empty = self.objective.evaluate(())
        self._greedy = np.array([greedy(empty, np.arange(n), K).value for n in self._moments])

    def run(self, **options: Any) -> Outcome:
        selector = Selector(K, self._oracle, keep_empty=True, **options)
        deltas, snapshot = selector.add_many(self._events), selector.snapshot()
        ratios = np.array([deltas[moment - 1].value for moment in self._moments]) / self._greedy
        additions = sum(len(delta.added) for delta in deltas)
        return Outcome(
            ratios.mean(), ratios.min(), additions, snapshot.value / snapshot.upper_bound
        )


def _bits(logs: Logs) -> Row:
    bits = np.random.default_rng(0).integers(0, 2, (logs.scaled(250_000), 32)).astype(np.float64)
    selector = Selector(100, oracles.FacilityLocation("bits", reference=bits[:512]))
    selector.add_many({"bits": row} for row in bits)
    snapshot = selector.snapshot()
    what = f"{len(bits):,} events of 32 random bits, facility location, k = 100"
    return Row(what, f"certified {snapshot.value / snapshot.upper_bound:.3f}")


def _wide_snapshot(logs: Logs) -> Row:
    items = np.random.default_rng(0).integers(0, 10**6, (logs.scaled(600), 10_000)).tolist()
    selectors = []

    def select() -> None:
        selectors.append(Selector(K, oracles.Coverage("items")))
        selectors[-1].add_many({"items": row} for row in items)

    selection, snapshot = side_by_side(select, lambda: selectors.pop().snapshot(), repeats=3)
    return at_most(
        "10,000 items an event: a snapshot over the selection", snapshot / selection, 1, "×"
    )


def run(logs: Logs) -> Iterator[Row]:
    for name in WORKLOADS:
        workload = logs.workload(name)
        judge = Judge(workload)
        runs: dict[str, dict[str, Any]] = {
            "Check-Point": {"algorithm": "check-point"},
            "one change": {"max_changes": 1},
            "one change, nothing evicted": {"max_changes": 1, "max_candidates": None},
            "Swapping": {"algorithm": "swapping"},
            "Encompassing-Set": {"algorithm": "encompassing-set"},
        }
        for label, options in runs.items():
            mean, worst, additions, certified = judge.run(**options)
            measured = f"mean {mean:.3f}, worst {worst:.3f}, {additions:,} additions"
            yield Row(f"`{workload.label}`, {label}", f"{measured}, certified {certified:.3f}")
    yield _bits(logs)
    yield _wide_snapshot(logs)
