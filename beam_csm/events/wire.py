"""The envelope around all stored bytes: a 4-byte tag, a version byte, CRC-32, then msgpack."""

import struct
import threading
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import msgpack

from beam_csm.errors import StateError, describe

_HEADER = struct.Struct("<4sBI")


class _Packers(threading.local):
    """Keeps a packer for each thread, since making one takes longer than packing a small record."""

    def __init__(self) -> None:
        self.small = msgpack.Packer()


_PACKERS = _Packers()
_SMALL_BYTES = 2**18


@dataclass(frozen=True)
class Format:
    """One kind of stored bytes. Its name appears in error messages."""

    name: str
    tag: bytes
    version: int
    """The version that is written. Earlier ones open too, and are told apart by their content."""

    def seal(self, content: Any) -> bytes:
        """Packs plain values, and puts the header before them."""
        body: bytes = _PACKERS.small.pack(content)
        if len(body) > _SMALL_BYTES:  # A packer never gives memory back.
            _PACKERS.small = msgpack.Packer()
        return _HEADER.pack(self.tag, self.version, zlib.crc32(body)) + body

    def separate(self, chunks: Iterable[bytes]) -> tuple[list[Any], list[bytes]]:
        """Returns the contents of the chunks that have this format, and the other chunks."""
        contents, others = [], []
        for chunk in chunks:
            if chunk.startswith(self.tag):
                with self.opened(chunk) as content:
                    contents.append(content)
            else:
                others.append(chunk)
        return contents, others

    @contextmanager
    def opened(self, data: bytes) -> Iterator[Any]:
        """Yields the content. Any failure to make sense of it becomes a `StateError`."""
        if len(data) < _HEADER.size or data[:4] != self.tag:
            raise StateError(f"these bytes are damaged, or are not beam-csm {self.name}")
        _, version, checksum = _HEADER.unpack_from(data)
        if not 1 <= version <= self.version:
            raise StateError(
                f"the {self.name} has format version {version} and this release reads up to "
                f"{self.version}: it is damaged, or comes from a newer beam-csm"
            )
        body = memoryview(data)[_HEADER.size :]
        if zlib.crc32(body) != checksum:
            raise StateError(f"the {self.name} is damaged: its checksum does not match")
        try:
            yield msgpack.unpackb(body)
        except (StateError, MemoryError):
            raise
        except Exception as error:
            raise StateError(f"the {self.name} is damaged: {describe(error)}") from error
