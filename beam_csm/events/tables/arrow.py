"""Converts Arrow columns to the values that other formats give, such as dicts and datetimes."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from beam_csm.errors import describe
from beam_csm.events.columns import Integers, offsets_of
from beam_csm.events.values.unreadable import PartlyReadColumn, UnreadableValue

_BAD_VALUE = (pa.ArrowException, ValueError, OverflowError, KeyError)
_LISTS = pa.ListType | pa.LargeListType | pa.FixedSizeListType
_TEXTS = (pa.string(), pa.large_string(), pa.string_view())
_BLOBS = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())
_BYTES_PER_VALUE = 8


def python_values(column: Any) -> list[Any]:
    """A value that Python cannot hold, such as a date in the year 0, is an `UnreadableValue`."""
    try:
        return _converted(column)
    except MemoryError:  # Arrow's own MemoryError is also an ArrowException.
        raise
    except _BAD_VALUE as error:
        if len(column) <= 1:
            reason = f"a value cannot be read: {describe(error)}"
            return PartlyReadColumn([UnreadableValue(reason)] * len(column))
    rows = (column.slice(row, 1) for row in range(len(column)))
    return PartlyReadColumn(python_values(row)[0] for row in rows)


def _converted(column: Any) -> list[Any]:
    kind = column.type
    if pa.types.is_dictionary(kind):  # Rows share an entry's one copy, however long it is.
        used = column.indices.dictionary_encode(null_encoding="encode")
        entries = _converted(column.dictionary.take(used.dictionary))
        return [entries[index] for index in used.indices.to_numpy().tolist()]
    if "[ns" in str(kind):
        column = column.cast(_in_microseconds(kind), safe=False)
    if pa.types.is_timestamp(kind) and kind.tz is None:
        # numpy is many times quicker. It gives an int for a time that Python cannot hold.
        times: list[Any] = column.to_numpy(zero_copy_only=False).tolist()
        if int not in set(map(type, times)):
            return times
    # The option makes every type ten times slower to convert.
    return list(column.to_pylist(maps_as_pydicts="strict" if "map<" in str(kind) else None))


def _in_microseconds(kind: Any) -> Any:
    """The type without nanoseconds at any depth, since Python's times have none."""
    if getattr(kind, "unit", None) == "ns":
        if pa.types.is_timestamp(kind):
            return pa.timestamp("us", kind.tz)
        return pa.duration("us") if pa.types.is_duration(kind) else pa.time64("us")
    if pa.types.is_map(kind):
        return pa.map_(_in_microseconds(kind.key_type), _in_microseconds(kind.item_type))
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_in_microseconds(field.type)) for field in kind])
    return pa.large_list(_in_microseconds(kind.value_type)) if isinstance(kind, _LISTS) else kind


def read_stream(source: Any) -> Any:
    """Returns a table, or a single column if the stream's values have no fields."""
    values = pa.chunked_array(source)
    if not pa.types.is_struct(values.type):
        return values
    return pa.Table.from_arrays(values.flatten(), [field.name for field in values.type])


def take(table: Any, rows: Integers) -> Any:
    """Arrow has no `take` for some types, such as the string views of polars and DuckDB."""
    try:
        return table.take(rows)
    except pa.ArrowNotImplementedError:
        join = pa.concat_tables if isinstance(table, pa.Table) else pa.concat_batches
        return join([table.slice(0, 0), *(table.slice(row, 1) for row in rows.tolist())])


def _lengths(lists: Any) -> Integers:
    return np.array(pc.list_value_length(lists).fill_null(0), np.int64)


def decoded_sizes(column: Any) -> Integers:
    """Roughly the bytes of each value, with a shared entry counted wherever it is used."""
    kind = column.type
    if isinstance(kind, pa.BaseExtensionType):
        return decoded_sizes(column.storage)
    if pa.types.is_dictionary(kind):
        entries = np.append(decoded_sizes(column.dictionary), _BYTES_PER_VALUE)
        return np.array(entries[column.indices.cast(pa.int64()).fill_null(-1).to_numpy()])
    if pa.types.is_map(kind):
        return decoded_sizes(column.cast(pa.list_(pa.struct([kind.key_field, kind.item_field]))))
    if isinstance(kind, _LISTS) and pa.types.is_floating(kind.value_type):
        return _lengths(column) * _BYTES_PER_VALUE
    if isinstance(kind, _LISTS):
        return np.diff(offsets_of(decoded_sizes(column.flatten()))[offsets_of(_lengths(column))])
    if kind in (pa.string_view(), pa.binary_view()):
        return decoded_sizes(column.cast(pa.large_binary()))
    sizes = np.full(len(column), _BYTES_PER_VALUE)
    if pa.types.is_struct(kind):
        return sum(map(decoded_sizes, column.flatten()), sizes)
    if kind in _BLOBS or pa.types.is_fixed_size_binary(kind):
        sizes += pc.binary_length(column).fill_null(0).to_numpy()
    return sizes


def numbers(column: Any) -> NDArray[Any] | None:
    """Returns a vector of numbers, or a matrix of lists of one length, or else None."""
    if column.null_count or not len(column):
        return None
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        return np.asarray(column)
    if not isinstance(column.type, _LISTS):
        return None
    lengths, flat = _lengths(column), numbers(column.flatten())
    if flat is None or flat.ndim > 1 or lengths.min() < lengths.max():
        return None
    return flat.reshape(len(column), -1)


def joined_items(column: Any) -> tuple[Integers, str] | None:
    """Does `Table.joined_items` for lists of text or whole numbers with no null or NUL in them."""
    if not isinstance(column.type, _LISTS):
        return None
    items = column.flatten()
    if items.null_count or not (items.type in _TEXTS or pa.types.is_integer(items.type)):
        return None
    whole = pa.LargeListArray.from_arrays([0, len(items)], items.cast(pa.large_string()))
    data = pc.binary_join(whole, pa.scalar("\0", pa.large_string()))[0].as_buffer()
    if np.count_nonzero(np.frombuffer(data, np.uint8) == 0) != len(items) - 1:
        return None
    try:
        return _lengths(column), str(data, "utf-8")
    except UnicodeDecodeError:
        return None
