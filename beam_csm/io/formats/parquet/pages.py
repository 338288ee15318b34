"""The sizes of a Parquet column's pages, which pyarrow does not tell before it unpacks them."""

from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

# Thrift's compact protocol: the kinds of field that a page's header has.
_TRUE, _FALSE, _INTEGERS, _BINARY, _STRUCT = 1, 2, (4, 5, 6), 8, 12
_DEEPEST = 4
# The numbers of the fields of a PageHeader.
_DECODED, _STORED, _DATA, _DATA_V2 = 2, 3, 5, 8


class Page(NamedTuple):
    """`values` is 0 for a dictionary."""

    stored: int
    decoded: int
    values: int


def _unsigned(stream: BinaryIO) -> int:
    number = 0
    for shift in range(0, 70, 7):
        (byte,) = stream.read(1)
        number |= (byte & 0x7F) << shift
        if byte < 0x80:
            return number
    raise ValueError("a number has no end")


def _struct(stream: BinaryIO, depth: int = 0) -> dict[int, Any]:
    """Its sizes and inner structs, by field number."""
    fields: dict[int, Any] = {}
    number = 0
    while mark := stream.read(1).strip(b"\0"):
        step, kind = divmod(mark[0], 16)
        number = number + step if step else _unsigned(stream) >> 1
        if kind in _INTEGERS:
            fields[number] = _unsigned(stream) >> 1
        elif kind == _BINARY:
            size = _unsigned(stream)
            stream.seek(stream.tell() + size)
        elif kind == _STRUCT and depth < _DEEPEST:
            fields[number] = _struct(stream, depth + 1)
        elif kind not in (_TRUE, _FALSE):
            raise ValueError("a field is of an unknown kind")
    return fields


def read_pages(stream: BinaryIO, chunk: Any) -> Iterator[Page]:
    """Ends early at damage, which is for pyarrow to report."""
    at = min(filter(None, (chunk.dictionary_page_offset, chunk.data_page_offset)), default=0)
    end = at + chunk.total_compressed_size
    while at < end:
        try:
            stream.seek(at)
            header = _struct(stream)
            values = header.get(_DATA, header.get(_DATA_V2, {})).get(1, 0)
            page = Page(int(header[_STORED]), int(header[_DECODED]), int(values))
        except (ValueError, KeyError, TypeError, AttributeError, OverflowError):
            return
        at = stream.tell() + page.stored
        yield page
