"""Turns items into 64-bit hashes, so that state holds no vocabulary of strings.

The hash is FNV-1a over the field's number and the item's NFC text in UTF-8. It is part of the
state format.
"""

import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from functools import partial, reduce
from itertools import chain
from operator import countOf, iadd
from typing import Any, NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray

from beam_csm.events.columns import Column, Integers, offsets_of
from beam_csm.events.extraction.fields import Field, Problems, as_text, convert_each
from beam_csm.events.values import printed_lists
from beam_csm.events.values.wrappers import unwrap
from beam_csm.jit.kernels import kernel

Hashes = NDArray[np.uint64]
COLLECTIONS = (list, tuple, set, frozenset, np.ndarray)
_SEPARATOR = 0xFF  # This byte never occurs in UTF-8.
_LONGEST_SHORT_ROW = 32


class ItemTexts(NamedTuple):
    """How a text turns into items.

    Attributes:
        split: what separates the items of a text that is not a printed list. With "", every text
            is one item.
        whole: texts that are known to be one item, whatever they look like.
    """

    split: str | None = None
    whole: frozenset[str] = frozenset()

    def may_hold_lists(self, texts: list[str]) -> bool:
        return printed_lists.any_may_parse(texts) if self.split is None else bool(self.split)

    def items(self, text: str) -> list[Any]:
        if self.split == "" or text in self.whole:
            return [text]
        entries = printed_lists.parse_list(text)
        if not self.split:
            return [text] if entries is None else entries
        if (
            entries is not None
            and (text := printed_lists.single_unquoted_entry(text, entries)) == ""
        ):
            return entries
        return list(filter(None, printed_lists.split_at(text, self.split)))


def hash_texts(texts: Sequence[str], field_number: int) -> Hashes:
    """Hashes each text as one item. The texts must be valid Unicode."""
    hashes = hash_joined("\0".join(texts), field_number)
    if len(hashes) > len(texts) > 0:  # An item holds a NUL itself.
        data = bytes([_SEPARATOR]).join(as_text(text).encode() for text in texts)
        hashes = _hash_parts(np.frombuffer(data, np.uint8), _SEPARATOR, field_number)
    return hashes[: len(texts)]


def hash_joined(joined: str, field_number: int) -> Hashes:
    """Hashes the items of a text in which NULs separate them."""
    data = (joined if joined.isascii() else unicodedata.normalize("NFC", joined)).encode()
    return _hash_parts(np.frombuffer(data, np.uint8), 0, field_number)


def hash_items(
    values: list[Any], field: Field, field_number: int, problems: Problems, texts: ItemTexts
) -> tuple[Integers, Hashes]:
    """Returns how many items each value has, and all their hashes. A null has no items."""
    kinds = set(map(type, values))
    if str in kinds and texts.may_hold_lists(values if kinds == {str} else _texts_among(values)):
        values = [texts.items(value) if type(value) is str else value for value in values]
        kinds = set(map(type, values))
    with suppress(TypeError, ValueError):
        lengths, hashes = _hash_plain(values, kinds, field_number)
        if len(hashes) == lengths.sum():
            return lengths, hashes
    rows: list[list[str]] = convert_each(values, partial(_as_items, texts), [], field, problems)
    lengths = np.fromiter(map(len, rows), np.int64, len(rows))
    return lengths, hash_texts(list(chain.from_iterable(rows)), field_number)


def _texts_among(values: list[Any]) -> list[str]:
    return [value for value in values if type(value) is str]


def _hash_plain(values: list[Any], kinds: set[type], field_number: int) -> tuple[Integers, Hashes]:
    """The fast path, for items that are all text or all integers.

    Other items make it raise. An item with a NUL in it makes it return too many hashes.
    """
    if kinds <= {list, tuple}:
        lengths, rows = np.fromiter(map(len, values), np.int64, len(values)), values
    elif kinds in ({str}, {int}):
        lengths, rows = np.ones(len(values), np.int64), [values]
    else:
        raise TypeError("the values are of several types")
    if type(next(chain.from_iterable(rows), None)) is not int:
        return lengths, hash_joined("\0".join(map("\0".join, filter(None, rows))), field_number)
    flat: list[Any] = reduce(iadd, rows, [])
    if countOf(map(type, flat), int) < len(flat):
        raise TypeError("not all are integers")
    digits = orjson.dumps(flat)[1:-1]  # This is by far the fastest way to print them.
    return lengths, _hash_parts(np.frombuffer(digits, np.uint8), ord(","), field_number)


