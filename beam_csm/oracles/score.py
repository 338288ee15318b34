"""The score oracle."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from beam_csm import checks
from beam_csm.events.columns import Column, Features
from beam_csm.events.extraction import fields
from beam_csm.events.extraction.fields import Field, Problems
from beam_csm.events.extraction.vectors import as_matrix
from beam_csm.objectives import score
from beam_csm.objectives.base import Objective
from beam_csm.oracles.base import FieldOracle


class Score(FieldOracle):
    """f(S) is the sum of a non-negative field. In a `Sum`, it adds relevance to diversity."""

    def __init__(self, field: Field) -> None:
        checks.field("the field of Score", field)
        super().__init__(field)

    def features(self, events: Sequence[Any], problems: Problems) -> Features:
        (field,) = self._fields
        values = fields.read(events, field, problems)
        scores = as_matrix(values) if set(map(type, values)) <= {int, float} else None
        if scores is None or scores.min() < 0:
            checked = fields.convert_each(values, fields.as_non_negative, 0.0, field, problems)
            scores = np.array(checked, np.float64).reshape(-1, 1) + 0.0
        return (Column.of_matrix(scores),)

    def objective(self, sample: Features | None = None) -> Objective:
        return score.Score(self._settings())
