"""The ranked members as a table: fixed columns, and then one for each kept field."""

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, BinaryIO

import orjson

from beam_csm.errors import describe
from beam_csm.io import encoding, files, json_values
from beam_csm.io.errors import ReadError
from beam_csm.records import Member

FORMATS = ("jsonl", "csv", "parquet")

Row = dict[str, Any]

_FIXED: dict[str, type] = {
    "format_version": int,
    "key": str,
    "window": str,
    "seq": int,
    "rank": int,
    "id": str,
    "gain": float,
}
_ARROW_TYPES = {int: "int64", str: "string", float: "float64"}
# A kept field with such a name gets the prefix "kept_". Case is ignored, as Spark, DuckDB and
# BigQuery ignore it in the names of columns.
_CLASHING = re.compile(f"(kept_)*({'|'.join(_FIXED)})", re.IGNORECASE)
# How a file of members begins, in JSON Lines or CSV, unless it is empty.
_OPENING = re.compile(
    rb'\{"format_version":\d+,"key":|\xef\xbb\xbf"format_version","key","window",|\Z'
)
# This matches what a spreadsheet would run as a formula. A negative number must stay a number.
_FORMULA = re.compile(r"(?!-(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\Z)'*([\t\r\n]|\s*[-=+@＝＋－＠])")
_DEEPEST_COLUMN = 16


def latest(members: Iterable[Member]) -> list[Member]:
    """Returns each selection's members of the highest `seq`, once each, in order of rank."""
    by_place: dict[tuple[str | None, str | None], list[Member]] = defaultdict(list)
    for member in members:
        by_place[member.key, member.window].append(member)
    found: list[Member] = []
    for place in sorted(by_place, key=lambda place: (place[0] or "", place[1] or "")):
        seq = max(member.seq for member in by_place[place])
        by_rank = {member.rank: member for member in by_place[place] if member.seq == seq}
        found += map(by_rank.__getitem__, sorted(by_rank))
    return found


def _to_row(member: Member) -> Row:
    key, window, seq, rank, id, gain, kept_json = member
    row: Row = {
        "format_version": encoding.FORMAT_VERSION,
        "key": key,
        "window": window,
        "seq": seq,
        "rank": rank,
        "id": id,
        "gain": float(gain) if isinstance(gain, float) else gain,  # It may be numpy's subclass.
    }
    if kept_json != "{}":
        for name, value in member.kept.items():
            row[f"kept_{name}" if _CLASHING.fullmatch(name) else name] = value
    return row


def json_lines(members: Iterable[Member]) -> bytes:
    """Returns a line of JSON for each member."""
    lines = bytearray()
    for row in map(_to_row, members):
        try:
            lines += orjson.dumps(row, None, orjson.OPT_APPEND_NEWLINE)
        except orjson.JSONEncodeError:
            lines += f"{encoding.dump_json(row)}\n".encode()
    return bytes(lines)


def _from_row(row: Any) -> Member:
    if not isinstance(row, dict) or not row.keys() >= _FIXED.keys():
        raise ReadError(f"not a beam-csm member: it needs {', '.join(_FIXED)}")
    version, *fixed = (row.pop(name) for name in _FIXED)
    encoding.check_version(version, "member")
    kept = {
        name.removeprefix("kept_") if _CLASHING.fullmatch(name) else name: value
        for name, value in row.items()
    }
    key, window, seq, rank, id, gain = fixed
    return Member(key, window, int(seq), int(rank), str(id), float(gain), encoding.dump_json(kept))


def _as_text(value: Any) -> str | None:
    return value if value is None or isinstance(value, str) else encoding.dump_json(value)


def _escaped_formula(text: str | None) -> str | None:
    return f"'{text}" if text and _FORMULA.match(text) else text


def _unescaped_formula(cell: Any) -> Any:
    return cell[1:] if isinstance(cell, str) and cell[:1] == "'" and _FORMULA.match(cell) else cell


def _columns(rows: Sequence[Row]) -> dict[str, list[Any]]:
    names = dict.fromkeys([*_FIXED, *(name for row in rows for name in row)])
    return {name: [row.get(name) for row in rows] for name in names}


