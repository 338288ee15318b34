"""Vectors as other programs write them, turned into plain lists."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from beam_csm.events.extraction.fields import (
    BadValueError,
    Field,
    Problems,
    as_number,
    convert_each,
    unexpected,
)
from beam_csm.events.values import printed_lists
from beam_csm.events.values.paths import Matches
from beam_csm.events.values.serialization import fields_of
from beam_csm.events.values.wrappers import unwrap
from beam_csm.limits import MAX_VECTOR_LENGTH

_PLAIN_TYPES = {list, float, int}
_SPARK_FIELDS = {"type", "size", "indices", "values"}
_ONLY_NUMBERS = re.compile(r"\[[-+.0-9e,\s]++\]|\{[-+.0-9e,]++\}")
_SEPARATED_NUMBERS = re.compile(r"[-+.0-9eE]++([,;|\s])[-+.0-9eE,;|\s]++")
_PGVECTOR_SPARSE = re.compile(r"\{((?:[0-9]++:[^,:{}]++,?)*+)\}/([0-9]{1,12})")


def plain(values: list[Any], field: Field, problems: Problems, split: str | None) -> list[Any]:
    """Returns the values, with a list in place of each text or object that stands for one."""
    if set(map(type, values)) <= _PLAIN_TYPES:
        return values
    return convert_each(values, partial(_as_plain, split=split), [1.0], field, problems)


def _as_plain(value: Any, split: str | None) -> Any:
    if isinstance(value, Matches):
        return _from_matches(value)
    # A mapping from one name to an amount is a sparse vector, even if that name is "long".
    if isinstance(inner := unwrap(value), list | Mapping):
        value = inner
    if isinstance(value, str):
        return _from_text(value.strip(), split)
    if hasattr(value, "toArray"):  # It is one of PySpark's vectors.
        return value.toArray()
    parts = fields_of(value)
    if parts is not None and {"type", "values"} <= set(parts) <= _SPARK_FIELDS:
        if parts["type"] == 0:
            return _from_sparse(parts["size"], parts["indices"], parts["values"])
        return parts["values"] if hasattr(parts["values"], "__len__") else value
    return value


def _from_matches(matches: Matches) -> list[Any]:
    """Lines a pattern's fields up. A bad entry is reported by its name rather than its index."""
    entries = matches.in_name_order()
    if not (set(map(type, entries)) <= {int, float}) or math.isnan(sum(entries)):
        for name, entry in matches.items():
            try:
                as_number(entry)
            except BadValueError as error:
                raise BadValueError(f"at {name!r} {error}") from None
    return entries


def _from_text(text: str, split: str | None) -> Any:
    if _ONLY_NUMBERS.fullmatch(text):  # This usual case does not need the slower, general parser.
        with suppress(ValueError):
            return list(map(float, text[1:-1].split("," if "," in text else None)))
    if found := _PGVECTOR_SPARSE.fullmatch(text):
        pairs = [pair.split(":") for pair in found[1].split(",") if pair]
        return _from_sparse(int(found[2]), [int(i) - 1 for i, _ in pairs], [x for _, x in pairs])
    value = printed_lists.parse(text)
    if split and value is None:
        return printed_lists.split_at(text, split)
    if (
        split
        and isinstance(value, list)
        and (word := printed_lists.single_unquoted_entry(text, value))
    ):
        return printed_lists.split_at(word, split)
    match value:
        case [int(size), list(indices), list(amounts)]:  # Spark prints (4,[0,3],[5.0,1.0]).
            return _from_sparse(size, indices, amounts)
        case None if found := _SEPARATED_NUMBERS.fullmatch(text):
            raise unexpected(
                text, f"a number; if it holds several, give {printed_lists.split_advice(found[1])}"
            )
        case None:
            return text
    return value if isinstance(value, list) else _as_plain(value, split)


def _from_sparse(size: int, indices: Any, amounts: Any) -> list[Any] | dict[int, Any]:
    by_index = dict(zip(map(int, indices), amounts, strict=False))
    if not (len(by_index) == len(indices) == len(amounts) and all(0 <= i < size for i in by_index)):
        raise BadValueError(f"is a sparse vector whose indices do not fit its size, {size}")
    if size > MAX_VECTOR_LENGTH:  # Only an oracle of sparse vectors can take it.
        return by_index
    vector: list[Any] = [0.0] * size
    for index, amount in by_index.items():
        vector[index] = amount
    return vector
