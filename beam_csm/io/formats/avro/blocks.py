"""The framing of an Avro container: a header, then blocks that each end in its sync marker."""

from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

import fastavro

from beam_csm.errors import describe
from beam_csm.io.errors import ReadError
from beam_csm.io.formats import base
from beam_csm.io.formats.avro.extent import Walker
from beam_csm.limits import MAX_BLOCK_BYTES, MAX_RECORD_BYTES

_SYNC_BYTES = 16
_MAX_COUNTS_BYTES = 20  # A block starts with two varints: its number of records and its size.
_MAX_BLOCK_RECORDS = 2**24  # A larger count is taken for damage.


class Block(NamedTuple):
    """A block's bytes, with its counts and its sync marker. `records` is None if it is damaged."""

    data: bytes
    records: int | None

    @property
    def packed(self) -> bytes:
        """The records of an intact block, still compressed."""
        counts = Walker(self.data, 0, {})
        counts.number(), counts.number()
        return self.data[counts.at : -_SYNC_BYTES]


class _RecordingStream:
    """A stream that keeps a copy of all that is read from it."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream, self.data = stream, bytearray()

    def read(self, size: int) -> bytes:
        if not 0 <= size <= MAX_RECORD_BYTES:
            raise ValueError(f"it claims a length of {size} bytes")
        data = self._stream.read(size)
        self.data += data
        return data


def read_header(stream: BinaryIO, file_name: str) -> bytes:
    """The header's bytes, which end in the sync marker. The stream is left just after them."""
    recording: Any = _RecordingStream(stream)
    try:
        fastavro.reader(recording)
    except MemoryError:
        raise
    except Exception as error:
        cause = describe(error.__cause__ or error.__context__ or error)
        raise ReadError(f"{file_name}: its Avro header cannot be read: {cause}") from None
    return bytes(recording.data)


class _BlockReader:
    def __init__(self, stream: BinaryIO, sync: bytes) -> None:
        self._stream, self._sync, self._pending = stream, sync, bytearray()

    def _fill(self, size: int) -> bool:
        """Reads until `size` bytes are pending. Returns False if the file ends first."""
        while len(self._pending) < size and (more := self._stream.read(base.BATCH_BYTES)):
            self._pending += more
        return len(self._pending) >= size

    def _intact_block(self) -> tuple[int, int] | None:
        """The next block's record count and end, or None if no marker is where its size says."""
        counts = Walker(bytes(self._pending[:_MAX_COUNTS_BYTES]), 0, {})
        try:
            records, size = counts.number(), counts.number()
        except EOFError:
            return None
        end = counts.at + size + _SYNC_BYTES
        if 0 <= records <= _MAX_BLOCK_RECORDS and 0 <= size <= MAX_BLOCK_BYTES and self._fill(end):
            return (records, end) if self._pending.endswith(self._sync, 0, end) else None
        return None

    def _next_marker_end(self) -> int:
        """Where a damaged block ends: after the next marker, or else where the search gave up."""
        searched = 0
        while (found := self._pending.find(self._sync, searched)) < 0:
            searched = max(0, len(self._pending) - _SYNC_BYTES)
            if searched > MAX_BLOCK_BYTES or not self._fill(len(self._pending) + 1):
                return len(self._pending)
        return found + _SYNC_BYTES

    def next_block(self) -> Block | None:
        self._fill(_MAX_COUNTS_BYTES)
        if not self._pending:
            return None
        records, end = self._intact_block() or (None, self._next_marker_end())
        data = bytes(self._pending[:end])
        del self._pending[:end]
        return Block(data, records)


def read_blocks(stream: BinaryIO, header: bytes, length: int | None = None) -> Iterator[Block]:
    """The blocks in the next `length` bytes. After damage it goes on from the next marker."""
    reader, done = _BlockReader(stream, header[-_SYNC_BYTES:]), 0
    while (length is None or done < length) and (block := reader.next_block()):
        done += len(block.data)
        yield block
