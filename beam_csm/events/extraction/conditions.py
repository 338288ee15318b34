"""Conditions such as `delete_when`, which are written `F` or `F=VALUE`, or are a function."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from types import NoneType
from typing import Any

import numpy as np

from beam_csm.events.columns import Mask
from beam_csm.events.extraction import fields, truth
from beam_csm.events.extraction.fields import BadValueError, Field, Problems
from beam_csm.events.values.wrappers import unwrap

# A value that names the option's own action is true, as "delete" is for `delete_when="op"`.
_ACTION_WORDS = {
    "delete_when": ("delete", "deleted"),
    "ban_when": ("ban", "banned"),
    "pin_when": ("pin", "pinned"),
}


@dataclass(frozen=True)
class Condition:
    """One condition of an option. `wanted` is the VALUE of `F=VALUE`, and None for a bare `F`."""

    option: str
    field: Field
    wanted: str | None = None
    time_format: str | None = None

    def holds(self, events: Sequence[Any], problems: Problems) -> Mask:
        """Says which events meet it. A value that is neither true nor false is a problem."""
        field, values = self.field, fields.read(events, self.field, problems, required=False)
        # Such a field usually has few distinct values, so each is judged once. Booleans and
        # integers are not mixed in this, because a set cannot tell True from 1.
        if (kinds := set(map(type, values))) == {bool} and self.wanted is None:
            return np.frombuffer(bytearray(values), np.bool_)
        if kinds - {str, NoneType} in (set(), {bool}, {int}):
            distinct, faults = list(set(values)), Problems()
            verdicts = fields.convert_each(distinct, self._is_met_by, False, field, faults)
            if not faults:
                verdict_of = dict(zip(distinct, verdicts, strict=True))
                return np.fromiter(map(verdict_of.__getitem__, values), np.bool_, len(values))
        return np.array(fields.convert_each(values, self._is_met_by, False, field, problems), bool)

    def _is_met_by(self, value: Any) -> bool:
        if truth.is_null(value := unwrap(value)):
            return False
        if self.wanted is not None:
            return _equals(value, self.wanted)
        if callable(self.field):  # What a function returns counts as in Python, but for "false".
            return bool(value) and not (isinstance(value, str) and truth.of(value) is False)
        if (verdict := truth.of(value, self.time_format)) is not None:
            return verdict
        if isinstance(value, str) and value.strip().lower() in _ACTION_WORDS.get(self.option, ()):
            return True
        raise fields.unexpected(
            value, f"true or false; give {self.option} the value that counts: {self.field}=VALUE"
        )


def _equals(value: Any, wanted: str) -> bool:
    """Compares as text, except that a boolean or a number equals itself however it is written."""
    word = wanted.lower()
    if word in ("true", "false", "1", "0") and (flag := truth.of_flag(value)) is not None:
        return flag == (word in ("true", "1"))
    if isinstance(value, bool | np.bool_):
        return truth.of_flag(wanted) == bool(value)
    if isinstance(value, float):
        with suppress(BadValueError):
            return value == fields.as_number(wanted)
    return fields.as_text(value) == fields.as_text(wanted)


def parse_conditions(
    option: str, given: Field | Sequence[Field] | None, time_format: str | None = None
) -> tuple[Condition, ...]:
    """Returns the conditions of an option, which may have none, one or several."""
    parsed = []
    for condition in fields.listed(given):
        field, wanted = condition, None
        if isinstance(condition, str) and "=" in condition:
            field, wanted = condition.split("=", 1)
        parsed.append(Condition(option, field, wanted, time_format))
    return tuple(parsed)


def any_holds(conditions: Sequence[Condition], events: Sequence[Any], problems: Problems) -> Mask:
    """Says which events meet any condition. Once one is met, the others need not be readable."""
    met, faults = np.zeros(len(events), np.bool_), Problems()
    for condition in conditions:
        met |= condition.holds(events, faults)
    for index, reason in faults.items():
        if not met[index]:
            problems.setdefault(index, reason)
    return met
