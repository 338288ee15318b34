"""Avro container files, each under its own schema. Damage costs one block and not the file."""

import io
import json
from collections.abc import Iterator
from itertools import count, repeat

import fastavro

from beam_csm.errors import describe
from beam_csm.events.batch import EventBatch, Origin
from beam_csm.io.errors import ReadError
from beam_csm.io.formats import base
from beam_csm.io.formats.avro import codecs
from beam_csm.io.formats.avro.blocks import Block, read_blocks, read_header
from beam_csm.io.formats.avro.records import Decoder
from beam_csm.io.formats.base import Entry, OverLimitError, Source, Split, Unreadable
from beam_csm.io.formats.compression import open_content


def split(source: Source) -> Iterator[Split]:
    with open_content(source) as content:
        header = read_header(content.stream, source.name)
        start = end = len(header)
        position = next_position = 1
        if content.decompressed is None:
            for block in read_blocks(content.stream, header):
                if end - start >= base.SPLIT_BYTES // 4:  # Avro is denser than JSON.
                    yield Split(source, start, end, position)
                    start, position = end, next_position
                end, next_position = end + len(block.data), next_position + (block.records or 0)
        yield Split(source, start, None, position)


def _entries(header: bytes, blocks: Iterator[Block], split: Split) -> Iterator[Entry]:
    container, position = fastavro.reader(io.BytesIO(header)), split.position
    if container.codec not in codecs.CODECS:
        raise ReadError(f"{split.source.name}: its Avro codec {container.codec!r} is not known")
    decoder = Decoder(container.metadata["avro.schema"])
    for block in blocks:
        if block.records is None:
            reason = (
                f"a block of {len(block.data):,} bytes is damaged, cut short or over the size limit"
            )
            yield Entry(Unreadable("", reason, records=0), position)
            continue
        stop = position + block.records
        try:
            content = codecs.unpack(container.codec, block.packed)
            for events, size in decoder.records(content, block.records):
                yield from map(Entry, events, count(position), repeat(size // len(events)))
                position += len(events)
        except MemoryError:
            raise
        except Exception as error:
            # A record has no length of its own, so the rest of the block goes with it.
            cause = str(error) if isinstance(error, OverLimitError) else describe(error)
            reason = f"Avro records {position} to {stop - 1} cannot be read: {cause}"
            yield Entry(Unreadable("", reason, records=stop - position), position)
            position = stop


def _origin(header: bytes) -> Origin | None:
    """Kafka Connect names types of its own in a schema, such as Debezium's dates."""
    if b"connect.name" not in header:
        return None
    return Origin(schema=json.loads(fastavro.reader(io.BytesIO(header)).metadata["avro.schema"]))


def read(split: Split) -> Iterator[EventBatch]:
    source, position = split.source, split.position
    with open_content(source) as content:
        header = read_header(content.stream, source.name)
        if split.start > len(header):
            content.stream.seek(split.start)
        length = None if split.stop is None else split.stop - split.start
        entries = _entries(header, read_blocks(content.stream, header, length), split)
        origin = _origin(header)
        for batch in base.in_batches(source, entries, position):
            batch.origins = origin and [origin] * len(batch.events)
            position += len(batch.events)
            yield batch
        yield from base.in_batches(source, content.damage(position))
