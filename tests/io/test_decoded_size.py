"""Small files that are large once decoded."""

import io
import subprocess
import sys

import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beam_csm.events.tables import arrow
from beam_csm.io import read_events
from beam_csm.io.formats import base
from beam_csm.io.formats.avro import codecs as avro_codecs
from beam_csm.io.formats.avro import records as avro_records
from beam_csm.io.formats.parquet import plan as parquet_plan
from beam_csm.io.read import _map_batch
from tests.io.samples import as_avro, as_parquet, make_events

MEGABYTE = "x" * 2**20


def record(**kinds):
    fields = [{"name": name, "type": kind} for name, kind in kinds.items()]
    return {"type": "record", "name": "R" + "".join(kinds), "fields": fields}


def avro_bytes(kind, value):
    buffer = io.BytesIO()
    fastavro.schemaless_writer(buffer, kind, value)
    return buffer.getvalue()


def avro_of_blocks(schema, codec, *blocks):
    header = as_avro([], schema, codec=codec)
    framed = (avro_bytes("long", 1) + avro_bytes("bytes", block) + header[-16:] for block in blocks)
    return header + b"".join(framed)


UNDER_A_CAP = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
from beam_csm.io import read_events
for path in sys.argv[1:]:
    events = list(read_events(path, on_rejected=lambda rejected: print(rejected.reason)))
    print(len(events), sum(len(event["text"]) for event in events))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the cap")
def test_four_gigabytes_in_a_few_kilobytes_under_a_cap_of_two(tmp_path):
    shared = pa.DictionaryArray.from_arrays([0] * 4000, [MEGABYTE])
    parquet = as_parquet(pa.table({"text": shared}), store_schema=False, compression="zstd")
    (tmp_path / "a.parquet").write_bytes(parquet)
    packed = (
        avro_codecs.zstd.compress(avro_bytes("long", 2**32))
        + avro_codecs.zstd.compress(bytes(2**24)) * 2**8
    )
    (tmp_path / "a.avro").write_bytes(avro_of_blocks(record(text="string"), "zstandard", packed))
    command = [sys.executable, "-c", UNDER_A_CAP, tmp_path / "a.parquet", tmp_path / "a.avro"]
    assert subprocess.check_output(command, text=True).splitlines() == [
        f"4000 {4000 * 2**20}",
        "Avro records 1 to 1 cannot be read: their block unpacks to more than the limit of 64 MiB",
        "0 0",
    ]


TEXT = "x" * 2**14
VALUES = {
    "text": TEXT,
    "list": [TEXT],
    "struct": {"inner": [{"text": TEXT}]},
}
WRITERS = {
    "dictionary": {},
    "small pages": {"use_dictionary": False, "write_batch_size": 4, "data_page_size": 1},
}


@pytest.mark.parametrize("value", VALUES.values(), ids=VALUES)
@pytest.mark.parametrize("options", WRITERS.values(), ids=WRITERS)
def test_parquet_is_decoded_and_batched_by_size(read, monkeypatch, value, options):
    monkeypatch.setattr(parquet_plan, "_DECODED_AT_ONCE", 2**18)
    monkeypatch.setattr(base, "BATCH_BYTES", 2**16)
    decoded, sizes_of = [], arrow.decoded_sizes
    monkeypatch.setattr(arrow, "decoded_sizes", lambda c: decoded.append(c.nbytes) or sizes_of(c))
    events = [{"v": None}] * 1000 + [{"v": value}] * 200
    reading = read("a.parquet", as_parquet(events, compression="zstd", **options))
    assert reading.events == events
    assert max(decoded) < 2**19
    assert max(batch.events.count({"v": value}) for batch in reading.batches) <= 5


