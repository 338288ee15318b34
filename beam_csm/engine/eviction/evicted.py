"""What is remembered of evicted events, and its stored form."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from beam_csm.events.columns import Floats, Integers
from beam_csm.events.wire import Format
from beam_csm.objectives.base import Evaluation, Objective, largest

EVICTED = Format("state", b"CSME", 2)


@dataclass(frozen=True)
class Evicted:
    """Enough about all evicted events to bound the optimum.

    Attributes:
        singletons: their k largest values alone.
        spilled: at least what they add, all together, to all retained events; perhaps infinite.
        outline: what the objective itself chose to remember.
        is_version_1: the outline is as that format had it, until `checked`.
    """

    count: int = 0
    singletons: Floats = field(default_factory=lambda: np.empty(0))
    spilled: float = 0.0
    outline: Floats = field(default_factory=lambda: np.empty(0))
    is_version_1: bool = False

    def scaled(self, factor: float) -> "Evicted":
        """After f was multiplied by a factor, which may be 0."""
        spilled = self.spilled * factor if self.spilled < math.inf else math.inf
        return replace(self, singletons=self.singletons * factor, spilled=spilled)

    def plus(
        self, solution: Evaluation, after: Objective, survivors: Integers, k: int
    ) -> "Evicted":
        """After evicting all rows of the solution's objective but `survivors`, now in `after`."""
        before = solution.objective
        gone = np.delete(np.arange(len(before)), survivors)
        spilled = before.ceiling()
        if spilled < math.inf:
            spilled = max(spilled - after.ceiling(), 0.0)
        return Evicted(
            self.count + len(gone),
            largest(k, self.singletons, before.singletons[gone]),
            self.spilled + spilled,
            solution.outline(k, self.outline, gone),
        )

    def checked(self, objective: Objective, k: int) -> "Evicted":
        """As read from storage, made ready for this objective. Fails if it does not fit."""
        outline = self.outline
        if not (np.append(self.singletons, self.spilled) >= 0).all() or np.isnan(outline).any():
            raise ValueError("its record of evicted events is out of range")
        if self.is_version_1:
            outline = objective.upgraded(outline, self.singletons)
        if len(outline):  # Growing it by no rows fails if its shape is wrong.
            objective.evaluate(()).outline(k, outline, np.empty(0, np.int64))
        return Evicted(self.count, self.singletons, self.spilled, outline)


def write_evicted(evicted: Evicted) -> list[bytes]:
    arrays = [array.astype("<f8").tobytes() for array in (evicted.singletons, evicted.outline)]
    return [EVICTED.seal([evicted.count, evicted.spilled, arrays])] if evicted.count else []


def read_evicted(chunks: Iterable[bytes], expected_count: int) -> Evicted:
    evicted = Evicted()
    for chunk in (chunk for chunk in chunks if chunk.startswith(EVICTED.tag)):
        with EVICTED.opened(chunk) as (count, spilled, *rest):
            is_version_1 = len(rest) == 2  # It had the arrays in no list of their own.
            (arrays,) = [rest] if is_version_1 else rest
            singletons, outline = (np.frombuffer(data, "<f8").astype(np.float64) for data in arrays)
            count += evicted.count
            evicted = Evicted(count, singletons, float(spilled), outline, is_version_1)
    if evicted.count != expected_count:
        raise ValueError("its record of evicted events is missing or doubled")
    return evicted
