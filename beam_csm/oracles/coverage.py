"""The coverage oracle."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import xxhash

from beam_csm.errors import OptionError
from beam_csm.events.columns import Column, Features, Floats, Integers
from beam_csm.events.extraction import fields
from beam_csm.events.extraction.fields import BadValueError, Field, Problems
from beam_csm.events.extraction.items import (
    Hashes,
    ItemTexts,
    hash_items,
    hash_joined,
    hash_texts,
    item_sets,
)
from beam_csm.events.tables.base import Table
from beam_csm.events.values.paths import Matches, is_pattern
from beam_csm.objectives.base import Objective
from beam_csm.objectives.coverage import objective
from beam_csm.oracles.base import FieldOracle, digest

HashesByNamespace: TypeAlias = dict[int, tuple[Integers, Hashes]]
"""For each namespace: how many items each event has in it, and the hashes of those items.

Each field has a namespace, whose number seeds the hash, so that equal items of two fields differ.
"""


class _Weights(NamedTuple):
    """The weighted items of some namespaces, sorted by hash."""

    namespaces: tuple[int, ...]
    items: Hashes
    weights: Floats

    @classmethod
    def of(cls, weight_of: dict[str, float], namespaces: tuple[int, ...]) -> Self:
        hashes = np.concatenate([hash_texts(list(weight_of), number) for number in namespaces])
        order = hashes.argsort()
        weights = np.tile(np.array([*weight_of.values()], np.float64), len(namespaces))
        return cls(namespaces, hashes[order], weights[order])


class Coverage(FieldOracle):
    """f(S) is the total weight of the distinct items of S.

    A field holds a list of items, a list printed as text, one item, or null for none. Items of
    different fields differ.

    Args:
        weights: a non-negative weight by item, in any field. Other items weigh 1.
        split: what separates the items of a text, such as "|". With "" every text is one item.
    """

    is_coverage = True

    def __init__(
        self, *fields: Field, weights: Mapping[Any, float] | None = None, split: str | None = None
    ) -> None:
        super().__init__(*fields, split=split)
        self._weight_of = self._checked_weights({} if weights is None else weights)
        self._texts = ItemTexts(split, frozenset(self._weight_of))
        self._weights = _Weights.of(self._weight_of, tuple(range(len(self._fields))))
        self._digest = (
            digest(self._weights.items, self._weights.weights) if self._weight_of else None
        )

    def _checked_weights(self, weights: Mapping[Any, float]) -> dict[str, float]:
        if not hasattr(weights, "items"):  # A pandas Series has them too.
            raise OptionError(
                f"weights must map items to numbers, not be a {type(weights).__name__}"
            )
        checked = {}
        for item, weight in weights.items():
            try:
                checked[self._item_text(item)] = fields.as_non_negative(weight)
            except BadValueError as error:
                raise OptionError(f"the weight of {item!r} {error}") from None
        return checked

    def _item_text(self, item: Any) -> str:
        return fields.as_text(item)

    def _hashes(self, events: Sequence[Any], problems: Problems) -> HashesByNamespace:
        namespaces: HashesByNamespace = {}
        for number, (field, warnings) in enumerate(zip(self._fields, self._warnings, strict=True)):
            if isinstance(events, Table) and (found := events.joined_items(field)) is not None:
                lengths, joined = found
                warnings.about_items(
                    [joined[:4096].split("\0")], self._weight_of, may_be_lists=False
                )
                namespaces[number] = lengths, hash_joined(joined, number)[: lengths.sum()]
                continue
            columns = list(_columns(events, field, number, problems))
            warnings.about_columns([column for *_, column in columns])
            for namespace, name, column in columns:
                if not is_pattern(field):
                    warnings.about_spelling(column)
                warnings.about_items(column, self._weight_of, may_be_lists=self._split is None)
                namespaces[namespace] = hash_items(column, name, namespace, problems, self._texts)
        return namespaces

    def features(self, events: Sequence[Any], problems: Problems) -> Features:
        namespaces = self._hashes(events, problems)
        items = item_sets(list(namespaces.values()))
        if not self._weight_of:
            return (items,)
        table = self._weights
        if not namespaces.keys() <= set(table.namespaces):  # A pattern has met new fields.
            table = self._weights = _Weights.of(self._weight_of, tuple(namespaces))
        places = table.items.searchsorted(items.values).clip(max=len(table.items) - 1)
        weights = np.where(table.items[places] == items.values, table.weights[places], 1.0)
        return items, Column(items.offsets, weights)

    def objective(self, sample: Features | None = None) -> Objective:
        return objective.Coverage(self._settings(weights=self._digest))


def _columns(
    events: Sequence[Any], field: Field, number: int, problems: Problems
) -> Iterator[tuple[int, Field, list[Any]]]:
    """Yields the namespace, name and values of a field, or of each field that a pattern matches."""
    if isinstance(events, Table) and (names := events.matching(field)):
        for name in names:
            yield _namespace(name, number), name, fields.read(events, name, problems)
        return
    values = fields.read_matches(events, field, problems)
    if not is_pattern(field):
        yield number, field, values
        return
    yield number, field, [None if isinstance(value, Matches) else value for value in values]
    rows = [value if isinstance(value, Matches) else {} for value in values]
    for name in dict.fromkeys(chain.from_iterable(rows)):
        yield _namespace(name, number), name, [row.get(name) for row in rows]


def _namespace(name: str, number: int) -> int:
    """Numbers a matched field by its name, so that its items do not depend on the batch."""
    return xxhash.xxh3_64_intdigest(ascii(name).encode(), seed=number) >> 1