def _csv_cell(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, int | float):
        return json.dumps(value)
    return '"{}"'.format(str(_escaped_formula(_as_text(value))).replace('"', '""'))


def _write_csv(file: BinaryIO, rows: Sequence[Row]) -> None:
    """The `csv` module of Python 3.11 cannot write null apart from empty text."""
    columns = _columns(rows)
    file.write("\ufeff".encode())  # Without a byte-order mark, Excel does not read UTF-8.
    for cells in (columns, *zip(*columns.values(), strict=True)):
        file.write(f"{','.join(map(_csv_cell, cells))}\r\n".encode())


def _fits_parquet(kind: Any, depth: int = 0) -> bool:
    inner = [kind.field(index).type for index in range(kind.num_fields)]
    is_refused = depth > _DEEPEST_COLUMN or str(kind) == "struct<>"
    return not is_refused and all(_fits_parquet(each, depth + 1) for each in inner)


def _parquet_column(name: str, values: list[Any]) -> Any:
    """Returns an Arrow array. Values that no single type can hold unchanged become text."""
    import pyarrow as pa

    if name in _FIXED:
        return pa.array(values, _ARROW_TYPES[_FIXED[name]])
    with suppress(pa.ArrowException, OverflowError, TypeError):
        column = pa.array(values)
        if _fits_parquet(column.type) and column.to_pylist() == values:
            return column
    return pa.array(map(_as_text, values), pa.string())


def _write_parquet(file: BinaryIO, rows: Sequence[Row]) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    table = pa.table({name: _parquet_column(name, cells) for name, cells in _columns(rows).items()})
    parquet.write_table(table, file)


def write(path: str, members: Iterable[Member]) -> None:
    """Writes the members in the format that the path's extension names."""
    with files.create(path) as file:
        if path.endswith(".csv"):
            _write_csv(file, list(map(_to_row, members)))
        elif path.endswith(".parquet"):
            _write_parquet(file, list(map(_to_row, members)))
        else:
            file.write(json_lines(members))


def _read_csv(data: bytes) -> Iterator[Row]:
    import pyarrow as pa
    from pyarrow import csv

    layout = {
        "read_options": csv.ReadOptions(block_size=min(len(data) + 1, 2**30)),
        "parse_options": csv.ParseOptions(newlines_in_values=True),
    }
    names = csv.open_csv(pa.py_buffer(data), **layout).schema.names
    conversion = csv.ConvertOptions(
        column_types={name: _ARROW_TYPES[_FIXED.get(name, str)] for name in names},
        null_values=[""],
        strings_can_be_null=True,
        quoted_strings_can_be_null=False,
    )
    for row in csv.read_csv(pa.py_buffer(data), convert_options=conversion, **layout).to_pylist():
        yield {_unescaped_formula(name): _unescaped_formula(cell) for name, cell in row.items()}


def _read_rows(path: str, file: BinaryIO) -> Iterable[Any]:
    if path.endswith(".csv"):
        return _read_csv(file.read())
    if path.endswith(".parquet"):
        from pyarrow import parquet

        return list(parquet.ParquetFile(file).read().to_pylist())
    return (json_values.loads(line) for line in file if not line.isspace())


def read(path: str) -> Iterator[Member]:
    number = 1
    with files.open_binary(path) as file:
        try:
            for row in _read_rows(path, file):
                yield _from_row(row)
                number += 1
        except (ValueError, TypeError, OSError) as error:
            cause = error if isinstance(error, ReadError) else f"damaged: {describe(error)}"
            raise ReadError(f"{path}, record {number}: {cause}") from None


def is_ranking(path: str) -> bool:
    """Whether `write` made this file, in this release or another. An empty file has no members."""
    with suppress(ValueError, OSError), files.open_binary(path) as file:
        if not path.endswith(".parquet"):
            return _OPENING.match(file.read(64)) is not None
        from pyarrow import parquet

        return list(parquet.read_schema(file).names[: len(_FIXED)]) == list(_FIXED)
    return False
