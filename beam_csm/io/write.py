"""A selection's deltas, snapshots, rejected records and ranked members, written to a folder."""

import datetime as dt
import os
import uuid
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
import fastavro
import msgpack
from apache_beam.options.pipeline_options import StandardOptions
from apache_beam.transforms.window import GlobalWindows

from beam_csm import checks
from beam_csm.errors import OptionError
from beam_csm.io import encoding, files, members, outputs
from beam_csm.io.encoding import Record
from beam_csm.io.files import PathLike
from beam_csm.records import Member, Rejected
from beam_csm.transforms.step_ids import unnumbered

_PACKET = tuple[tuple[str, int], bytes]
_RECORDS_HELD = 10_000
_MAX_SHARDS = 10_000
_RECORD_TYPES = {prefix: record_type for record_type, prefix in outputs.PREFIXES.items()}


def _place(record: Record | Member) -> tuple[str, str, int]:
    """Sorts a key's records into the order in which they apply."""
    if isinstance(record, Rejected):
        return ascii(record.file), "", record.line or 0
    return record.key or "", record.window or "", record.seq


def _write_file(path: str, prefix: str, format: str, messages: Iterable[bytes]) -> None:
    with files.create(path) as file:
        if format == "jsonl":
            file.writelines(message + b"\n" for message in messages)
        else:
            record_type: Any = _RECORD_TYPES[prefix]
            records = (encoding.decode(message, record_type) for message in messages)
            schema = encoding.PARSED_SCHEMAS[record_type]
            fastavro.writer(file, schema, map(encoding.to_fields, records), codec="deflate")


class _Pack(beam.DoFn):
    """Encodes a bundle's records into few elements: ((prefix, shard), [(place, content), ...])."""

    def __init__(self, prefix: str, shards: int) -> None:
        self._prefix, self._shards = prefix, shards

    def start_bundle(self) -> None:
        self._held: list[Record | Member] = []

    def process(self, record: Record | Member) -> Iterable[Any] | None:
        self._held.append(record)
        return list(self._release()) if len(self._held) >= _RECORDS_HELD else None

    def finish_bundle(self) -> Iterator[Any]:
        return map(GlobalWindows.windowed_value_at_end_of_window, self._release())

    def _release(self) -> Iterator[tuple[tuple[str, int], bytes]]:
        by_shard = defaultdict(list)
        for record in self._held:
            place = _place(record)
            shard = zlib.crc32(place[0].encode()) % self._shards if self._shards > 1 else 0
            content = list(record) if isinstance(record, Member) else encoding.encode(record)
            by_shard[shard].append((place, content))
        self._held = []
        for shard, entries in by_shard.items():
            yield (self._prefix, shard), msgpack.packb(entries)


@dataclass(frozen=True)
class _Folder:
    directory: str
    format: str
    members_format: str

    def write(self, prefix: str, suffix: str, packets: Iterable[bytes]) -> str:
        entries = (e for packet in packets for e in msgpack.unpackb(packet, use_list=False))
        if prefix == outputs.MEMBERS:
            path = outputs.members_path(self.directory, f"{suffix}.{self.members_format}")
            members.write(path, members.latest(Member._make(fields) for _, fields in entries))
        else:
            path = files.join(self.directory, f"{prefix}{suffix}.{self.format}")
            _write_file(path, prefix, self.format, (message for _, message in sorted(entries)))
        return path


def _write_shard(group: tuple[Any, Any], folder: _Folder, shards: int) -> str:
    (prefix, shard), packets = group
    return folder.write(prefix, f"-{shard:05d}-of-{shards:05d}" if shards > 1 else "", packets)


def _write_at_once(element: tuple[Any, bytes], folder: _Folder) -> str:
    (prefix, _), packet = element
    suffix = f"-{dt.datetime.now(dt.UTC):%Y%m%dT%H%M%S%fZ}-{uuid.uuid4().hex[:12]}"
    return folder.write(prefix, suffix, [packet])


class WriteSelection(beam.PTransform):  # type: ignore[type-arg]
    """Writes the result of `SelectConsistently` to a folder, and gives the files' paths.

    A bounded result becomes `deltas`, `snapshots` and `rejected` files, sorted by key, window and
    `seq`. They replace files of the same name. A streaming result becomes a new file for each
    bundle that has output. A runner that recovers from a failure may write some records again.
    Either way a file appears whole or not at all.

    If the result has `members`, each key and window's final ones go in a `members` file, by rank.
    Where a user's own file has that name, the name is `members-ranked`.

    Args:
        directory: a local folder, or a URL of one of Beam's filesystems.
        format: "jsonl" or "avro".
        shards: the number of files of each kind, for a bounded result. A key stays in one file,
            and one worker sorts each file in memory.
        members_format: "jsonl", "csv" or "parquet".
    """

    def __init__(
        self,
        directory: PathLike,
        *,
        format: str = "jsonl",
        shards: int = 1,
        members_format: str = "jsonl",
    ) -> None:
        super().__init__()
        checks.one_of("format", format, outputs.FORMATS)
        checks.one_of("members_format", members_format, members.FORMATS)
        self._folder = _Folder(files.absolute(os.fspath(directory)), format, members_format)
        self._shards = checks.whole("shards", shards, most=_MAX_SHARDS)

    def display_data(self) -> dict[str, Any]:
        return {**vars(self._folder), "shards": self._shards}

    def _extract_input_pvalues(self, result: Any) -> tuple[Any, dict[str, Any]]:
        # Beam's hook for a transform with several inputs, which CoGroupByKey uses too.
        if type(result) is tuple:
            result = dict(zip(("snapshots", "deltas", "rejected"), result, strict=False))
        named = {
            name: result.get(name) if isinstance(result, dict) else getattr(result, name, None)
            for name in (*_RECORD_TYPES, outputs.MEMBERS)
        }
        named = {name: records for name, records in named.items() if records is not None}
        if not named.keys() >= _RECORD_TYPES.keys():
            raise OptionError(
                "WriteSelection takes the whole result of SelectConsistently, not one PCollection"
            )
        return named, named

    def expand(self, named: Any) -> Any:
        pipeline = named["deltas"].pipeline
        streaming = pipeline.options.view_as(StandardOptions).streaming or not all(
            records.is_bounded for records in named.values()
        )
        folder, shards = self._folder, 1 if streaming else self._shards

        def packed(prefix: str) -> Any:
            pack = beam.ParDo(_Pack(prefix, shards)).with_output_types(_PACKET)
            records = named[prefix]
            if (
                streaming or not records.windowing.is_default()
            ):  # A stream's steps are stored state.
                records |= f"Unwindow {prefix}" >> beam.WindowInto(GlobalWindows())
            return records | f"Pack {prefix}" >> pack

        packets = [packed(prefix) for prefix in _RECORD_TYPES]
        with unnumbered(pipeline):
            packets += [packed(prefix) for prefix in named if prefix not in _RECORD_TYPES]
        if streaming:
            return packets | beam.Flatten() | beam.Map(_write_at_once, folder)
        # An empty file says "none", where a missing one could mean a failed run.
        empty = [
            ((prefix, shard), msgpack.packb([])) for prefix in named for shard in range(shards)
        ]
        packets.append(pipeline | beam.Create(empty, reshuffle=False).with_output_types(_PACKET))
        return packets | beam.Flatten() | beam.GroupByKey() | beam.Map(_write_shard, folder, shards)
