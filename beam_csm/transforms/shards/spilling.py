"""Keeps parcels on disk while they wait for their shard, where the runner would use memory.

The in-process runner holds all of a `GroupByKey` in memory. Its workers share a disk, so there only
a parcel's summary and its place in a file cross the shuffle.
"""

import os
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Iterator
from typing import Any, BinaryIO

import apache_beam as beam

from beam_csm.events.wire import Format
from beam_csm.transforms.shuffle.address import GroupKey
from beam_csm.transforms.shuffle.parcels import Parcel, Sealed

FORMAT = Format("place of a parcel on disk", b"CSMd", 1)


class Spilled(Sealed):
    """A sealed parcel whose `data` says where its bytes are."""

    @classmethod
    def of(cls, data: bytes) -> "Spilled":
        with FORMAT.opened(data) as (first, last_millis, size, raw_size, *_):
            return cls(tuple(first), last_millis, size, raw_size, data)

    def open(self) -> Parcel:
        with FORMAT.opened(self.data) as (*_, path, start, length):
            pass
        with open(os.fsdecode(path), "rb") as file:
            file.seek(start)
            return self._as_sealed(file.read(length)).open()

    def _as_sealed(self, data: bytes) -> Sealed:
        return Sealed(self.first, self.last_millis, self.size, self.raw_size, data)


def folder_for(pipeline: Any) -> str | None:
    """Names a folder for this pipeline's parcels, or returns None if its runner needs none."""
    if type(pipeline.runner).__name__ != "FnApiRunner":
        return None
    folder = os.path.join(tempfile.gettempdir(), f"beam-csm-shards-{uuid.uuid4().hex}")
    weakref.finalize(pipeline, shutil.rmtree, folder, ignore_errors=True)  # The run may fail.
    return folder


def after_removing(element: Any, folder: str) -> Any:
    """For a step that runs only once all shards are done."""
    shutil.rmtree(folder, ignore_errors=True)
    return element


class SpillFn(beam.DoFn):
    """Appends the parcels of a bundle to one file."""

    def __init__(self, folder: str) -> None:
        self._folder = folder

    def start_bundle(self) -> None:
        os.makedirs(self._folder, 0o700, exist_ok=True)
        self._path = os.path.join(self._folder, uuid.uuid4().hex)
        self._file: BinaryIO = open(self._path, "xb")  # noqa: SIM115

    def process(self, element: tuple[GroupKey, bytes]) -> Iterator[tuple[GroupKey, bytes]]:
        group, data = element
        place = os.fsencode(self._path), self._file.tell(), len(data)
        try:
            self._file.write(data)
            self._file.flush()
        except OSError as error:
            raise OSError(
                f"the shards' events cannot wait in {self._folder}: {error.strerror}. Set TMPDIR "
                "to a folder with room for the input"
            ) from None
        yield group, FORMAT.seal([*Sealed.of(data)[:4], *place])

    def finish_bundle(self) -> None:
        self._file.close()
