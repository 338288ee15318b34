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

Groups: TypeAlias = dict[int, tuple[Integers, Hashes]]
"""For each group of items that differ from the others: how many each event has, and the hashes."""


class _Weights(NamedTuple):
    """The weighted items of some groups, sorted by hash."""

    groups: tuple[int, ...]
    items: Hashes
    weights: Floats

    @classmethod
    def of(cls, by_text: dict[str, float], groups: tuple[int, ...]) -> Self:
        hashes = np.concatenate([hash_texts(list(by_text), number) for number in groups])
        order = hashes.argsort()
        weights = np.tile(np.array([*by_text.values()], np.float64), len(groups))
        return cls(groups, hashes[order], weights[order])


class Coverage(FieldOracle):
    """f(S) is the total weight of the distinct items of S.

    A field holds a list of items, a list printed as text, one item, or null for none. Items of
    different fields differ.

    Args:
        weights: a non-negative weight by item, in any field. Other items weigh 1.
        split: what parts the items of a text, such as "|". With "" every text is one item.
    """

    is_coverage = True

    def __init__(
        self, *fields: Field, weights: Mapping[Any, float] | None = None, split: str | None = None
    ) -> None:
        super().__init__(*fields, split=split)
        self._by_text = self._checked_weights({} if weights is None else weights)
        self._texts = ItemTexts(split, frozenset(self._by_text))
        self._weights = _Weights.of(self._by_text, tuple(range(len(self._fields))))
        self._digest = digest(self._weights.items, self._weights.weights) if self._by_text else None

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

    def _hashes(self, events: Sequence[Any], problems: Problems) -> Groups:
        groups: Groups = {}
        for number, (field, doubts) in enumerate(zip(self._fields, self._doubts, strict=True)):
            if isinstance(events, Table) and (found := events.joined_items(field)) is not None:
                lengths, joined = found
                doubts.about_items([joined[:4096].split("\0")], self._by_text, may_be_lists=False)
                groups[number] = lengths, hash_joined(joined, number)[: lengths.sum()]
                continue
            columns = list(_columns(events, field, number, problems))
            doubts.about_columns([column for *_, column in columns])
            for inner, name, column in columns:
                doubts.about_items(column, self._by_text, may_be_lists=self._split is None)
                groups[inner] = hash_items(column, name, inner, problems, self._texts)
        return groups

    def features(self, events: Sequence[Any], problems: Problems) -> Features:
        groups = self._hashes(events, problems)
        items = item_sets(list(groups.values()))
        if not self._by_text:
            return (items,)
        table = self._weights
        if not groups.keys() <= set(table.groups):  # A pattern has met new fields.
            table = self._weights = _Weights.of(self._by_text, tuple(groups))
        places = table.items.searchsorted(items.values).clip(max=len(table.items) - 1)
        weights = np.where(table.items[places] == items.values, table.weights[places], 1.0)
        return items, Column(items.offsets, weights)

    def objective(self, sample: Features | None = None) -> Objective:
        return objective.Coverage(self._settings(weights=self._digest))


def _columns(
    events: Sequence[Any], field: Field, number: int, problems: Problems
) -> Iterator[tuple[int, Field, list[Any]]]:
    """A field's values, or those of each field that its pattern takes, with a number for each."""
    if isinstance(events, Table) and (names := events.matching(field)):
        for name in names:
            yield _group(name, number), name, fields.read(events, name, problems)
        return
    values = fields.read_matches(events, field, problems)
    if not is_pattern(field):
        yield number, field, values
        return
    yield number, field, [None if isinstance(value, Matches) else value for value in values]
    rows = [value if isinstance(value, Matches) else {} for value in values]
    for name in dict.fromkeys(chain.from_iterable(rows)):
        yield _group(name, number), name, [row.get(name) for row in rows]


def _group(name: str, number: int) -> int:
    """By name, since an event's items must not depend on the other events of its batch."""
    return xxhash.xxh3_64_intdigest(ascii(name).encode(), seed=number) >> 1
