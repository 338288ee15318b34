"""What the folders above a file say of it: its partition, or that it belongs to a managed table."""

import os
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple
from urllib.parse import unquote

from beam_csm.io import files
from beam_csm.io.errors import ReadError

_PARTITION = re.compile(r"([^=]+)=([^=]*)")
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


class _TableFormat(NamedTuple):
    """A kind of managed table, whose log says which rows count, and a package that reads it."""

    name: str
    log_folder: str
    log_file_pattern: str
    package: str


_TABLE_FORMATS = (
    _TableFormat("a Delta Lake table", "_delta_log", r"\d+\..*(json|parquet)", "deltalake"),
    _TableFormat(
        "an Iceberg table", "metadata", r"v?\d+(-.*)?(\.gz)?\.metadata\.json(\.gz)?", "pyiceberg"
    ),
    _TableFormat("a Hudi table", ".hoodie", r".*", "hudi"),
)


def is_partition(folder_name: str) -> bool:
    return bool(_PARTITION.fullmatch(folder_name))


def partition_of(path: str) -> tuple[tuple[str, str], ...]:
    """The names and values of Hive's folders, such as `day=2024-01-31`. A null's text is empty."""
    folders = path.replace(os.sep, "/").split("/")[:-1]
    return tuple(
        (unquote(found[1]), "" if found[2] == _NULL_PARTITION else unquote(found[2]))
        for found in map(_PARTITION.fullmatch, folders)
        if found
    )


def _folders_above(path: str) -> Iterator[str]:
    while (parent := os.path.dirname(path)) != path and not parent.endswith(":"):
        yield (path := parent)


def refuse_managed_tables(paths: Iterable[str]) -> None:
    """Raises `ReadError` if a file lies in a Delta Lake, Iceberg or Hudi table.

    Such a table keeps files that were deleted, replaced or never committed among its own.
    """
    seen: set[str] = set()
    for path in paths:
        for folder in _folders_above(path):
            if folder in seen:
                break
            seen.add(folder)
            # Each look at a remote folder takes a while, and a table can have many partitions.
            if not (files.is_url(folder) and is_partition(files.name_of(folder))):
                _refuse_if_table(folder)


def _refuse_if_table(folder: str) -> None:
    for kind in _TABLE_FORMATS:
        try:
            names = map(files.name_of, files.children(files.join(folder, kind.log_folder)))
        except OSError:  # Permission to read a file need not cover the folders above it.
            continue
        if any(re.fullmatch(kind.log_file_pattern, name) for name in names):
            raise ReadError(
                f"{folder} is {kind.name} (see its {kind.log_folder} folder), whose files may "
                f"hold deleted rows. Read it with Spark or the {kind.package} package, then save "
                "it as plain Parquet elsewhere or pass it to beam_csm.select_rows"
            )
