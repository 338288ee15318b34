"""Quick compression for bytes that only cross a shuffle. No stored format depends on it."""

import struct

import pyarrow

_TAG = b"zstd"
_HEADER = struct.Struct("<4sQ")  # The tag, and the size before compression.


def compress(data: bytes) -> bytes:
    body: bytes = pyarrow.Codec("zstd", compression_level=1).compress(data, asbytes=True)
    return _HEADER.pack(_TAG, len(data)) + body


def is_compressed(data: bytes) -> bool:
    """Tells the result of `compress` from zlib's, and from a list in msgpack."""
    return data.startswith(_TAG)


def decompress(data: bytes) -> bytes:
    _, size = _HEADER.unpack_from(data)
    body = memoryview(data)[_HEADER.size :]
    return pyarrow.Codec("zstd").decompress(body, size, asbytes=True)  # type: ignore[no-any-return]
