"""What is remembered of evicted events, and its stored form."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from beam_csm.events.columns import Floats, Integers
from beam_csm.events.wire import Format
from beam_csm.objectives.base import Evaluation, Objective, largest, merged_or_empty

EVICTED = Format("state", b"CSME", 2)
UNKNOWN_VALUE = 1e250
"""It stands for an evicted event's value where nothing is known of that. Sums of it are finite."""


@dataclass(frozen=True)
class Evicted:
    """Enough about all evicted events to bound the optimum.

    Attributes:
        singletons: their k largest values alone.
        joint_gain: a bound on what they all add to the retained events. It may be infinite.
        summary: what the objective itself chose to remember.
        is_version_1: the summary is still in the first format, until `checked` upgrades it.
    """

    count: int = 0
    singletons: Floats = field(default_factory=lambda: np.empty(0))
    joint_gain: float = 0.0
    summary: Floats = field(default_factory=lambda: np.empty(0))
    is_version_1: bool = False

    @property
    def lacks_summary(self) -> bool:
        """It is then too late to begin one, which would miss the events evicted so far."""
        return self.count > 0 and not len(self.summary)

    def scaled(self, factor: float) -> "Evicted":
        """The same after f was multiplied by a factor, which may be 0."""
        joint_gain = self.joint_gain * factor if self.joint_gain < math.inf else math.inf
        return replace(self, singletons=self.singletons * factor, joint_gain=joint_gain)

    def of_unknown_values(self) -> "Evicted":
        """The same under a function that has changed in some way since they were evicted."""
        singletons = np.full_like(self.singletons, UNKNOWN_VALUE)
        return replace(self, singletons=singletons, joint_gain=math.inf if self.count else 0.0)

    def plus(
        self, solution: Evaluation, after: Objective, survivors: Integers, k: int
    ) -> "Evicted":
        """The same after all rows but `survivors` were evicted. `after` holds the survivors."""
        before = solution.objective
        gone = np.delete(np.arange(len(before)), survivors)
        joint_gain = before.ceiling()
        if joint_gain < math.inf:
            joint_gain = max(joint_gain - after.ceiling(), 0.0)
        return Evicted(
            self.count + len(gone),
            largest(k, self.singletons, before.singletons[gone]),
            self.joint_gain + joint_gain,
            self.summary if self.lacks_summary else solution.outline(k, self.summary, gone),
        )

    @staticmethod
    def merged(parts: Iterable["Evicted"], objective: Objective, k: int) -> "Evicted":
        """Covers the events of all the parts, which come from streams with this one function."""
        if len(parts := [part for part in parts if part.count]) < 2:
            return parts[0] if parts else Evicted()
        return Evicted(
            sum(part.count for part in parts),
            largest(k, *(part.singletons for part in parts)),
            sum(part.joint_gain for part in parts),
            merged_or_empty(objective, k, [part.summary for part in parts]),
        )

    def checked(self, objective: Objective, k: int) -> "Evicted":
        """Makes what was read from storage ready for this objective, or fails if it cannot."""
        summary = self.summary
        if not (np.append(self.singletons, self.joint_gain) >= 0).all() or np.isnan(summary).any():
            raise ValueError("its record of evicted events is out of range")
        if self.is_version_1:
            summary = objective.upgraded(summary, self.singletons)
        if len(summary):  # Growing it by no rows fails if its shape is wrong.
            objective.evaluate(()).outline(k, summary, np.empty(0, np.int64))
        return Evicted(self.count, self.singletons, self.joint_gain, summary)


def write_evicted(evicted: Evicted) -> list[bytes]:
    arrays = [array.astype("<f8").tobytes() for array in (evicted.singletons, evicted.summary)]
    return [EVICTED.seal([evicted.count, evicted.joint_gain, arrays])] if evicted.count else []


def read_evicted(chunks: Iterable[bytes], expected_count: int) -> Evicted:
    evicted = Evicted()
    for chunk in (chunk for chunk in chunks if chunk.startswith(EVICTED.tag)):
        with EVICTED.opened(chunk) as (count, joint_gain, *rest):
            is_version_1 = len(rest) == 2  # It had the arrays in no list of their own.
            (arrays,) = [rest] if is_version_1 else rest
            singletons, summary = (np.frombuffer(data, "<f8").astype(np.float64) for data in arrays)
            count += evicted.count
            evicted = Evicted(count, singletons, float(joint_gain), summary, is_version_1)
    if evicted.count != expected_count:
        raise ValueError("its record of evicted events is missing or doubled")
    return evicted
