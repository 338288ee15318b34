"""The folder that a selection is written to: the names of its files, and reading them back."""

import json
import os
import re
from collections.abc import Iterator
from typing import Any

import fastavro
import orjson

from beam_csm.errors import OptionError, describe
from beam_csm.io import encoding, files, json_values, members
from beam_csm.io.encoding import R, Record
from beam_csm.io.errors import ReadError
from beam_csm.io.files import PathLike
from beam_csm.records import Delta, Member, Rejected, Snapshot

FORMATS = ("jsonl", "avro")
PREFIXES: dict[type[Record], str] = {Delta: "deltas", Snapshot: "snapshots", Rejected: "rejected"}
RUN_FILE = "run.json"
RUN_VERSION = 1
STATE_FILE = "beam-csm-state.avro"
MEMBERS = "members"
SPARE_MEMBERS = "members-ranked"
"""The name that is used in a folder where the usual one belongs to a user's file."""

_BYTES_READ_AT_ONCE = 2**18
# These match only the writer's names, so that a user's `deltas-backup.jsonl` is left alone.
_SHARD, _BUNDLE = r"-\d{5}-of-\d{5}", r"-\d{8}T\d{12}Z-[0-9a-f]{12}"
_RECORDS_NAME = re.compile(rf"(deltas|snapshots|rejected)({_SHARD}|{_BUNDLE})?\.(jsonl|avro)")
_MEMBERS_NAME = re.compile(
    rf"({MEMBERS}|{SPARE_MEMBERS})({_SHARD}|(?P<bundle>{_BUNDLE}))?\.({'|'.join(members.FORMATS)})"
)


def is_output(path: str) -> bool:
    """Whether a run writes files of this name."""
    name = files.name_of(path)
    return name in (RUN_FILE, STATE_FILE) or bool(
        _RECORDS_NAME.fullmatch(name) or _MEMBERS_NAME.fullmatch(name)
    )


def _is_users_own(path: str) -> bool:
    """People call their own files members.csv too, so there the content decides."""
    found = _MEMBERS_NAME.fullmatch(files.name_of(path))
    return bool(found and not found["bundle"] and not members.is_ranking(path))


def output_files(directory: PathLike, prefix: str = "") -> list[str]:
    """Returns the paths of the files in the folder that a run has written."""
    paths = files.children(os.fspath(directory))
    named = (path for path in paths if files.name_of(path).startswith(prefix) and is_output(path))
    return [path for path in named if not _is_users_own(path)]


def members_files(directory: PathLike) -> list[str]:
    return output_files(directory, MEMBERS)


def members_path(directory: str, ending: str) -> str:
    """Returns a path for the members at which they replace no file of the user's."""
    for prefix in (MEMBERS, SPARE_MEMBERS):
        path = files.join(directory, prefix + ending)
        if not (files.exists(path) and _is_users_own(path)):
            return path
    raise OptionError(f"{path} is not from beam-csm; choose another folder, or remove it")


def _read_json_lines(path: str, record_type: type[R]) -> Iterator[R]:
    with files.open_binary(path) as file:
        number = 0
        while lines := file.readlines(_BYTES_READ_AT_ONCE):
            suits_orjson = not json_values.may_hold_huge_integer(b"".join(lines))
            for line in lines:
                number += 1
                try:
                    if not line.isspace():
                        yield _decoded(line, record_type, suits_orjson)
                except ReadError as error:
                    raise ReadError(f"{path}, line {number}: {error}") from None


def _decoded(line: bytes, record_type: type[R], suits_orjson: bool) -> R:
    try:
        if suits_orjson:
            return encoding.from_fields(orjson.loads(line), record_type)
    except orjson.JSONDecodeError:
        pass
    return encoding.decode(line, record_type)


def _read_avro(path: str, record_type: type[R]) -> Iterator[R]:
    number = 1
    with files.open_binary(path) as file:
        try:
            for fields in fastavro.reader(file):
                yield encoding.from_fields(fields, record_type)
                number += 1
        except MemoryError:
            raise
        except Exception as error:
            cause = error if isinstance(error, ReadError) else f"damaged: {describe(error)}"
            raise ReadError(f"{path}, record {number}: {cause}") from None


def _read(directory: PathLike, record_type: type[R]) -> Iterator[R]:
    for path in output_files(directory, PREFIXES[record_type]):
        yield from (_read_avro if path.endswith(".avro") else _read_json_lines)(path, record_type)


def read_deltas(directory: PathLike) -> Iterator[Delta]:
    """The folder's deltas as stored. A streaming run's may repeat and come in any order."""
    return _read(directory, Delta)


def read_snapshots(directory: PathLike) -> Iterator[Snapshot]:
    """The folder's snapshots as stored."""
    return _read(directory, Snapshot)


def read_rejected(directory: PathLike) -> Iterator[Rejected]:
    """The folder's rejected records as stored."""
    return _read(directory, Rejected)


def read_members(directory: PathLike) -> Iterator[Member]:
    """The folder's ranked members as stored. From CSV, every kept field is text."""
    for path in members_files(directory):
        yield from members.read(path)


def write_run(directory: PathLike, settings: dict[str, Any]) -> None:
    """Records what `select` was asked to do."""
    with files.create(files.join(os.fspath(directory), RUN_FILE)) as file:
        file.write(json.dumps({"version": RUN_VERSION, **settings}, indent=2).encode() + b"\n")


def read_run(directory: PathLike) -> dict[str, Any] | None:
    """Returns what `select` was asked to do, or None for a folder that it did not write."""
    path = files.join(os.fspath(directory), RUN_FILE)
    if path not in output_files(directory, RUN_FILE):
        return None
    with files.open_binary(path) as file:
        try:
            settings = json.load(file)
        except (ValueError, RecursionError) as error:
            raise ReadError(f"{path} is damaged: {error}") from None
    if not isinstance(settings, dict) or settings.get("version") != RUN_VERSION:
        raise ReadError(f"{path} was not written by beam-csm, or comes from a newer release")
    return settings
