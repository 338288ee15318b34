"""A selection's deltas, snapshots, rejected records and ranked members, written to a folder."""

import datetime as dt
import os
import uuid
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO, TypeAlias

import apache_beam as beam
import fastavro
import msgpack
from apache_beam.options.pipeline_options import StandardOptions
from apache_beam.transforms.window import GlobalWindows

from beam_csm import checks
from beam_csm.engine.deltas import DeltaColumns
from beam_csm.errors import OptionError
from beam_csm.io import encoding, files, members, outputs
from beam_csm.io.encoding import Record
from beam_csm.io.files import PathLike
from beam_csm.records import Member, Rejected
from beam_csm.transforms.bounded import batches
from beam_csm.transforms.bounded.batches import RecordBatch
from beam_csm.transforms.outputs import KeyRecords
from beam_csm.transforms.shuffle import compression
from beam_csm.transforms.step_ids import unnumbered

_Packet = tuple[tuple[str, int], bytes]
"""The prefix and shard of a file, and a list of `_Entry`s for it in msgpack."""
_Entry: TypeAlias = tuple[tuple[str, str, int], Any]
"""Where some records belong in their file, and the records.

They are lines of JSON, except for members that have yet to be made into a table.
"""

_RECORDS_HELD = 10_000
_MAX_SHARDS = 10_000
_RECORD_TYPES = {prefix: record_type for record_type, prefix in outputs.PREFIXES.items()}


def place_in_file(record: Record | Member) -> tuple[str, str, int]:
    """Returns a sort key that puts each key's records in the order in which they apply."""
    if isinstance(record, Rejected):
        return ascii(record.file), "", record.line or 0
    return record.key or "", record.window or "", record.seq


def is_streaming(pipeline: Any, *collections: Any) -> bool:
    """Says whether output is written bundle by bundle, because the job may never end."""
    flag = pipeline.options.view_as(StandardOptions).streaming
    return bool(flag or not all(records.is_bounded for records in collections))


class _Pack(beam.DoFn):
    """Encodes a bundle's records, or `RecordBatch`es of them, into a few `_Packet`s."""

    def __init__(self, prefix: str, shards: int, members_format: str, is_shuffled: bool) -> None:
        self._prefix, self._shards, self._members_format = prefix, shards, members_format
        self._is_shuffled = is_shuffled

    def start_bundle(self) -> None:
        self._entries: list[_Entry] = []
        self._records = 0

    def process(self, element: Record | Member | RecordBatch) -> Iterable[Any] | None:
        if isinstance(element, RecordBatch):
            self._entries += map(self._entry_of_part, element.parts)
            self._records += element.size
        else:
            self._entries.append((place_in_file(element), _content_of_record(element)))
            self._records += 1
        return self._packets() if self._records >= _RECORDS_HELD else None

    def finish_bundle(self) -> Iterator[Any]:
        return map(GlobalWindows.windowed_value_at_end_of_window, self._packets())

    def _entry_of_part(self, part: KeyRecords) -> _Entry:
        """No other records belong between those of a part, so they are sorted as one."""
        if isinstance(part, DeltaColumns):
            return (part.key or "", part.window or "", part.seqs[0]), _delta_lines(part)
        if not isinstance(part[0], Member):
            return place_in_file(part[0]), encoding.json_lines(part)
        # A bounded selection ranks its members once, so there is no older ranking to drop.
        as_lines = self._members_format == "jsonl"
        return place_in_file(part[0]), members.json_lines(part) if as_lines else part

    def _packets(self) -> list[_Packet]:
        by_shard = defaultdict(list)
        for entry in self._entries:
            key = entry[0][0]
            shard = zlib.crc32(key.encode()) % self._shards if self._shards > 1 else 0
            by_shard[shard].append(entry)
        self.start_bundle()
        return [((self._prefix, shard), self._packed(each)) for shard, each in by_shard.items()]

    def _packed(self, entries: list[_Entry]) -> bytes:
        """A runner copies shuffled bytes several times, which costs more than compressing them."""
        data: bytes = msgpack.packb(entries)
        return compression.compress(data) if self._is_shuffled else data


