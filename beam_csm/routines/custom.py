"""A user's own routine, adapted to the protocol."""

import operator
import reprlib
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from beam_csm.errors import OptionError
from beam_csm.events.columns import Integers
from beam_csm.objectives.base import Objective
from beam_csm.routines.base import Draws, Routine, RoutineResult


class Custom(Routine):
    """Any object with a number `alpha` and `select(objective, candidates, size, rng) -> rows`.

    Nothing is known about why it is robust, so every later arrival counts as part of the future R.
    """

    def __init__(self, routine: Any) -> None:
        self.name = type(routine).__name__
        if isinstance(routine, type):
            raise OptionError(f"routine: pass an instance of {routine.__name__}, not the class")
        if not callable(getattr(routine, "select", None)):
            raise OptionError(
                f"the routine {self.name} needs a method select(objective, candidates, size, rng)"
            )
        alpha = getattr(routine, "alpha", None)
        if isinstance(alpha, bool) or not isinstance(alpha, Real) or not 0 < float(alpha) <= 1:
            raise OptionError(
                f"the routine {self.name} needs an alpha above 0 and at most 1, not {alpha!r}"
            )
        self._routine, self._alpha = routine, float(alpha)

    def guarantee(self, size: int, is_coverage: bool) -> float:
        return self._alpha

    def solve(
        self, objective: Objective, candidates: Integers, size: int, previous: RoutineResult | None
    ) -> RoutineResult:
        return _DeferredResult(self, objective, candidates, size)

    def restore(
        self, objective: Objective, size: int, rows: Sequence[int], numbers: Sequence[float]
    ) -> RoutineResult:
        return _DeferredResult(self, objective, np.empty(0, np.int64), size)

    def select(
        self, objective: Objective, candidates: Integers, size: int, rng: np.random.Generator
    ) -> list[int]:
        """Calls the user's routine, and checks that it gave at most `size` of the candidates."""
        if not len(candidates):
            return []
        answer = self._routine.select(objective, candidates.copy(), size, rng)
        returned = f"the routine {self.name} returned"
        try:
            rows = list(map(_row_number, answer))
        except TypeError as error:
            raise OptionError(
                f"{returned} {reprlib.repr(answer)}, which is not a list of row numbers"
            ) from error
        if len(rows) > size:
            raise OptionError(f"{returned} {len(rows)} rows, and may return at most {size}")
        if len(set(rows)) < len(rows):
            raise OptionError(f"{returned} a row twice: {reprlib.repr(rows)}")
        if unknown_rows := set(rows).difference(candidates.tolist()):
            raise OptionError(f"{returned} row {min(unknown_rows)}, which is not a candidate")
        return rows


def _row_number(row: Any) -> int:
    if isinstance(row, bool | np.bool_):
        raise TypeError("a mask is not a list of rows")
    return operator.index(row)


class _DeferredResult(RoutineResult):
    """The user's code may be random throughout, so all of it runs in the draw."""

    def __init__(
        self, routine: Custom, objective: Objective, candidates: Integers, size: int
    ) -> None:
        self._routine, self._problem = routine, (objective, candidates, size)

    def draw(self, draws: Draws) -> Sequence[int]:
        return self._routine.select(*self._problem, draws.generator())
