"""A user's plain function from a list of events to a number."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from beam_csm.errors import OptionError, describe
from beam_csm.events.columns import Column, Features, Floats, Integers
from beam_csm.events.extraction.fields import Problems, field_name
from beam_csm.events.values.serialization import from_bytes, to_bytes
from beam_csm.objectives.base import Evaluation, Objective, require_types

SetFunction = Callable[[list[Any]], float]

_MOST_VALUE = 1e160  # As much as a built-in function can reach, which leaves room for weights.


def _checked_call(function: SetFunction, events: list[Any]) -> float:
    value = float(function(events))
    if not 0 <= value < math.inf:
        raise ValueError(f"the function returned {value}, not a finite number of at least 0")
    if value > _MOST_VALUE:
        raise ValueError(f"the function returned {value}, beyond the limit of {_MOST_VALUE}")
    return value


class PlainFunction:
    """Gives a function the two methods of an oracle."""

    def __init__(self, function: SetFunction) -> None:
        if not callable(function) or isinstance(function, type):
            raise OptionError(
                "oracle must be an oracle such as oracles.Coverage('tags'), or a function from a "
                f"list of events to a number, not {function!r}"
            )
        self._function = function

    def features(self, events: Sequence[Any], problems: Problems) -> Features:
        """Tries the function on each event alone, which finds most bad ones."""
        encoded = [b""] * len(events)
        for index, event in enumerate(events):
            stage = "storing the event"
            try:
                encoded[index], stage = to_bytes(event), "the oracle"
                _checked_call(self._function, [from_bytes(encoded[index])])
            except MemoryError:
                raise
            except Exception as error:
                problems.setdefault(index, f"{stage} raised {describe(error)}")
        return (Column.of_bytes(encoded),)

    def objective(self, sample: Features | None = None) -> "Function":
        return Function(self._function, {"name": field_name(self._function)})


class Function(Objective):
    """Features: each event's bytes.

    The function always gets decoded copies, in order of arrival, so it sees the same before and
    after a restore. It is never called on the empty list, which is worth 0.
    """

    has_plateaus = True
    default_candidates = 256

    def __init__(self, function: SetFunction, settings: Mapping[str, Any] | None = None) -> None:
        self._function = function
        super().__init__(settings)

    def clear(self) -> None:
        super().clear()
        self._events: list[Any] = []

    def append(self, features: Features) -> None:
        require_types(features, np.uint8)
        super().append(features)
        (column,) = features
        self._events += (from_bytes(column.row(index).tobytes()) for index in range(column.size))

    @property
    def footprint(self) -> int:
        return 8 * super().footprint

    def value(self, rows: Iterable[int]) -> float:
        events = [self._events[row] for row in sorted(set(rows))]
        return _checked_call(self._function, events) if events else 0.0

    def evaluate(self, members: Iterable[int]) -> "FunctionEvaluation":
        return FunctionEvaluation(self, members)


class FunctionEvaluation(Evaluation):
    """Remembers each gain, since calls are the whole cost."""

    def __init__(self, objective: Function, members: Iterable[int]) -> None:
        super().__init__(objective, members)
        self.value = objective.value(self.members)
        self._known = dict.fromkeys(self.members, 0.0)

    def gains(self, rows: Integers) -> Floats:
        return np.array([self._gain(row) for row in rows.tolist()], np.float64)

    def _gain(self, row: int) -> float:
        if row not in self._known:
            try:
                gain = self.objective.value((*self.members, row)) - self.value
            except MemoryError:
                raise
            except Exception:
                # The newest event is refused. An older one was accepted long ago: it merely cannot
                # join these members, and must not get every later arrival refused.
                if row == len(self.objective) - 1:
                    raise
                return 0.0
            self._known[row] = max(gain, 0.0)
        return self._known[row]
