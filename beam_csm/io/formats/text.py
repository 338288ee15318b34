"""Text files in any encoding and with any line ends, as chunks of whole lines in UTF-8."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from beam_csm.io.formats import base
from beam_csm.io.formats.base import Source, Unreadable
from beam_csm.io.formats.compression import Content, open_content
from beam_csm.limits import MAX_RECORD_BYTES

HEAD_BYTES = 2**16

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Without a mark, UTF-16 shows as ASCII characters that alternate with zero bytes.
_UNMARKED_UTF16 = ((rb"([\t-~]\0){4}", "utf-16-le"), (rb"(\0[\t-~]){4}", "utf-16-be"))
_UNDECODED = re.compile("[\udc80-\udcff]")

# This error handler is like surrogateescape, but for any codec. It marks a bad byte, so that its
# record is rejected later and the rest of the file is still read.
_MARK_UNDECODED = "beam_csm.mark"


def _mark_undecoded(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return chr(0xDC80 | error.object[error.start]), error.end


codecs.register_error(_MARK_UNDECODED, _mark_undecoded)


def read_head(source: Source) -> bytes:
    with open_content(source) as content:
        return content.stream.read(HEAD_BYTES)


def encoding_of(head: bytes, source: Source) -> str:
    """The encoding that the file's first bytes show, or else the user's option, or else UTF-8."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    for pattern, encoding in _UNMARKED_UTF16:
        if re.match(pattern, head):
            return encoding
    return codecs.lookup(source.encoding or "utf-8").name


def decode_head(head: bytes, source: Source) -> str:
    """The file's first bytes as text, with every kind of line end as a line feed."""
    return re.sub("\r\n?", "\n", head.decode(encoding_of(head, source), "replace"))


def undecodable(text: str) -> Unreadable | None:
    """A rejection if the text holds bytes that were not valid in its encoding, and else None."""
    if text.isascii() or not (found := _UNDECODED.search(text)):
        return None
    return Unreadable(
        text.encode(errors="surrogateescape").decode(errors="backslashreplace"),
        f"byte 0x{ord(found[0]) & 0xFF:02x} is not valid in the file's encoding (UTF-8 by "
        "default): save the file as UTF-8, or name its encoding, as in --encoding cp1252",
    )


@contextmanager
def open_text(source: Source) -> Iterator[tuple[io.TextIOWrapper, Content]]:
    """The file as text, with every kind of line end as a line feed."""
    encoding = encoding_of(read_head(source), source)
    with open_content(source) as content:
        yield io.TextIOWrapper(content.stream, encoding, _MARK_UNDECODED), content


def is_plain(source: Source) -> bool:
    """Whether the file is uncompressed UTF-8 with line feeds, so that it can be split by offset."""
    with open_content(source) as content:
        head = content.stream.read(HEAD_BYTES)
        return (
            content.decompressed is None
            and encoding_of(head, source) in ("utf-8", "utf-8-sig")
            and (b"\n" in head or b"\r" not in head)
        )


def _as_utf8(data: str | bytes) -> bytes:
    return data.encode(errors="surrogateescape") if isinstance(data, str) else data


def read_line(stream: IO[Any]) -> Any:
    """Reads the rest of the line, and never holds more than about the size limit.

    A longer line comes back cut short, but still over the limit, so that it is rejected.
    """
    line = tail = stream.readline(MAX_RECORD_BYTES + 2)
    while tail and tail[-1:] not in ("\n", b"\n"):
        tail = stream.readline(base.BATCH_BYTES)
    return line


def chunks(stream: IO[Any], stop: int | None = None) -> Iterator[bytes]:
    """Yields chunks of whole lines. `stop` must be an offset at which an earlier call ended one."""
    while (stop is None or stream.tell() < stop) and (chunk := stream.read(base.BATCH_BYTES // 2)):
        yield _as_utf8(chunk + read_line(stream))
