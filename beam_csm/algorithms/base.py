"""The protocol between a stream and its algorithm."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

from beam_csm.algorithms.changes import ARRIVAL, ChangeLog, Changes, changes_in, empty_log
from beam_csm.events.columns import Integers, Mask
from beam_csm.jit.arrays import first_true, row_range
from beam_csm.jit.jitable import compiled_as, jitable
from beam_csm.objectives.base import Evaluation, Objective, as_rows
from beam_csm.objectives.forms import evaluate_later

State: TypeAlias = Mapping[str, Any]
Rows: TypeAlias = Callable[[Iterable[int]], list[int]]
"""Every list of rows in a `State` passes through this, to be renumbered or checked."""
Shortlist: TypeAlias = Callable[[Evaluation, Integers], Iterable[int]]
"""Given a good solution and the spare rows, it returns those of them that are worth keeping."""

_NO_ROWS = np.empty(0, np.int64)


class Algorithm:
    """Keeps a `solution`, and can be stored and restored.

    Attributes are replaced and never changed in place, so a shallow copy can undo a step.
    """

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.solution = evaluate_later(objective, _NO_ROWS)

    def compiled(self) -> Any:
        """Its settings as a jitable named tuple, if a kernel can have that `run_from_start`."""
        return None

    def rescale(self, factor: float) -> None:
        """f is about to be multiplied by this factor. Stored values of f must follow it."""

    def export(self, rows: Rows) -> dict[str, Any]:
        """Plain values from which `restore` goes on exactly."""
        return {"members": rows(self.solution.members)}

    def restore(self, state: State, rows: Rows) -> None:
        self.solution = evaluate_later(self.objective, as_rows(rows(state["members"])))


class ArrivalAlgorithm(Algorithm, ABC):
    """An algorithm for events that only arrive. A subclass says what one arrival does."""

    @abstractmethod
    def matters(self, rows: Integers) -> Mask:
        """False for the rows at which `step` would do nothing, were it called now."""

    @abstractmethod
    def step(self, row: int) -> None:
        """Takes one arrival. Later rows may be in the objective already, and are not looked at."""

    def run(self, first_row: int) -> Changes:
        """Takes all rows from this one on. The changes name each arrival by its row."""
        log = self.take_rows(first_row, len(self.objective))
        return changes_in(log.numbers, log.values)

    def take_rows(self, row: int, end: int) -> ChangeLog:
        """The loop of `run`, which a jitable subclass can also call from a kernel."""
        log, streak, scanned = empty_log(), 0, 0
        while row < end:
            # While every row changes something, asking first would only double the work.
            if streak < 2:
                ahead = row_range(row, min(_end_of_look_ahead(row, scanned), end))
                passed = first_true(self.matters(ahead))
                row, scanned = row + passed, scanned + passed
                if passed == len(ahead):
                    continue
            before = self.solution.member_rows
            self.step(row)
            changed = log.record(row, ARRIVAL, 0, before, self.solution)
            row, streak, scanned = row + 1, streak + 1 if changed and not scanned else 0, 0
        return log

    def survivors(self, shortlist: Shortlist) -> set[int]:
        """The rows to keep at an eviction."""
        return self._keep(set(self.solution.members), self.solution, shortlist)

    def _keep(
        self, needed: set[int], anchor: Evaluation, shortlist: Shortlist, barred: Iterable[int] = ()
    ) -> set[int]:
        """The needed rows, and the shortlist of all others that are not barred."""
        spare = np.ones(len(self.objective), np.bool_)
        spare[[*needed, *barred]] = False
        return needed.union(shortlist(anchor, spare.nonzero()[0]))


@jitable
@compiled_as(lambda row, scanned: (row + min(8 + scanned, 128)) // 8 * 8)
def _end_of_look_ahead(row: int, scanned: int) -> int:
    """How far to ask which rows matter, when the last `scanned` rows did not.

    After a row that mattered another is likely soon, so the look starts short and grows. In
    compiled code a call costs little, so the look stays shorter, and ends on a whole SIMD vector.
    """
    return row + 32 + 3 * scanned


@jitable
def only(row: int) -> Integers:
    return row_range(row, row + 1)
