"""Weights that halve with age, for any number of half-lives.

The passing of time multiplies all weights alike, which changes no decision. So weights are fixed:
they are those at one moment, the *epoch*, which is kept a little ahead of the stream so that none
overflows. Moving it multiplies every weight by a power of two, which is exact.
"""

import math
from typing import NamedTuple

import numpy as np

from beam_csm.events.columns import Column, Floats

_LEAD = 64  # half-lives
_LIGHTEST = 2.0**-900  # Below this come subnormal numbers, which are slow and inexact.


class Decay(NamedTuple):
    """The half-life, and the moment at which weights are fixed.

    Attributes:
        half_life: in microseconds; None if weights do not decay.
        epoch: in half-lives since 1970; None before the first event.
    """

    half_life: int | None = None
    epoch: int | None = None

    @property
    def horizon(self) -> float:
        """The latest time that needs no new epoch."""
        if self.half_life is None:
            return math.inf
        return -math.inf if self.epoch is None else self.epoch * self.half_life

    def moved_past(self, now: int) -> tuple["Decay", float]:
        """With an epoch after `now`; and what that does to every weight."""
        assert self.half_life is not None
        epoch = now // self.half_life + _LEAD
        factor = 1.0 if self.epoch is None else math.ldexp(1.0, self.epoch - epoch)
        return Decay(self.half_life, epoch), factor

    def weights(self, relevances: Floats, born: Floats) -> Floats:
        if self.half_life is None or self.epoch is None:
            return relevances
        whole, rest = np.divmod(born.astype(np.int64), self.half_life)
        halvings = (whole - self.epoch).clip(-4096, _LEAD).astype(np.int32)
        weights = np.ldexp(relevances * np.exp2(rest / self.half_life), halvings)
        return np.where(weights < _LIGHTEST, 0.0, weights)

    def weights_of(self, column: Column) -> Floats:
        """From a column that has each event's relevance and time of birth."""
        return self.weights(*column.values.reshape(column.size, 2).T)

    def as_of(self, now: int, value: float) -> float:
        """What a value at the epoch is worth at another time."""
        if self.half_life is None or self.epoch is None:
            return value
        whole, rest = divmod(now, self.half_life)
        return math.ldexp(value * 2 ** (-rest / self.half_life), self.epoch - whole)
