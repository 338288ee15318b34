"""From patterns to files, and from files to batches of events. Local files need no Beam."""

import codecs
import dataclasses
import logging
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from types import ModuleType
from typing import Any

from beam_csm import checks
from beam_csm.errors import OptionError
from beam_csm.events.batch import EventBatch
from beam_csm.events.tables.decoded import DecodedColumns
from beam_csm.events.tables.named_columns import NamedColumns
from beam_csm.events.values.unreadable import PartlyRead, row_of
from beam_csm.io import files, lakes, saved_datasets
from beam_csm.io.errors import ReadError
from beam_csm.io.files import PathLike
from beam_csm.io.formats import detect, npy
from beam_csm.io.formats.base import Source, Split
from beam_csm.io.formats.delimited import layout
from beam_csm.io.formats.delimited import reader as delimited
from beam_csm.io.formats.json import document as json_document
from beam_csm.io.formats.json import lines as json_lines
from beam_csm.io.formats.json import wrapping as json_wrapping
from beam_csm.records import Rejected

_LOGGER = logging.getLogger(__name__)


def _holds_events(path: str, format: str | None) -> bool:
    """Whether a file found in a folder has a known format. It warns if not."""
    if format or detect.format_by_name(path):
        return True
    try:
        if detect.recognise(Source(path, path)):
            return True
    except ReadError:
        pass
    _LOGGER.warning("skipping %s, whose format is not known", path)
    return False


def _in_folder(folder: str, format: str | None) -> list[str]:
    """The data files below a folder, without the likes of _SUCCESS and .part-0.crc."""
    return [
        path
        for path in files.descendants(folder)
        if not any(
            part.startswith(".") or (part.startswith("_") and not lakes.is_partition(part))
            for part in path.removeprefix(folder).replace(os.sep, "/").split("/")
        )
        and _holds_events(path, format)
    ]


def _expand(pattern: str, format: str | None) -> list[str]:
    """The files that a path, a folder or a glob names."""
    if files.is_url(pattern):
        is_folder = pattern.endswith("/") or pattern.count("/") == 2  # The latter is a bucket.
        return ([] if is_folder else files.match(pattern)) or _in_folder(pattern, format)
    paths = []
    for path in files.match(pattern):
        if os.path.isdir(path):
            paths += _in_folder(path, format)
        elif os.path.isfile(path):
            paths.append(path)
        else:
            raise ReadError(f"{path} is a pipe, a device or a broken link; give a regular file")
    return paths


def _id_prefixes(paths: list[str]) -> list[str]:
    """Short names that tell the files apart, the same in any format where that is possible."""
    if len(paths) == 1:
        return [""]
    names = [detect.stem_and_extension(path)[0] for path in paths]
    if len(set(names)) < len(paths):
        common = os.path.commonprefix(paths)  # noqa: RUF071 (commonpath would spoil a URL)
        shared = len(common) - len(files.name_of(common))
        names = [path[shared:] for path in paths]
    return [f"{name.encode(errors='backslashreplace').decode()}:" for name in names]


def _check_options(format: str | None, encoding: str | None) -> None:
    if format is not None:
        checks.one_of("format", format, detect.FORMATS)
    try:
        codecs.lookup(encoding or "utf-8")
        b"a".decode(encoding or "utf-8", "replace")
    except (LookupError, UnicodeError):
        raise OptionError(f"{encoding!r} is not a text encoding that Python knows") from None


def list_sources(
    patterns: Sequence[PathLike],
    format: str | None = None,
    encoding: str | None = None,
    records: str | None = None,
    column_names: str | Sequence[str] | None = None,
) -> list[Source]:
    """Each file once: patterns in the order given, and a pattern's files in order of name."""
    _check_options(format, encoding)
    if records is not None and not (isinstance(records, str) and records):
        raise OptionError(f"records must be a field's name, not {records!r}")
    if not patterns:
        raise OptionError("give at least one file, folder or glob to read")
    named_columns = None if column_names is None else layout.checked_names(column_names)
    names: dict[str, str] = {}
    for pattern in [os.fspath(pattern) for pattern in patterns]:
        if not (matched := _expand(pattern, format)):
            if os.path.isdir(pattern):
                raise ReadError(f"the folder {pattern} has no files to read")
            raise ReadError(f"no file matches {pattern}")
        for name in saved_datasets.without_extras(matched):
            names.setdefault(files.absolute(name), name)
    lakes.refuse_managed_tables(
        path for path in names if detect.format_by_name(path) in ("avro", "parquet", None)
    )
    prefixes = _id_prefixes(list(names))
    return [
        Source(
            path,
            name,
            rank,
            prefixes[rank],
            format,
            encoding,
            records,
            lakes.partition_of(name),
            named_columns,
        )
        for rank, (path, name) in enumerate(names.items())
    ]


