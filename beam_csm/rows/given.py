"""What rows add to those that one has already: f(S ∪ G) − f(G), which is submodular as f is."""

from collections.abc import Iterable

import numpy as np

from beam_csm.errors import InvalidEventError
from beam_csm.events.columns import Features, Floats, Integers, Mask
from beam_csm.events.extraction.fields import Problems
from beam_csm.objectives.base import Evaluation, Objective


class BeyondGiven(Objective):
    """The inner objective holds the given rows first, and then this one's own."""

    def __init__(self, inner: Objective, given: Features) -> None:
        if refused := inner.refusals(given):
            raise InvalidEventError(f"a row of given: {refused[min(refused)]}", min(refused))
        self.inner, self._given, self.offset = inner, given, given[0].size
        self.may_fail, self.default_candidates = inner.may_fail, inner.default_candidates
        if resample := inner.resample:
            self.resample = lambda sample, derived: BeyondGiven(resample(sample, derived), given)
            self.derived = inner.derived
        super().__init__(inner.settings)

    def clear(self) -> None:
        super().clear()
        self.inner = self.inner.empty()
        self.inner.append(self._given)
        self.given_value = self.inner.value(range(self.offset))

    def check_k(self, k: int, events: int = 0) -> None:
        self.inner.check_k(k + self.offset, events + self.offset)

    def refusals(self, features: Features) -> Problems:
        return self.inner.refusals(features)

    def append(self, features: Features) -> None:
        super().append(features)
        self.inner.append(features)

    @property
    def footprint(self) -> int:
        return super().footprint + self.inner.footprint

    def evaluate(self, members: Iterable[int]) -> Evaluation:
        rows = [*range(self.offset), *(row + self.offset for row in members)]
        return _Evaluation(self, self.inner.evaluate(rows))


class _Evaluation(Evaluation):
    objective: BeyondGiven

    def __init__(self, objective: BeyondGiven, whole: Evaluation) -> None:
        self._whole, self._offset = whole, objective.offset
        super().__init__(objective, (whole.member_rows[self._offset :] - self._offset).tolist())
        self.value = max(whole.value - objective.given_value, 0.0) if self.members else 0.0

    def gains(self, rows: Integers) -> Floats:
        return self._whole.gains(rows + self._offset)

    def plus(self, row: int) -> Evaluation:
        return _Evaluation(self.objective, self._whole.plus(row + self._offset))

    def losses(self) -> Floats:
        return self._whole.losses()[self._offset :]

    def swaps(self, rows: Integers, removable: Mask, at_least: float) -> tuple[Floats, Integers]:
        removable = np.append(np.zeros(self._offset, np.bool_), removable)
        changes, slots = self._whole.swaps(rows + self._offset, removable, at_least)
        return changes, np.maximum(slots - self._offset, -1)
