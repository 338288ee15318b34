"""Decompresses an Avro block within a limit on its size, which fastavro does not have."""

import bz2
import lzma
import sys
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

from beam_csm.io.formats.base import OverLimitError
from beam_csm.io.formats.compression import check_memory
from beam_csm.limits import MAX_BLOCK_BYTES

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

# A block may unpack to over a quarter of the limit only if it grows by at most this factor.
_MAX_EXPANSION = 100
_SNAPPY_CHECKSUM_BYTES = 4


def _check_size(size: int, limit: int) -> None:
    if size > limit:
        raise OverLimitError(f"their block unpacks to more than the limit of {limit >> 20} MiB")


def _streamed(new_decompressor: Callable[[], Any], data: bytes, limit: int) -> bytes:
    parts, size = [], 0
    while data:  # Frames may follow one another.
        decompressor = new_decompressor()
        try:
            parts.append(decompressor.decompress(data, limit - size + 1))
        except zstd.ZstdError as error:
            check_memory(error)
            raise
        _check_size(size := size + len(parts[-1]), limit)
        if not decompressor.eof:
            raise EOFError("the compressed data ends too soon")
        data = decompressor.unused_data
    return b"".join(parts)


def _deflate(data: bytes, limit: int) -> bytes:
    # `_streamed` will not do, since some writers leave a part of zlib's checksum after the data.
    content = zlib.decompressobj(-zlib.MAX_WBITS).decompress(data, limit + 1)
    _check_size(len(content), limit)
    return content


def _snappy(data: bytes, limit: int) -> bytes:
    from cramjam import snappy

    data = data[:-_SNAPPY_CHECKSUM_BYTES]
    _check_size(size := snappy.decompress_raw_len(data), limit)
    snappy.decompress_raw_into(data, content := bytearray(size))
    return bytes(content)


def _lz4(data: bytes, limit: int) -> bytes:
    import lz4.block

    _check_size(int.from_bytes(data[:4], "little"), limit)
    return bytes(lz4.block.decompress(data))


CODECS: dict[str, Callable[[bytes, int], bytes]] = {
    "null": lambda data, limit: data,
    "deflate": _deflate,
    "snappy": _snappy,
    "lz4": _lz4,
    "bzip2": partial(_streamed, bz2.BZ2Decompressor),
    "xz": partial(_streamed, lzma.LZMADecompressor),
    "zstandard": partial(_streamed, zstd.ZstdDecompressor),
}


def unpack(codec: str, data: bytes) -> bytes:
    """The block's content. Raises `OverLimitError`, or whatever the codec raises for damage."""
    limit = min(max(_MAX_EXPANSION * len(data), MAX_BLOCK_BYTES // 4), MAX_BLOCK_BYTES)
    return CODECS[codec](data, limit)
