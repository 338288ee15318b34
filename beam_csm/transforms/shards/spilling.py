"""Keeps parcels on disk while they wait for their shard or key, where the runner would use memory.

The in-process runner holds all of a `GroupByKey` in memory. Its workers share a disk, so there only
a parcel's summary and its place in a file cross the shuffle.
"""

import os
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Iterator
from typing import Any

import apache_beam as beam

from beam_csm.events.wire import Format
from beam_csm.transforms.shuffle.address import GroupKey
from beam_csm.transforms.shuffle.parcels import Parcel, Sealed

FORMAT = Format("place of a parcel on disk", b"CSMd", 1)

_LARGE_PARCEL_BYTES = 2**17  # Embeddings make such parcels, since they do not compress.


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


def remove_after(last: Any, folder: str) -> None:
    """Removes the folder once this PCollection, which is in the global window, is complete."""
    once = last.pipeline | "Once" >> beam.Create([None])
    once | "Unspill" >> beam.Map(lambda _, __: after_removing(_, folder), beam.pvalue.AsIter(last))


class SpillFn(beam.DoFn):
    """Appends the parcels of a bundle to one file.

    If that `is_optional`, small parcels stay in memory, and so do all that the disk refuses.
    """

    def __init__(self, folder: str, is_optional: bool = False) -> None:
        self._folder, self._is_optional = folder, is_optional

    def start_bundle(self) -> None:
        self._path, self._is_full = os.path.join(self._folder, uuid.uuid4().hex), False

    def process(self, element: tuple[GroupKey, bytes]) -> Iterator[tuple[GroupKey, bytes]]:
        group, data = element
        if self._is_optional and (self._is_full or len(data) < _LARGE_PARCEL_BYTES):
            yield element
            return
        try:
            os.makedirs(self._folder, 0o700, exist_ok=True)
            with open(self._path, "ab") as file:
                place = os.fsencode(self._path), file.tell(), len(data)
                file.write(data)
            element = group, FORMAT.seal([*Sealed.of(data)[:4], *place])
        except OSError as error:
            self._is_full = True
            if not self._is_optional:
                raise OSError(
                    f"the shards' events cannot wait in {self._folder}: {error.strerror}. Set "
                    "TMPDIR to a folder with room for the input"
                ) from None
        yield element
