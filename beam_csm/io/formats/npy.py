"""numpy's .npy files, with an event in each row. Nothing in them is ever unpickled."""

import math
from collections.abc import Iterator, Sequence
from tokenize import TokenError
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from beam_csm.events.batch import EventBatch
from beam_csm.events.tables.decoded import BareVectors, holds_long_vectors
from beam_csm.events.tables.named_columns import as_list
from beam_csm.events.values.unreadable import rows_of
from beam_csm.io.errors import ReadError
from beam_csm.io.formats import base
from beam_csm.io.formats.base import Entry, Source, Split, Unreadable
from beam_csm.io.formats.compression import open_content
from beam_csm.limits import MAX_RECORD_BYTES


def split(source: Source) -> Iterator[Split]:
    yield Split(source)


def _header(stream: BinaryIO, name: str) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Returns the array's shape, whether it is stored by columns, and its type."""
    readers = {1: npy_format.read_array_header_1_0, 2: npy_format.read_array_header_2_0}
    try:
        if (version := npy_format.read_magic(stream)[0]) not in readers:
            raise ValueError(f"its format has version {version}; save it as Parquet")
        shape, by_columns, dtype = readers[version](stream)
    except (ValueError, SyntaxError, TokenError) as error:
        raise ReadError(f"{name}: its numpy header cannot be read: {error}") from None
    if dtype.hasobject:
        raise ReadError(
            f"{name} holds pickled Python objects, which are never loaded because they can run "
            "code; save an array of numbers or of text, or a Parquet file"
        )
    row_bytes = dtype.itemsize * math.prod(shape[1:])
    if not shape or min(shape) < 0 or not 0 < row_bytes <= MAX_RECORD_BYTES:
        raise ReadError(f"{name} has the shape {shape}, so its rows are empty or {base.TOO_LARGE}")
    return shape, by_columns, dtype


def _parts(stream: BinaryIO, name: str) -> tuple[int, Iterator[NDArray[Any]]]:
    """Returns how many rows the header promises, and the rows that are there, a batch at a time."""
    shape, by_columns, dtype = _header(stream, name)
    count, width = shape[0], math.prod(shape[1:])
    row_bytes = width * dtype.itemsize
    step = min(max(base.BATCH_BYTES // row_bytes, 1), base.BATCH_EVENTS)

    def by_rows() -> Iterator[NDArray[Any]]:
        for start in range(0, count, step):
            data = stream.read(min(step, count - start) * row_bytes)
            if len(data) < row_bytes:
                return
            yield np.frombuffer(data, dtype, len(data) // row_bytes * width).reshape(-1, *shape[1:])

    def all_at_once() -> Iterator[NDArray[Any]]:
        if len(data := stream.read()) >= count * row_bytes:
            whole = np.frombuffer(data, dtype, count * width).reshape(shape, order="F")
            yield from (whole[start : start + step] for start in range(0, count, step))

    return count, all_at_once() if by_columns else by_rows()


def _events(rows: NDArray[Any]) -> Sequence[Any]:
    """A structured array gives dicts. Any other gives bare values, or flat lists of them."""
    if rows.dtype.names:
        return rows_of({name: as_list(rows[name]) for name in rows.dtype.names})
    rows = rows.reshape(len(rows), -1) if rows.ndim > 2 else rows
    return BareVectors(rows) if holds_long_vectors(rows) else as_list(rows)


def read(split: Split) -> Iterator[EventBatch]:
    source, position = split.source, 1
    with open_content(source) as content:
        count, parts = _parts(content.stream, source.name)
        for rows in parts:
            yield source.batch(_events(rows), range(position, position + len(rows)))
            position += len(rows)
    if position <= count:
        reason = f"the array is cut short: its rows {position} to {count} are missing"
        yield from base.in_batches(source, [Entry(Unreadable("", reason), position)])
