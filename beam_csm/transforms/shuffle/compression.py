"""Quick compression for bytes that only cross a shuffle. No stored format depends on it."""

import struct

import pyarrow

from beam_csm.events.columns import Features

_TAG = b"zstd"
_HEADER = struct.Struct("<4sQ")  # The tag, and the size before compression.
_PROBED_VALUES = 256
# Floats are noise if they keep this share of their size, and bytes are if this share is noise.
_NOISE_SHARE = 0.8


def is_mostly_noise(features: Features, size: int) -> bool:
    """Whether `size` bytes with these features in them are not worth compressing, as embeddings."""
    noise = 0
    for _, values in features:
        if values.dtype.kind == "f" and len(values) >= _PROBED_VALUES:
            probe = values[:_PROBED_VALUES].tobytes()
            noise += values.nbytes if len(compress(probe)) > _NOISE_SHARE * len(probe) else 0
    return noise > _NOISE_SHARE * size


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
