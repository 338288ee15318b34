"""The sizes of a Parquet column's pages, which pyarrow does not tell before it unpacks them."""

from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

# These are the type codes, in Thrift's compact protocol, of the fields in a page's header.
_TRUE, _FALSE, _INTEGERS, _BINARY, _STRUCT = 1, 2, (4, 5, 6), 8, 12
_MAX_DEPTH = 4
# These are the field numbers, in Parquet's PageHeader, of the sizes and the data pages' headers.
_DECODED, _STORED, _DATA, _DATA_V2 = 2, 3, 5, 8


class Page(NamedTuple):
    """A page's stored and decoded size in bytes, and its number of values (0 for a dictionary)."""

    stored: int
    decoded: int
    values: int


def _read_varint(stream: BinaryIO) -> int:
    number = 0
    for shift in range(0, 70, 7):
        (byte,) = stream.read(1)
        number |= (byte & 0x7F) << shift
        if byte < 0x80:
            return number
    raise ValueError("a number has no end")


def _read_struct(stream: BinaryIO, depth: int = 0) -> dict[int, Any]:
    """Reads a Thrift struct, and returns its integers and inner structs by field number."""
    fields: dict[int, Any] = {}
    number = 0
    while field_header := stream.read(1).strip(b"\0"):
        step, kind = divmod(field_header[0], 16)
        number = number + step if step else _read_varint(stream) >> 1
        if kind in _INTEGERS:
            fields[number] = _read_varint(stream) >> 1
        elif kind == _BINARY:
            size = _read_varint(stream)
            stream.seek(stream.tell() + size)
        elif kind == _STRUCT and depth < _MAX_DEPTH:
            fields[number] = _read_struct(stream, depth + 1)
        elif kind not in (_TRUE, _FALSE):
            raise ValueError("a field is of an unknown kind")
    return fields


def read_pages(stream: BinaryIO, chunk: Any) -> Iterator[Page]:
    """The pages of a column chunk. It ends early at damage, which is for pyarrow to report."""
    at = min(filter(None, (chunk.dictionary_page_offset, chunk.data_page_offset)), default=0)
    end = at + chunk.total_compressed_size
    while at < end:
        try:
            stream.seek(at)
            header = _read_struct(stream)
            values = header.get(_DATA, header.get(_DATA_V2, {})).get(1, 0)
            page = Page(int(header[_STORED]), int(header[_DECODED]), int(values))
        except (ValueError, KeyError, TypeError, AttributeError, OverflowError):
            return
        at = stream.tell() + page.stored
        yield page
