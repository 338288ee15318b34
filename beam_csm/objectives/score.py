"""Score: f(S) is the sum of the members' non-negative scores. Its other forms are here too."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from beam_csm.events.columns import Features, Floats, Integers, Mask
from beam_csm.jit.arrays import take
from beam_csm.jit.jitable import jitable
from beam_csm.jit.kernels import kernel
from beam_csm.objectives.base import Evaluation, Objective, require_types
from beam_csm.objectives.forms import FORMS, CompiledEvaluation, Forms, from_attributes
from beam_csm.objectives.swaps import cheapest_slot, no_swaps
from beam_csm.objectives.weighting.decay import Decay
from beam_csm.objectives.weighting.kernels import without_members
from beam_csm.objectives.weighting.layers import Layers

_MOST_SUMMED_AS_NUMPY = 128


class Score(Objective):
    """Features: one number an event."""

    may_fail = False
    is_additive = True

    def append(self, features: Features) -> None:
        require_types(features, np.float64)
        super().append(features)

    @property
    def singletons(self) -> Floats:
        return self.features[0].values if len(self) else np.empty(0)

    def evaluate(self, members: Iterable[int]) -> "ScoreEvaluation":
        return ScoreEvaluation(self, members)


class WeightedScore(Score):
    """A score times a weight is a score again, and so is as exact as one."""

    def __init__(self, inner: Objective, decay: Decay) -> None:
        self._decay = decay
        super().__init__(inner.settings)

    def append(self, features: Features) -> None:
        scores, weights = features
        Objective.append(self, features)
        self._singletons.extend(scores.values * self._decay.weights_of(weights))

    @property
    def singletons(self) -> Floats:
        return self._singletons.view


class ScoreEvaluation(Evaluation):
    def __init__(self, objective: Score, members: Iterable[int]) -> None:
        super().__init__(objective, members)
        self.slot_losses = objective.singletons[self.member_rows]
        self.value = float(self.slot_losses.sum())

    def gains(self, rows: Integers) -> Floats:
        return without_members(take(self.objective.singletons, rows), rows, self.member_rows)

    def prefix_values(self) -> Floats:
        return self.slot_losses.cumsum()

    def losses(self) -> Floats:
        return self.slot_losses

    def swaps(self, rows: Integers, removable: Mask, at_least: float) -> tuple[Floats, Integers]:
        return _swaps(self.gains(rows), self.slot_losses, removable, at_least)


@jitable
@dataclass
class CompiledScoreEvaluation(CompiledEvaluation):
    gains = ScoreEvaluation.gains
    swaps = ScoreEvaluation.swaps
    prefix_values = ScoreEvaluation.prefix_values


@jitable
class CompiledScore(NamedTuple):
    singletons: Floats
    has_plateaus: bool
    is_additive: bool

    def evaluate(self, members: Integers) -> CompiledScoreEvaluation:
        scores = take(self.singletons, members)
        return CompiledScoreEvaluation(self, members, _sum_as_numpy(scores), scores)


class ScoreLayers(Layers):
    """For a score that is a term of a weighted sum."""

    def __init__(self, objective: Score, members: Integers, levels: Floats) -> None:
        losses = levels[1:-1] * objective.singletons[members]
        super().__init__(objective, members, levels, float(losses.sum()), losses)

    def gains(self, rows: Integers, weights: Floats) -> Floats:
        gains: Floats = weights * self.objective.singletons[rows]
        return gains

    def gains_without(self, rows: Integers, weights: Floats) -> Floats:
        return np.repeat(self.gains(rows, weights)[:, None], len(self.members), axis=1)


@kernel
def _swaps(
    gains: Floats, losses: Floats, removable: Mask, at_least: float
) -> tuple[Floats, Integers]:
    changes, slots = no_swaps(len(gains))
    cheapest = cheapest_slot(losses, removable)
    for place in range(len(gains) if cheapest >= 0 else 0):
        if gains[place] - losses[cheapest] >= at_least:
            changes[place], slots[place] = gains[place] - losses[cheapest], cheapest
    return changes, slots


@kernel
def _sum_as_numpy(values: Floats) -> float:
    """Adds a short array in numpy's order: in eight interleaved sums, and then the rest."""
    sums, whole = np.zeros(8), len(values) - len(values) % 8
    for place in range(whole):
        sums[place % 8] += values[place]
    total = ((sums[0] + sums[1]) + (sums[2] + sums[3])) + (
        (sums[4] + sums[5]) + (sums[6] + sums[7])
    )
    for place in range(whole, len(values)):
        total += values[place]
    return float(total)


FORMS[Score] = FORMS[WeightedScore] = Forms(
    from_attributes(CompiledScore),
    ScoreLayers,
    most_compiled_members=_MOST_SUMMED_AS_NUMPY,
    weighted=WeightedScore,
)
