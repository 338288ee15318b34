"""What the readers of Parquet and Arrow files share: Arrow's rows as events, and its errors."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from beam_csm.events.tables import arrow
from beam_csm.events.tables.decoded import DecodedColumns, holds_long_vectors
from beam_csm.events.tables.named_columns import as_list
from beam_csm.events.values.unreadable import PartlyReadColumn, UnreadableValue, rows_of
from beam_csm.io.formats import base
from beam_csm.limits import MAX_RECORD_BYTES

ERRORS = (pa.ArrowException, OSError)


def check_memory(error: Exception) -> None:
    """Raises `MemoryError` if that is the cause, which pyarrow can report as any of its errors."""
    signs = ("out of memory", "bad_alloc", "allocation error")
    if isinstance(error, MemoryError) or any(sign in str(error).lower() for sign in signs):
        raise MemoryError(str(error)) from error


def is_damage(error: Exception) -> bool:
    """Whether the file is at fault, and not the storage or the memory."""
    check_memory(error)
    # pyarrow reports a damaged page as a bare OSError. Any other is worth a retry.
    return not isinstance(error, OSError) or (type(error) is OSError and not error.errno)


def _batch_boundaries(sizes: Any) -> list[int]:
    """Where batches start and end, given each row's decoded size in bytes.

    A row over the limit gets a batch of its own.
    """
    filled = np.cumsum(sizes) // base.BATCH_BYTES
    starts = (np.diff(filled) > 0) | (sizes[:-1] > MAX_RECORD_BYTES)
    return [0, *(np.flatnonzero(starts) + 1).tolist(), len(sizes)]


def _decoded(column: Any) -> Any:
    """Python's values, except that long vectors of floats stay in a matrix."""
    matrix = arrow.numbers(column) if column.type.num_fields else None
    return matrix if holds_long_vectors(matrix) else arrow.python_values(column)


def events_of(rows: Any, refused: dict[str, UnreadableValue]) -> Iterator[Sequence[Any]]:
    """Arrow's rows as events, in batches of a bounded size. `refused` fills the unread columns."""
    names, columns = rows.schema.names, rows.columns
    sizes = np.array(list(map(arrow.decoded_sizes, columns))).reshape(len(columns), len(rows))
    # Dictionary columns are converted whole, so that all batches share one copy of each entry.
    shared = {
        place: arrow.python_values(column)
        for place, column in enumerate(columns)
        if pa.types.is_dictionary(column.type)
    }
    for start, stop in pairwise(_batch_boundaries(sizes.sum(axis=0))):
        too_large = base.over_the_limit(sizes[:, start].tolist())
        values: dict[str, Any] = {}
        for place, name in enumerate(names):
            if place in too_large:
                values[name] = PartlyReadColumn([base.TOO_LARGE_VALUE])
            elif place in shared:
                values[name] = type(shared[place])(shared[place][start:stop])
            else:
                values[name] = _decoded(columns[place][start:stop])
        for name, value in refused.items():
            values[name] = PartlyReadColumn([value] * (stop - start))
        kinds = set(map(type, values.values()))
        if np.ndarray in kinds and PartlyReadColumn not in kinds:
            yield DecodedColumns(values, stop - start)
        else:
            yield rows_of({name: as_list(column) for name, column in values.items()})