def _unpacked(packet: bytes) -> Any:
    data = compression.decompress(packet) if compression.is_compressed(packet) else packet
    return msgpack.unpackb(data, use_list=False)


def _delta_lines(deltas: DeltaColumns) -> bytes:
    columns = deltas.seqs, deltas.event_ids, deltas.event_times(), deltas.added, deltas.removed
    rows = zip(*columns, deltas.values, deltas.versions, deltas.kept_json, strict=True)
    return encoding.delta_lines(deltas.key, deltas.window, rows)


def _content_of_record(record: Record | Member) -> Any:
    if isinstance(record, Member):
        return [record]
    # A user's own `kept_json` may have line breaks between its values.
    return encoding.encode(record).replace(b"\n", b" ") + b"\n"


@dataclass(frozen=True)
class _Folder:
    directory: str
    format: str
    members_format: str

    def write(self, prefix: str, suffix: str, packets: Iterable[bytes]) -> str:
        """Writes the entries of the packets to one file, in order, and returns its path."""
        entries = [entry for packet in packets for entry in _unpacked(packet)]
        if prefix == outputs.MEMBERS:
            path = outputs.members_path(self.directory, f"{suffix}.{self.members_format}")
            if not (entries and isinstance(entries[0][1], bytes)):
                found = (Member._make(fields) for _, part in entries for fields in part)
                members.write(path, members.latest(found))
                return path
        else:
            path = files.join(self.directory, f"{prefix}{suffix}.{self.format}")
        contents = (lines for _, lines in sorted(entries))
        with files.create(path) as file:
            if path.endswith(".avro"):
                _write_avro(file, _RECORD_TYPES[prefix], contents)
            else:
                file.writelines(contents)
        return path


def _write_avro(file: BinaryIO, record_type: Any, contents: Iterable[bytes]) -> None:
    lines = (line for content in contents for line in content.split(b"\n")[:-1])
    rows = (encoding.to_fields(encoding.decode(line, record_type)) for line in lines)
    fastavro.writer(file, encoding.PARSED_SCHEMAS[record_type], rows, codec="deflate")


def _write_shard(group: tuple[Any, Any], folder: _Folder, shards: int) -> str:
    (prefix, shard), packets = group
    return folder.write(prefix, f"-{shard:05d}-of-{shards:05d}" if shards > 1 else "", packets)


def _write_at_once(element: tuple[Any, bytes], folder: _Folder) -> str:
    """Writes one packet of a stream to a file of its own. This name is a stored label."""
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
        # This is Beam's hook for a transform with several inputs, which CoGroupByKey uses too.
        if type(result) is tuple:
            result = dict(zip(("snapshots", "deltas", "rejected"), result, strict=False))
        named = {
            name: result.get(name) if isinstance(result, dict) else getattr(result, name, None)
            for name in (*_RECORD_TYPES, outputs.MEMBERS)
        }
        named = {
            name: batches.if_available(each) for name, each in named.items() if each is not None
        }
        if not named.keys() >= _RECORD_TYPES.keys():
            raise OptionError(
                "WriteSelection takes the whole result of SelectConsistently, not one PCollection"
            )
        return named, named

    def expand(self, named: Any) -> Any:
        pipeline = named["deltas"].pipeline
        streaming = is_streaming(pipeline, *named.values())
        folder, shards = self._folder, 1 if streaming else self._shards

        def packed(prefix: str) -> Any:
            pack_fn = _Pack(prefix, shards, folder.members_format, is_shuffled=not streaming)
            pack = beam.ParDo(pack_fn).with_output_types(_Packet)
            records = named[prefix]
            # A stream has this step whether it needs it or not, since its steps are stored state.
            if streaming or not records.windowing.is_default():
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
        packets.append(pipeline | beam.Create(empty, reshuffle=False).with_output_types(_Packet))
        return packets | beam.Flatten() | beam.GroupByKey() | beam.Map(_write_shard, folder, shards)