def test_parquet_values_that_repeat_the_one_before_are_decoded_few_at_a_time():
    encoding = {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"}
    stream = io.BytesIO(as_parquet([{"v": MEGABYTE}] * 100, **encoding))
    assert parquet_plan.plan(stream, pq.ParquetFile(stream), 0).batch_size <= 64


def test_a_parquet_page_over_the_limit_spoils_its_column(read, monkeypatch, tmp_path):
    monkeypatch.setattr(parquet_plan, "_DECODED_AT_ONCE", 2**18)
    monkeypatch.setattr(parquet_plan, "MAX_BLOCK_BYTES", 2**19)
    events = [{"n": n, "v": [TEXT]} for n in range(100)]
    reading = read("a.parquet", as_parquet(events, use_dictionary=False, compression="zstd"))
    assert [("'v'" in r.reason, "limit" in r.reason) for r in reading.rejected] == [
        (True, True)
    ] * 100
    assert len(list(read_events(tmp_path / "a.parquet", columns="n"))) == 100


@pytest.mark.parametrize("codec", sorted(avro_codecs.CODECS.keys() - {"null"}))
def test_an_avro_block_over_the_limit_costs_only_itself(read, monkeypatch, codec):
    monkeypatch.setattr(avro_codecs, "MAX_BLOCK_BYTES", 2**19)
    events = [{"text": text} for text in ("a", MEGABYTE, "c")]
    reading = read("a.avro", as_avro(events, record(text="string"), codec=codec, sync_interval=1))
    assert reading.events == events[::2]
    assert [(r.line, "limit" in r.reason) for r in reading.rejected] == [(2, True)]


@pytest.mark.parametrize("items", ["null", record(), record(a="null"), "boolean"])
def test_an_avro_list_of_too_many_values(read, items):
    count = 2**21 if items == "boolean" else 2**40
    many = avro_bytes("long", count) + bytes(2**21 + 1 if items == "boolean" else 1)
    schema = record(list={"type": "array", "items": items})
    reading = read("a.avro", avro_of_blocks(schema, "null", many, b"\0"))
    assert reading.events == [{"list": []}]
    assert "limit of 1,048,576 values" in reading.rejected[0].reason


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        ("string", "some text"),
        ("bytes", b"some bytes"),
        ("long", 2**60),
        ("double", 0.1),
        ("boolean", True),
        ({"type": "fixed", "name": "F", "size": 9}, b"123456789"),
        ({"type": "enum", "name": "E", "symbols": ["a", "b"]}, "b"),
        ({"type": "map", "values": ["null", "float"]}, {"a": None, "b": 0.5}),
        (record(a=record(b="int"), c="Rb"), {"a": {"b": 1}, "c": {"b": 2}}),
    ],
)
def test_an_avro_record_may_end_anywhere_in_a_window(read, monkeypatch, kind, value):
    events = [{"n": n, "v": value} for n in range(20)]
    data = as_avro(events, record(n="int", v=kind))
    for size in range(25):
        monkeypatch.setattr(avro_records, "_WINDOW_BYTES", size)
        assert read("a.avro", data).events == events


def out_of_memory(*args, **options):
    raise pa.ArrowMemoryError("malloc failed")


@pytest.mark.parametrize(
    ("name", "owner", "step"),
    [
        ("a.avro", avro_codecs, "unpack"),
        ("a.avro", fastavro, "schemaless_reader"),
        ("a.avro", fastavro, "reader"),
        ("a.parquet", arrow, "_converted"),
        ("a.parquet", pq.ParquetFile, "iter_batches"),
        ("a.parquet", pq, "ParquetFile"),
    ],
)
def test_a_lack_of_memory_is_not_bad_data(read, monkeypatch, name, owner, step):
    data = (as_avro if name == "a.avro" else as_parquet)(make_events(3))
    monkeypatch.setattr(owner, step, out_of_memory)
    with pytest.raises(MemoryError):
        read(name, data)


def test_a_lack_of_memory_in_a_user_s_step_is_not_bad_data(read):
    with pytest.raises(MemoryError):
        _map_batch(read("a.jsonl", b"{}").batches[0], out_of_memory)
