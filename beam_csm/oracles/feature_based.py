"""The feature-based oracle."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from beam_csm.errors import OptionError
from beam_csm.events.columns import Column, Features, Floats, Integers, offsets_of
from beam_csm.events.extraction import fields, number_lists
from beam_csm.events.extraction.fields import BadValueError, Field, Problems
from beam_csm.events.extraction.items import Hashes, hash_texts
from beam_csm.events.extraction.vectors import as_matrix, as_vector
from beam_csm.events.tables.base import Amounts, Table
from beam_csm.events.values.paths import Matches, is_pattern
from beam_csm.limits import MAX_MAGNITUDE
from beam_csm.objectives.base import Objective
from beam_csm.objectives.feature_based import objective
from beam_csm.oracles.base import FieldOracle


class FeatureBased(FieldOracle):
    """f(S) = Σ_j φ(Σ_{x∈S} x_j): more of a feature always helps, and ever less.

    A field holds a non-negative number, a list of them (dense), or a mapping from names to them
    (sparse). Features of different fields differ.

    Args:
        concave: φ, which is "sqrt", or "log" for log(1 + x).
        split: what separates the numbers of a text, such as ";".
    """

    def __init__(self, *fields: Field, concave: str = "sqrt", split: str | None = None) -> None:
        super().__init__(*fields, split=split)
        if concave not in ("sqrt", "log"):
            raise OptionError(f"concave must be sqrt or log, not {concave!r}")
        self._concave = concave

    def features(self, events: Sequence[Any], problems: Problems) -> Features:
        parts = [self._read(events, number, problems) for number in range(len(self._fields))]
        row_of, item, amount = (np.concatenate([part[at] for part in parts]) for at in range(3))
        order = np.lexsort((item, row_of))
        order = order[amount[order] > 0]
        offsets = offsets_of(np.bincount(row_of[order], minlength=len(events)))
        dense_lengths = np.zeros(len(events), np.int64) + sum(part.dense_lengths for part in parts)
        return (
            Column(offsets, item[order]),
            Column(offsets, amount[order]),
            Column.of_matrix(dense_lengths.reshape(-1, 1)),
        )

    def _read(self, events: Sequence[Any], number: int, problems: Problems) -> "_FieldEntries":
        field = self._fields[number]
        if isinstance(events, Table) and (found := events.amounts(field)) is not None:
            return _of_columns(found, number, problems)
        if is_pattern(field):  # Features go by name, so events need not have the same fields.
            values = fields.read_matches(events, field, problems)
            values = [_present(v) if isinstance(v, Matches) else v for v in values]
            values = number_lists.plain(values, field, problems, self._split)
        else:
            values = self._read_numbers(events, field, problems)
        matrix, names = as_matrix(values), []
        if matrix is not None and matrix.min() >= 0:
            column, is_dense = Column.of_matrix(matrix), np.ones(len(matrix), np.bool_)
        else:
            rows = fields.convert_each(values, _amounts, _EventAmounts([], []), field, problems)
            column = Column.of_lists([row.amounts for row in rows])
            is_dense = np.array([row.names is None for row in rows], np.bool_)
            names = [name for row in rows for name in row.names or ()]
        row_of = np.repeat(np.arange(column.size), column.lengths)
        # A dense entry is named by its field and position, which need no hashing.
        items = (np.arange(len(row_of)) - column.offsets[row_of] + (number << 32)).view(np.uint64)
        items[~is_dense[row_of]] = hash_texts(names, number)
        return _FieldEntries(row_of, items, column.values, column.lengths * is_dense)

    def objective(self, sample: Features | None = None) -> Objective:
        settings = self._settings(concave=self._concave)
        return objective.FeatureBased(self._concave == "log", settings)


class _FieldEntries(NamedTuple):
    """One field's amounts, each with the index of its event and the hash of its feature.

    `dense_lengths` has the length of each event's dense vector, by which wrong lengths are found.
    """

    rows: Integers
    items: Hashes
    amounts: Floats
    dense_lengths: Integers | int


def _of_columns(found: Amounts, number: int, problems: Problems) -> _FieldEntries:
    is_good = (found.values >= 0) & (found.values <= MAX_MAGNITUDE)
    for entry in np.flatnonzero(~is_good).tolist():
        try:
            fields.as_non_negative(found.values[entry])
        except BadValueError as error:
            name = found.names[found.places[entry]]
            problems.setdefault(int(found.rows[entry]), f"field {name!r} {error}")
    items = hash_texts(found.names, number)[found.places]
    return _FieldEntries(found.rows, items, np.where(is_good, found.values, 0), 0)


def _present(matches: Matches) -> dict[str, Any]:
    return {name: amount for name, amount in matches.items() if amount is not None}


class _EventAmounts(NamedTuple):
    """One event's amounts. They have names only if the vector is sparse."""

    names: list[str] | None
    amounts: list[float]


def _amounts(value: Any) -> _EventAmounts:
    if not isinstance(value, Mapping):
        vector = as_vector(value)
        fields.as_non_negative(min(vector))
        return _EventAmounts(None, vector)
    totals: dict[str, float] = {}
    for name, amount in value.items():
        try:
            text = fields.as_text(name)
            totals[text] = totals.get(text, 0.0) + fields.as_non_negative(amount)
        except BadValueError as error:
            raise BadValueError(f"at {name!r} {error}") from None
    return _EventAmounts(list(totals), list(totals.values()))
