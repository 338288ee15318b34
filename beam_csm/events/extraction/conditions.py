"""Conditions such as `delete_when`, which are written `F` or `F=VALUE`, or are a function."""

from collections.abc import Sequence
from functools import partial
from types import NoneType
from typing import Any

import numpy as np

from beam_csm.events.columns import Mask
from beam_csm.events.extraction import fields
from beam_csm.events.extraction.fields import Field, Problems

_FALSE_TEXTS = frozenset(("", "0", "0.0", "f", "false", "n", "no", "null", "none", "nan", "\\n"))


def holds(events: Sequence[Any], condition: Field, problems: Problems) -> Mask:
    """Says which events have a true value in `F`, or the given value in `F=VALUE`."""
    field, wanted = condition, None
    if isinstance(condition, str) and "=" in condition:
        field, wanted = condition.split("=", 1)
    values, test = fields.read(events, field, problems, required=False), partial(_meets, wanted)
    # Such a field usually has few distinct values, so each is judged once. Booleans and integers
    # are not mixed in this, because a set cannot tell True from 1.
    if set(map(type, values)) - {str, NoneType} in (set(), {bool}, {int}):
        distinct, faults = list(set(values)), Problems()
        verdicts = fields.convert_each(distinct, test, False, field, faults)
        if not faults:
            verdict_of = dict(zip(distinct, verdicts, strict=True))
            return np.fromiter(map(verdict_of.__getitem__, values), np.bool_, len(values))
    return np.array(fields.convert_each(values, test, False, field, problems), np.bool_)


def _meets(wanted: str | None, value: Any) -> bool:
    if value is None or type(value).__name__ == "NAType" or value != value:  # It is null or NaN.
        return False
    if wanted is None:
        return value.strip().lower() not in _FALSE_TEXTS if isinstance(value, str) else bool(value)
    if isinstance(value, bool | np.bool_):
        return wanted.lower() in (str(value).lower(), str(int(value)))
    return fields.as_text(value) == fields.as_text(wanted)
