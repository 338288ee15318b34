"""Which format a file has: by its first bytes where they are decisive, and else by its name."""

import os
import re

from beam_csm.io import files
from beam_csm.io.errors import ReadError
from beam_csm.io.formats import compression, text
from beam_csm.io.formats.base import Source
from beam_csm.io.formats.json import lines as json_lines
from beam_csm.limits import MAX_RECORD_BYTES

FORMATS = ("jsonl", "json", "csv", "tsv", "avro", "parquet", "arrow", "npy")

_EXTENSIONS = {f".{name}": name for name in FORMATS} | {
    ".arrows": "arrow",
    ".feather": "arrow",
    ".ipc": "arrow",
    ".ndjson": "jsonl",
    ".pq": "parquet",
    ".tab": "tsv",
}
_MAGIC = {
    b"Obj\x01": "avro",
    b"PAR1": "parquet",
    b"ARROW1": "arrow",
    b"\xff\xff\xff\xff": "arrow",  # It starts each message of a stream.
    b"\x93NUMPY": "npy",
}
_CANNOT_READ = {
    b"PK\x03\x04": "a zip archive or a spreadsheet; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    b"FEA1": "a Feather file of version 1; save it as version 2, or as Parquet",
    b"version https://git-lfs": "a Git LFS pointer; fetch its content with `git lfs pull`",
}
_FIRST_JSON_LINE = re.compile(r"^[ \t]*[\[{].*", re.MULTILINE)
_OPENS_ARRAY_OF_RECORDS = re.compile(r"\[\s*($|[\[{\]])")
_STARTS_LIKE_JSON = re.compile(r"\s*(\{|\[\s*[-\d\[\]{\"])")
_WHOLE_OBJECT_LINE = re.compile(r"^\{.*\}[ \t]*$", re.MULTILINE)


def stem_and_extension(path: str) -> tuple[str, str]:
    """Splits a file's name, ignoring a suffix such as `.gz`. The extension is in lower case."""
    stem, extension = os.path.splitext(files.name_of(path))
    if extension.lower() in compression.SUFFIXES:
        stem, extension = os.path.splitext(stem)
    return stem, extension.lower()


def format_by_name(path: str) -> str | None:
    return _EXTENSIONS.get(stem_and_extension(path)[1])


def _kind_of_json(start: str) -> str:
    """Tells "jsonl" from "json" by the start of the text, since people mix up the extensions."""
    found = _FIRST_JSON_LINE.search(start)
    if found is None:
        return "jsonl"
    line = found[0].strip()
    if line.startswith("["):
        return "json" if _OPENS_ARRAY_OF_RECORDS.match(line) else "jsonl"
    is_one_a_line = (
        _WHOLE_OBJECT_LINE.search(start) or line.endswith("}") or found.end() == len(start)
    )
    return "jsonl" if is_one_a_line else "json"


def _has_no_line_ends(source: Source) -> bool:
    """Whether the first line is several objects, and too long to be read as a line."""
    with compression.open_content(source) as content:
        line = content.stream.readline(MAX_RECORD_BYTES)
    return len(line) == MAX_RECORD_BYTES and len(json_lines.records_in(line)) > 1


def recognise(source: Source) -> str | None:
    """The file's format, or None if neither its name nor its content is known."""
    head = text.read_head(source)
    for magic, format in _MAGIC.items():
        if head.startswith(magic):
            return format
    named = source.format or format_by_name(source.name)
    start = text.decode_head(head, source)
    if not start.strip() and len(head) < text.HEAD_BYTES:
        return "jsonl"  # It has no events, and this reader reports a broken archive.
    for magic, advice in _CANNOT_READ.items():
        if head.startswith(magic):
            raise ReadError(f"{source.name} is {advice}")
    if named in _MAGIC.values():
        raise ReadError(f"{source.name} is not {str(named).title()}: it starts with {head[:20]!r}")
    if named in ("json", "jsonl") or (named is None and _STARTS_LIKE_JSON.match(start)):
        if source.records or ("\n" not in start.lstrip() and _has_no_line_ends(source)):
            return "json"
        return _kind_of_json(start)
    return named


def detect(source: Source) -> str:
    """The file's format. Raises `ReadError` if it is unknown or does not suit `records`."""
    if (format := recognise(source)) is None:
        raise ReadError(
            f"cannot tell the format of {source.name} from its name or its content; "
            f"give one of {', '.join(FORMATS)}, as in --format csv"
        )
    if source.records and format not in ("json", "jsonl"):
        raise ReadError(f"--records applies to JSON, and {source.name} is {format}")
    if source.column_names and format not in ("csv", "tsv") and text.read_head(source).strip():
        raise ReadError(f"--column-names applies to CSV and TSV, and {source.name} is {format}")
    return format
