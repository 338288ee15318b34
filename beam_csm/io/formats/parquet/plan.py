"""How to read a row group in bounded memory.

A row's stored size says little of its decoded size: 4,000 rows can share one dictionary entry of a
megabyte, and a page of a gigabyte can pack into a few kilobytes.
"""

from typing import Any, BinaryIO, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from beam_csm.events.tables import arrow
from beam_csm.events.values.unreadable import UnreadableValue
from beam_csm.io.formats import base
from beam_csm.io.formats.parquet.pages import read_pages
from beam_csm.limits import MAX_BLOCK_BYTES

_DECODED_AT_ONCE = 64 * 2**20  # Arrow's batches are sized to decode to about this many bytes.
_LEAST_BYTES_PER_VALUE = 8
# A dictionary with an entry of this many bytes is worth keeping as a dictionary.
_LONG_ENTRY = 1024
_ROWS_PROBED = 32
# A value that repeats the start of the one before it is stored as a length, and has no known size.
_ASSUMED_WITH_PREFIXES = 2**20
# A page over the limit is still read if it is at most this many times its stored size.
_PLAIN_EXPANSION = 4
_OVER_LIMIT = UnreadableValue(
    f"its Parquet data unpacks to more than the limit of {MAX_BLOCK_BYTES >> 20} MiB at a time; "
    "write the file with smaller pages and rows"
)


class Plan(NamedTuple):
    """How to read one row group.

    Attributes:
        batch_size: the number of rows that Arrow may decode at once.
        shared: the leaf columns to read as dictionaries, so that a long entry is held once.
        refused: the columns that are too large to read, each with what stands for its values.
    """

    batch_size: int
    shared: list[str]
    refused: dict[str, UnreadableValue]


def _longest_entry(stream: BinaryIO, metadata: Any, group: int, path: str) -> int:
    """The size of the longest entry in a column's dictionary, which comes with its first value."""
    file = pq.ParquetFile(
        stream, metadata=metadata, read_dictionary=[path], buffer_size=2**16, pre_buffer=False
    )
    try:
        batches = file.iter_batches(_ROWS_PROBED, [group], [path], use_threads=False)
        sizes = (_longest_within(column) for rows in batches for column in rows.columns)
        return next(filter(None, sizes), 0)
    except MemoryError:
        raise
    except (pa.ArrowException, OSError):  # The real reading will report it.
        return 0


def _longest_within(column: Any) -> int:
    """The size of the longest value or dictionary entry at any depth of an Arrow array."""
    if hasattr(column, "dictionary"):
        return int(arrow.decoded_sizes(column.dictionary).max(initial=0))
    if hasattr(column, "storage"):
        return _longest_within(column.storage)
    if hasattr(column, "values"):
        return _longest_within(column.values)
    if column.type.num_fields:
        return max(map(_longest_within, column.flatten()))
    return int(arrow.decoded_sizes(column).max(initial=0))


def _bytes_per_value(stream: BinaryIO, chunk: Any) -> float | None:
    """The most decoded bytes per value in any page, or None if a page is over the limit.

    For a small column chunk, the mean over the chunk stands in for that.
    """
    densest: float = chunk.total_uncompressed_size / max(1, chunk.num_values)
    if chunk.total_uncompressed_size > _DECODED_AT_ONCE:
        for page in read_pages(stream, chunk):
            if page.decoded > max(MAX_BLOCK_BYTES, _PLAIN_EXPANSION * page.stored):
                return None
            densest = max(densest, page.decoded / page.values if page.values else 0)
    return densest


def _top_level_name(path: str, names: list[str]) -> str:
    return max((name for name in names if f"{path}.".startswith(f"{name}.")), key=len)


def plan(stream: BinaryIO, file: Any, group: int) -> Plan:
    """Estimates a row's decoded size from the metadata, and sizes the batches by it."""
    chunks = file.metadata.row_group(group)
    names = file.schema_arrow.names
    shared, refused, row_bytes = [], {}, 1.0
    for leaf in range(chunks.num_columns):
        chunk = chunks.column(leaf)
        path, stored = chunk.path_in_schema, chunk.total_uncompressed_size
        per_row = chunk.num_values / max(1, chunks.num_rows)
        size = _bytes_per_value(stream, chunk)
        if size is None or per_row * _LEAST_BYTES_PER_VALUE > MAX_BLOCK_BYTES:
            refused[_top_level_name(path, names)] = _OVER_LIMIT
            continue
        if chunk.physical_type == "FIXED_LEN_BYTE_ARRAY":
            size = file.schema.column(leaf).length
        elif chunk.physical_type == "BYTE_ARRAY" and stored * chunk.num_values > _DECODED_AT_ONCE:
            if "DELTA_BYTE_ARRAY" in chunk.encodings:
                size = max(size, min(stored, _ASSUMED_WITH_PREFIXES))
            elif any("DICTIONARY" in encoding for encoding in chunk.encodings):
                longest = _longest_entry(stream, file.metadata, group, path)
                # Arrow would gather all of a larger column into its dictionary.
                if longest >= _LONG_ENTRY and stored <= _DECODED_AT_ONCE:
                    shared.append(path)
                else:
                    size = max(size, longest)
        row_bytes += per_row * max(size, _LEAST_BYTES_PER_VALUE)
    batch_size = max(1, min(base.BATCH_EVENTS, int(_DECODED_AT_ONCE / row_bytes)))
    return Plan(batch_size, shared, refused)
