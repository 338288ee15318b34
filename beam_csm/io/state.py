"""The saved state of a selection in a folder, where it appears whole or not at all.

Every file is Avro, and each record is an element of `Selection.state`, which carries its own
version and checksum. Workers write the bulk as shards, under new names. The main file comes last:
it holds the remaining records, and its header lists the shards. A shard that it does not list is
left from an earlier run or a failed bundle, and is no part of the state.

Version 1 of the layout is a main file alone, and a small state is still written so.
"""

import json
import os
import re
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import apache_beam as beam
import fastavro
from apache_beam.options.pipeline_options import StandardOptions
from apache_beam.transforms.window import GlobalWindows

from beam_csm.errors import StateError, describe
from beam_csm.io import files
from beam_csm.io.errors import ReadError
from beam_csm.io.files import PathLike
from beam_csm.io.outputs import STATE_FILE
from beam_csm.transforms.step_ids import unnumbered

SHARDS_FOLDER = "beam-csm-state-shards"
SHARD_BYTES = 2**25
"""A worker writes a shard when it holds this much."""
SMALLEST_SHARD_BYTES = 2**18
"""If a bundle ends with less, those records go into the main file."""

_NOTES, _SHARDS = "beam_csm.notes", "beam_csm.shards"
_LAYOUT_VERSION = 2
_SHARD_NAME = re.compile(r"[0-9a-f]{32}\.avro")
_DRAFT_FILE = f".{STATE_FILE}.next"

_Part: TypeAlias = tuple[str, list[bytes]]
"""The name of a shard, or else an empty name and records for the main file."""


def state_path(directory: PathLike) -> str:
    return files.join(files.absolute(os.fspath(directory)), STATE_FILE)


def existing_state(directory: PathLike) -> str:
    if not files.exists(path := state_path(directory)):
        raise ReadError(
            f"{os.fspath(directory)} has no {STATE_FILE}: only a run that saved its state "
            "(--save-state) can be resumed"
        )
    return path


def _shards_folder(path: str) -> str:
    """Takes the path of a main file."""
    return path.removesuffix(files.name_of(path)) + SHARDS_FOLDER


def _write(path: str, records: Iterable[bytes], header: dict[str, str]) -> None:
    with files.create(path) as file:
        fastavro.writer(
            file, "bytes", records, "deflate", metadata=header, codec_compression_level=1
        )


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    with files.open_binary(path) as file:
        try:
            records = fastavro.reader(file)
            if records.writer_schema != "bytes":
                raise ValueError("it holds other records")
            yield records
        except (MemoryError, OSError):
            raise
        except Exception as error:
            raise StateError(f"{path} is damaged: {describe(error)}") from error


def _records_in(path: str) -> Iterator[Any]:
    with _opened(path) as records:
        yield from records


def _shards_of(path: str) -> list[str]:
    """Returns the paths of the shards that a main file lists."""
    with _opened(path) as records:
        if _SHARDS not in records.metadata:
            return []
        listed = json.loads(records.metadata[_SHARDS])
        version = listed["version"]
        if version == _LAYOUT_VERSION and not all(map(_SHARD_NAME.fullmatch, listed["names"])):
            raise ValueError("it lists a file that is no shard")
    if version != _LAYOUT_VERSION:
        raise StateError(f"{path} has version {version!r:.20}, from a newer beam-csm")
    return [files.join(_shards_folder(path), name) for name in listed["names"]]


def _files_of(path: str) -> list[str]:
    """Returns the paths of a main file and its shards, all of which are there."""
    shards = _shards_of(path)
    present = set(map(files.name_of, files.children(_shards_folder(path)))) if shards else set()
    if missing := [shard for shard in shards if files.name_of(shard) not in present]:
        raise StateError(f"{path} is incomplete: its shard {missing[0]} is missing")
    return [path, *shards]


def read_state(path: str) -> Iterator[Any]:
    """Yields every record of a main file and of its shards."""
    for each in _files_of(path):
        yield from _records_in(each)


