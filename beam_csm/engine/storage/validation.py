"""Checks that state which has been read is a state that a stream could have been in.

A checksum finds damage in storage. These checks are for bytes that were wrong when they were
sealed, on which a search might never end. Each raises `ValueError`.
"""

import json
import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from beam_csm.engine.pool import Pool
from beam_csm.events.rules import FOREVER
from beam_csm.limits import MAX_MAGNITUDE
from beam_csm.objectives.base import Evaluation
from beam_csm.objectives.weighting import Decay

_UNDERFLOW = 1e-200
_LARGEST_FEATURE = 1000 * MAX_MAGNITUDE  # One may be a sum of several numbers.
_FARTHEST_EPOCH = 128  # half-lives ahead of the clock


def check_numbers(stored: Any) -> None:
    """All numbers, at any depth, are finite, and whole ones leave room to count on."""
    for part in stored.values() if isinstance(stored, dict) else stored:
        if type(part) is int:
            if abs(part) > FOREVER:
                raise ValueError("a number is out of range")
        elif isinstance(part, list | dict):
            check_numbers(part)
        elif isinstance(part, float) and not math.isfinite(part):
            raise ValueError("a number is not finite")


def check_types(stored: Sequence[Any], *types: Any) -> None:
    """There is one value of each of these types, in this order."""
    if len(stored) != len(types) or not all(map(isinstance, stored, types)):
        raise ValueError("a part has the wrong type")


def check_clock(decay: Decay, now: int, rows: int) -> None:
    if decay.half_life is None or (decay.epoch is None and not rows):
        return
    if decay.epoch is None or decay.epoch > now // decay.half_life + _FARTHEST_EPOCH:
        raise ValueError("its weights do not fit its clock")


def checked_pool(pool: Pool, ids_may_repeat: bool) -> Pool:
    if len(pool.seqs) != len(pool):
        raise ValueError("the columns of its retained events do not match")
    if not ids_may_repeat and len(pool.row_of) < len(pool):
        raise ValueError("two retained events have one id")
    kept = set(map(pool.kept_of, range(len(pool))))
    if [*map(type, json.loads(f"[{','.join(kept)}]"))] != [dict] * len(kept):
        raise ValueError("the kept fields of an event are not an object")
    if not pool.objective.may_fail:  # Features of a user's objective may be anything.
        for column in pool.objective.features:
            if column.values.dtype.kind == "f":
                _check_range(column.values, -_LARGEST_FEATURE, _LARGEST_FEATURE)
        _check_range(pool.objective.singletons, 0, sys.float_info.max)
    return pool


def _check_range(values: np.ndarray[Any, Any], least: float, most: float) -> None:
    if not least <= float(values.min(initial=0)) <= float(values.max(initial=0)) <= most:
        raise ValueError("the features of an event are out of range")


def check_solution(solution: Evaluation, k: int, value: float) -> None:
    """`value` is the one stored with it, which may differ by rounding."""
    if len(solution.members) > k:
        raise ValueError("it has more than k members")
    most = math.inf if solution.objective.may_fail else 2 * solution.value + _UNDERFLOW
    if not 0 <= value <= most:
        raise ValueError("its value is not that of its members")
