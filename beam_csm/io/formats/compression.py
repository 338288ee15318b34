"""A file's content, decompressed according to its first bytes rather than its name."""

import bz2
import gzip
import io
import lzma
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO, NamedTuple

from beam_csm.io import files
from beam_csm.io.errors import ReadError
from beam_csm.io.formats.base import Entry, Source, Unreadable

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

SUFFIXES = (".gz", ".gzip", ".zst", ".zstd", ".bz2", ".xz")


class _Codec(NamedTuple):
    name: str
    magic: bytes
    open: Callable[[BinaryIO], Any]
    errors: tuple[type[Exception], ...]


_CODECS = (
    _Codec("gzip", rb"\x1f\x8b", gzip.open, (EOFError, gzip.BadGzipFile, zlib.error)),
    # A zstd file may open with a skippable frame, as pzstd's do.
    _Codec(
        "zstd", rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", zstd.open, (EOFError, zstd.ZstdError)
    ),
    _Codec("bzip2", rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open, (EOFError, OSError)),
    _Codec("xz", rb"\xfd7zXZ\x00", lzma.open, (EOFError, lzma.LZMAError)),
)


def check_memory(error: Exception) -> None:
    """Raises `MemoryError` if that is the cause, which zstd reports as if it were damage."""
    if "Allocation error" in str(error):
        raise MemoryError(str(error)) from error


class _Decompressed(io.RawIOBase):
    """A decompressing stream that ends at the first damage, so that all before it is still read."""

    def __init__(self, file: BinaryIO, codec: _Codec) -> None:
        self._stream, self._codec = codec.open(file), codec
        self.damage: str | None = None

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if self.damage is None:
            try:
                return int(self._stream.readinto1(buffer))
            except self._codec.errors as error:
                check_memory(error)
                self.damage = f"the {self._codec.name} data is damaged or cut short: {error}"
        return 0


class Content(NamedTuple):
    """An open file. The stream can seek unless `decompressed` is set."""

    stream: BinaryIO
    decompressed: _Decompressed | None = None

    def damage(self, line: int) -> list[Entry]:
        """Once the stream has ended at `line`, this gives an entry if damage ended it early."""
        reason = self.decompressed and self.decompressed.damage
        return [Entry(Unreadable("", reason, records=0), line)] if reason else []


@contextmanager
def open_content(source: Source) -> Iterator[Content]:
    try:
        file = files.open_binary(source.path)
    except (FileNotFoundError, PermissionError) as error:
        raise ReadError(f"cannot open {source.name}: {error.strerror}") from None
    with file:
        head = file.read(16)
        file.seek(0)
        if codec := next((codec for codec in _CODECS if re.match(codec.magic, head)), None):
            decompressed = _Decompressed(file, codec)
            yield Content(io.BufferedReader(decompressed, 2**16), decompressed)
        else:
            yield Content(file)
