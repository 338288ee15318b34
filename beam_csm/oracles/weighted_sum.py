"""The sum of oracles."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

from beam_csm import checks
from beam_csm.errors import OptionError
from beam_csm.events.columns import Features
from beam_csm.events.extraction.fields import Problems
from beam_csm.objectives.base import Objective
from beam_csm.objectives.function import SetFunction
from beam_csm.objectives.sum import Term, WeightedSum
from beam_csm.oracles.base import Oracle, as_oracle

# A field is at most 1e150, so any number of events is then worth less than about 1e200.
_MOST_WEIGHT = 1e40


class Sum(Oracle):
    """A non-negative weighted sum: `Sum((1, Score("clicks")), (50, Coverage("topics")))`.

    It calls each term's `features`, not its `expand`: put a transform of your own before the sum.
    """

    def __init__(self, *terms: tuple[float, Oracle | SetFunction]) -> None:
        super().__init__()
        self._terms: list[tuple[float, Oracle, slice]] = []
        columns = 0
        for term in terms:
            if not (isinstance(term, tuple | list) and len(term) == 2):
                raise OptionError(f"Sum takes (weight, oracle) pairs, not {term!r}")
            weight, oracle = checks.number("a weight of Sum", term[0], 0), as_oracle(term[1])
            if weight:
                first, columns = columns, columns + len(oracle.features([], {}))
                self._terms.append((weight, oracle, slice(first, columns)))
        if not self._terms:
            raise OptionError("Sum needs at least one term with a weight above 0")
        self._total_weight: float = sum(
            weight * (oracle._total_weight if isinstance(oracle, Sum) else 1)
            for weight, oracle, _ in self._terms
        )
        if self._total_weight > _MOST_WEIGHT:
            raise OptionError(
                f"the weights of Sum, multiplied through any Sums inside it, come to "
                f"{self._total_weight:g}; above {_MOST_WEIGHT:g} a value could overflow. "
                "Only their ratios matter, so divide them all by one number"
            )
        self.needs_sample = any(oracle.needs_sample for _, oracle, _ in self._terms)
        self.can_follow = all(o.can_follow for _, o, _ in self._terms if o.needs_sample)
        self.read_fields = [field for _, oracle, _ in self._terms for field in oracle.read_fields]

    def features(self, events: Sequence[Any], problems: Problems) -> Features:
        return tuple(chain(*(oracle.features(events, problems) for _, oracle, _ in self._terms)))

    def objective(self, sample: Features | None = None) -> Objective:
        return WeightedSum(
            [
                Term(weight, oracle.objective(sample and sample[columns]), columns)
                for weight, oracle, columns in self._terms
            ]
        )

    def derived(self, sample: Features | None) -> dict[str, float]:
        return {
            f"{name} of term {number}": value
            for number, (_, oracle, columns) in enumerate(self._terms, 1)
            for name, value in oracle.derived(sample and sample[columns]).items()
        }