def delete_unused_shards(path: str) -> None:
    """Deletes the shards that the main file at this path, if there is one, does not list."""
    used = set(map(files.name_of, _shards_of(path))) if files.exists(path) else set()
    found = {files.name_of(shard): shard for shard in files.children(_shards_folder(path))}
    files.delete([found[name] for name in found.keys() - used if _SHARD_NAME.fullmatch(name)])


def read_notes(path: str) -> Any:
    """Returns the notes that `WriteDraft` stored in the file's header, or None."""
    with _opened(path) as records:
        return json.loads(records.metadata.get(_NOTES, "null"))


class _WriteShardsFn(beam.DoFn):
    """Emits one `_Part` for each shard that it writes, and one for a remainder that is small."""

    def __init__(self, folder: str) -> None:
        self._folder = folder

    def start_bundle(self) -> None:
        self._held: list[bytes] = []
        self._bytes = 0

    def process(self, record: bytes) -> Iterator[Any]:
        self._held.append(record)
        self._bytes += len(record)
        if self._bytes >= SHARD_BYTES:
            yield from self.finish_bundle()

    def finish_bundle(self) -> Iterator[Any]:
        part: _Part = ("", self._held)
        if self._bytes >= SMALLEST_SHARD_BYTES:
            part = (f"{uuid.uuid4().hex}.avro", [])
            _write(files.join(self._folder, part[0]), self._held, {})
        if self._held:
            yield GlobalWindows.windowed_value_at_end_of_window((0, part))
        self.start_bundle()


def _write_main_file(group: tuple[int, Iterable[_Part]], path: str, header: dict[str, str]) -> str:
    if names := sorted(name for name, _ in group[1] if name):
        header = {**header, _SHARDS: json.dumps({"version": _LAYOUT_VERSION, "names": names})}
    _write(path, (record for _, records in group[1] for record in records), header)
    if files.name_of(path) == STATE_FILE:  # Until a draft is committed, the earlier state holds.
        delete_unused_shards(path)
    return path


class WriteState(beam.PTransform):  # type: ignore[type-arg]
    """Writes `Selection.state` to a folder, in place of any state there, and gives the path."""

    def __init__(self, directory: PathLike) -> None:
        super().__init__()
        self._path = state_path(directory)
        self._header: dict[str, str] = {}

    def expand(self, state: Any) -> Any:
        shards = beam.ParDo(_WriteShardsFn(_shards_folder(self._path)))
        return (
            state
            | beam.WindowInto(GlobalWindows())
            | shards.with_output_types(tuple[int, _Part])
            | beam.GroupByKey()
            | beam.Map(_write_main_file, self._path, self._header)
        )


class WriteDraft(WriteState):
    """Writes to a hidden file, which `commit` moves into place when the run has succeeded."""

    def __init__(self, directory: str, notes: Any) -> None:
        super().__init__(directory)
        self._final, self._path = self._path, self._path.removesuffix(STATE_FILE) + _DRAFT_FILE
        self._header = {_NOTES: json.dumps(notes)}

    def commit(self) -> None:
        files.rename(self._path, self._final)
        delete_unused_shards(self._final)


class ReadState(beam.PTransform):  # type: ignore[type-arg]
    """Reads what `WriteState` put in a folder, for the `resume` of `SelectConsistently`.

    Raises:
        ReadError: the folder has no saved state.
    """

    def __init__(self, directory: PathLike) -> None:
        super().__init__()
        self._path = existing_state(directory)

    def expand(self, begin: Any) -> Any:
        paths = begin | beam.Create([self._path], reshuffle=False)
        # A stream's steps are stored state, so they may not depend on what the folder holds.
        is_stream = begin.pipeline.options.view_as(StandardOptions).streaming
        if is_stream or not _shards_of(self._path):
            return paths | beam.FlatMap(read_state).with_output_types(bytes)
        with unnumbered(begin.pipeline):
            paths = paths | beam.FlatMap(_files_of) | beam.Reshuffle()
        return paths | beam.FlatMap(_records_in).with_output_types(bytes)