def _as_items(texts: ItemTexts, value: Any) -> list[str]:
    value = value.tolist() if isinstance(value, np.ndarray) else unwrap(value)
    if isinstance(value, str):
        value = texts.items(value)
    elif isinstance(value, dict) and not value:  # PostgreSQL's empty array was read as JSON.
        return []
    return [as_text(item) for item in leaves(value) if item is not None]


def leaves(value: Any) -> list[Any]:
    """The entries of a list, and of the lists inside it. Any other value is its own only entry."""
    if not isinstance(value, COLLECTIONS):
        return [value]
    if any(isinstance(entry, COLLECTIONS) for entry in value):
        return [leaf for entry in value for leaf in leaves(entry)]
    return list(value)


def item_sets(parts: Sequence[tuple[Integers, Hashes]]) -> Column:
    """Gives each event's distinct items, sorted so that the order in the event does not matter.

    Args:
        parts: for each field, how many items each event has, and their hashes, which may be
            overwritten.
    """
    offsets = offsets_of(sum((lengths for lengths, _ in parts[1:]), parts[0][0]))
    values = parts[0][1]
    if len(parts) > 1:
        values, cursors = np.empty(offsets[-1], np.uint64), offsets[:-1].copy()
        for lengths, hashes in parts:
            _scatter(lengths, hashes, cursors, values)
    _sort_distinct(offsets, values)
    return Column(offsets, values[: offsets[-1]])


@kernel
def _hash_parts(data: NDArray[np.uint8], separator: int, field_number: int) -> Hashes:
    prime = np.uint64(0x100000001B3)
    start = (np.uint64(0xCBF29CE484222325) ^ np.uint64(field_number)) * prime
    count = 1
    for index in range(len(data)):
        count += data[index] == separator
    hashes, part, state = np.empty(count, np.uint64), 0, start
    for byte in data:
        # This has no branch, since the ends of words cannot be predicted.
        hashes[part] = state
        ends = byte == separator
        state = start if ends else (state ^ np.uint64(byte)) * prime
        part += ends
    hashes[part] = state
    return hashes


@kernel
def _scatter(lengths: Integers, hashes: Hashes, cursors: Integers, values: Hashes) -> None:
    """Copies one field's hashes to each row's cursor in `values`, and advances the cursors."""
    source = 0
    for row in range(len(lengths)):
        for _ in range(lengths[row]):
            values[cursors[row]] = hashes[source]
            cursors[row] += 1
            source += 1


@kernel
def _sort_distinct(offsets: Integers, values: Hashes) -> None:
    """Sorts each row in place, drops its repeats, and moves the rows up to close the gaps."""
    written, start = 0, 0
    for row in range(len(offsets) - 1):
        stop = offsets[row + 1]
        items = values[start:stop]
        gap = 0 if len(items) <= _LONGEST_SHORT_ROW else 1
        # Hashes come in random order, so a short row is sorted fastest with no branch at all.
        for index in range(0 if gap else len(items)):
            item = items[index]
            for place in range(index):
                items[place], item = min(items[place], item), max(items[place], item)
            items[index] = item
        # A long row gets Shell's sort, which compiles much sooner than numba's own.
        while 0 < gap < len(items) // 9:
            gap = 3 * gap + 1
        while gap:
            for index in range(gap, len(items)):
                item, place = items[index], index
                while place >= gap and items[place - gap] > item:
                    items[place] = items[place - gap]
                    place -= gap
                items[place] = item
            gap //= 3
        for index in range(len(items)):
            if index == 0 or items[index] != values[written - 1]:
                values[written] = items[index]
                written += 1
        start, offsets[row + 1] = stop, written
