"""The saved state of a selection as one Avro file, which appears whole or not at all.

Each record is an element of `Selection.state`, which carries its own version and checksum.
"""

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import apache_beam as beam
import fastavro

from beam_csm.errors import StateError, describe
from beam_csm.io import files
from beam_csm.io.errors import ReadError
from beam_csm.io.files import PathLike
from beam_csm.io.outputs import STATE_FILE

_NOTES = "beam_csm.notes"
_DRAFT_FILE = f".{STATE_FILE}.next"


def state_path(directory: PathLike) -> str:
    return files.join(files.absolute(os.fspath(directory)), STATE_FILE)


def existing_state(directory: PathLike) -> str:
    if not files.exists(path := state_path(directory)):
        raise ReadError(
            f"{os.fspath(directory)} has no {STATE_FILE}: only a run that saved its state "
            "(--save-state) can be resumed"
        )
    return path


def _write(group: tuple[int, Iterable[bytes]], path: str, header: dict[str, str]) -> str:
    with files.create(path) as file:
        fastavro.writer(
            file, "bytes", group[1], "deflate", metadata=header, codec_compression_level=1
        )
    return path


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


def read_state(path: str) -> Iterator[Any]:
    with _opened(path) as records:
        yield from records


def read_notes(path: str) -> Any:
    """Returns the notes that `WriteDraft` stored in the file's header, or None."""
    with _opened(path) as records:
        return json.loads(records.metadata.get(_NOTES, "null"))


class WriteState(beam.PTransform):  # type: ignore[type-arg]
    """Writes `Selection.state` to a folder, in place of any state there, and gives the path."""

    def __init__(self, directory: PathLike) -> None:
        super().__init__()
        self._path = state_path(directory)
        self._header: dict[str, str] = {}

    def expand(self, state: Any) -> Any:
        keyed = state | beam.WithKeys(0).with_output_types(tuple[int, bytes])
        return keyed | beam.GroupByKey() | beam.Map(_write, self._path, self._header)


class WriteDraft(WriteState):
    """Writes to a hidden file, which `commit` moves into place when the run has succeeded."""

    def __init__(self, directory: str, notes: Any) -> None:
        super().__init__(directory)
        self._final, self._path = self._path, self._path.removesuffix(STATE_FILE) + _DRAFT_FILE
        self._header = {_NOTES: json.dumps(notes)}

    def commit(self) -> None:
        files.rename(self._path, self._final)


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
        return paths | beam.FlatMap(read_state).with_output_types(bytes)