def _reader(source: Source) -> ModuleType:
    """The module that has `split` and `read` for the source's format."""
    # The binary formats are imported on demand, since their libraries are slow to import.
    if source.format == "avro":
        from beam_csm.io.formats.avro import reader as avro

        return avro
    if source.format == "parquet":
        from beam_csm.io.formats.parquet import reader as parquet

        return parquet
    if source.format == "arrow":
        from beam_csm.io.formats import arrow_ipc

        return arrow_ipc
    readers = {
        "npy": npy,
        "jsonl": json_lines,
        "json": json_document,
        "csv": delimited,
        "tsv": delimited,
    }
    return readers[str(source.format)]


def split_source(source: Source) -> Iterator[Split]:
    """Detects the file's format, and yields the parts that can be read side by side."""
    source = dataclasses.replace(source, format=detect.detect(source))
    yield from _reader(source).split(source)


def _may_be_wrapped(split: Split) -> bool:
    """Whether the split is a whole JSON file, which may be one object around its events."""
    source = split.source
    if split.start or split.stop or source.records or detect.format_by_name(source.name) == "jsonl":
        return False
    return source.format in ("json", "jsonl")


def read_split(split: Split) -> Iterator[EventBatch]:
    """The split's events, with the fields of their partition folders.

    A row with a column that cannot be decoded comes as a `PartlyRead`.
    """
    batches = _reader(split.source).read(split)
    if _may_be_wrapped(split):
        batches = json_wrapping.unwrapped(split.source, batches)
    partition = {name: delimited.cell_value(text) for name, text in split.source.partition}
    for batch in batches:
        if partition and isinstance(batch.events, NamedColumns):
            batch.events = DecodedColumns.of(batch.events, partition)
        elif isinstance(batch.events, list):
            for name, value in partition.items():
                for event in batch.events:
                    if isinstance(event, dict):
                        event.setdefault(name, value)
        yield batch


def _reject_partly_read(batch: EventBatch) -> EventBatch:
    if not isinstance(batch.events, list) or PartlyRead not in map(type, batch.events):
        return batch
    events = dict(enumerate(batch.events))
    reasons = {index: e.reason for index, e in events.items() if isinstance(e, PartlyRead)}
    return batch.narrowed({i: e for i, e in events.items() if i not in reasons}, reasons)


def read_batches(sources: Iterable[Source], *, strict: bool = True) -> Iterator[EventBatch]:
    """The files' events in order. If `strict`, a row with any undecodable column is rejected."""
    for source in sources:
        for split in split_source(source):
            yield from map(_reject_partly_read, read_split(split)) if strict else read_split(split)


def _with_only_columns(columns: frozenset[str], event: Any) -> Any:
    if not isinstance(event, dict):
        return event
    return row_of({name: value for name, value in event.items() if name in columns})


def _raise(rejected: Rejected) -> None:
    raise ReadError(f"{rejected.file}, line {rejected.line}: {rejected.reason}")


def read_events(
    *patterns: PathLike,
    format: str | None = None,
    encoding: str | None = None,
    records: str | None = None,
    column_names: str | Sequence[str] | None = None,
    columns: str | Iterable[str] | None = None,
    on_rejected: Callable[[Rejected], object] | None = None,
) -> Iterator[Any]:
    """The events of files, in order, with no pipeline. Arguments are as for `ReadEvents`.

    A record that cannot be read goes to `on_rejected`; without that, it raises `ReadError`. With
    `columns`, events have only those fields, and a fault in another does not count.
    """
    sources = list_sources(patterns, format, encoding, records, column_names)
    wanted = frozenset([columns] if isinstance(columns, str) else columns or ())

    def events() -> Iterator[Any]:
        for batch in read_batches(sources, strict=False):
            if columns is not None:
                batch.events = [_with_only_columns(wanted, event) for event in batch.events]
            batch = _reject_partly_read(batch)
            for rejected in batch.rejected:
                (on_rejected or _raise)(rejected)
            yield from batch.events

    return events()
