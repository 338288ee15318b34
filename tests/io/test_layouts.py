"""Files as other programs lay them out."""

import csv
import io
import json

import pandas as pd
import pytest

from beam_csm.io import ReadError, inputs, read_events
from beam_csm.io.formats import detect
from beam_csm.io.formats.delimited import reader as delimited
from tests.io.samples import FORMATS, Reading, as_jsonl, as_parquet, make_events

EVENTS = make_events(5)


def save(path, data=b""):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("pattern", ["t", "t/*/*/part*"])
def test_hive_partitions_are_fields(tmp_path, format, pattern):
    for folder in ("_year=2024/site=a%2Fb", "_year=007/site=__HIVE_DEFAULT_PARTITION__"):
        save(tmp_path / "t" / folder / f"part.{format}", FORMATS[format](EVENTS[:1]))
    assert list(read_events(tmp_path / pattern)) == [
        EVENTS[0] | {"_year": "007", "site": None},
        EVENTS[0] | {"_year": 2024, "site": "a/b"},
    ]


def test_a_file_s_own_column_wins_over_its_folder(tmp_path):
    save(tmp_path / "id=x" / "size=1.jsonl", as_jsonl(EVENTS))
    assert list(read_events(tmp_path)) == EVENTS


@pytest.mark.parametrize(
    ("mark", "kind"),
    [
        ("_delta_log/00000000000000000000.json", "Delta Lake"),
        ("_delta_log/00000000000000000010.checkpoint.parquet", "Delta Lake"),
        ("metadata/00001-9c12d441.metadata.json", "Iceberg"),
        ("metadata/v3.gz.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
    ],
)
@pytest.mark.parametrize("pattern", ["", "t", "t/data/a=1", "**/p*.parquet", "link.parquet"])
def test_a_table_that_can_hold_deleted_files_is_refused(tmp_path, mark, kind, pattern):
    save(tmp_path / "t/data/a=1/part.parquet", as_parquet(EVENTS))
    save(tmp_path / "t" / mark, b"{}")
    if pattern == "link.parquet":
        (tmp_path / pattern).symlink_to(tmp_path / "t/data/a=1/part.parquet")
    with pytest.raises(ReadError, match=f"/t is an? {kind} table"):
        read_events(tmp_path / pattern)


def test_a_folder_called_metadata_makes_no_table(tmp_path):
    save(tmp_path / "metadata/model.metadata.json", b"{}")
    save(tmp_path / "data/part.parquet", as_parquet(EVENTS))
    assert list(read_events(tmp_path / "data")) == EVENTS


@pytest.mark.parametrize("gap", ["", " "])
@pytest.mark.parametrize("name", ["stream-1", "a.json", "a.jsonl"])
def test_objects_with_no_line_ends(read, gap, name):
    events = [*EVENTS, {"id": '}{"id', "tags": ["}{"]}, *EVENTS]
    reading = read(name, gap.join(map(json.dumps, events)).encode())
    assert (reading.events, reading.positions) == (events, list(range(1, 12)))


def test_objects_with_no_line_ends_beyond_the_limit_of_a_line(read):
    events = [{"n": n, "text": "x" * 10**6} for n in range(detect.MAX_RECORD_BYTES // 10**6 + 2)]
    assert read("stream", "".join(map(json.dumps, events)).encode()).events == events


def test_a_bad_object_among_others_on_its_line_costs_only_itself(read):
    reading = read("a.jsonl", b'{"a":1}{"a":tru}{"a":3}{"a":')
    assert (reading.events, reading.positions) == ([{"a": 1}, {"a": 3}], [1, 3])
    assert [r.record for r in reading.rejected] == ['{"a":tru}', '{"a":']


def test_splits_count_each_object_of_a_line(read, small_splits, tmp_path):
    events = make_events(200)
    parts = (as_jsonl(events[start : start + 5]).strip() for start in range(0, 200, 5))
    reading = read("a.jsonl", b"".join(parts))
    assert (reading.events, reading.positions) == (events, list(range(1, 201)))
    assert len(list(inputs.split_source(*inputs.list_sources([tmp_path / "a.jsonl"])))) > 5


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize(
    "whole", [{"Records": EVENTS}, {"type": "FeatureCollection", "features": EVENTS, "bbox": [0]}]
)
def test_an_object_that_only_wraps_the_events(read, whole, indent):
    reading = read("a.json", json.dumps(whole, indent=indent).encode())
    assert (reading.events, reading.positions) == (EVENTS, [1, 2, 3, 4, 5])


def test_a_bad_byte_in_a_wrapped_event_costs_only_that_event(read):
    reading = read("a.json", b'{"Records": [{"a": "x"}, {"a": "\xe9"}, {"a": "z"}]}')
    assert (reading.events, reading.positions) == ([{"a": "x"}, {"a": "z"}], [1, 3])
    assert "--encoding" in reading.rejected[0].reason


@pytest.mark.parametrize("orient", ["columns", "index", "split", "table", "records"])
def test_json_as_pandas_writes_it(read, orient):
    options = {"index": False} if orient == "table" else {}
    data = pd.DataFrame(EVENTS).to_json(orient=orient, **options)
    assert read("a.json", data.encode()).events == EVENTS


def test_what_may_be_an_event_stays_one_and_the_option_is_named(read, caplog):
    whole = {"took": 3, "note": "}]", "hits": {"total": [5], "hits": EVENTS}, "last": None}
    assert read("a.json", json.dumps(whole).encode()).events == [whole]
    assert "--records hits.hits" in caplog.text
    twice = f"{json.dumps(whole)}\n{json.dumps(whole, indent=1)}".encode()
    reading = read("a.json", twice, records="hits.hits")
    assert (reading.events, reading.rejected) == (EVENTS * 2, [])

    read("b.json", pd.DataFrame(EVENTS).set_index("id").to_json().encode())
    assert 'orient="records"' in caplog.text


@pytest.mark.parametrize(("name", "count"), [("a.jsonl", 1), ("a.json", 2)])
def test_a_record_of_json_lines_is_never_unwrapped(read, name, count):
    assert read(name, as_jsonl([{"rows": EVENTS}] * count)).events == [{"rows": EVENTS}] * count


def test_records_that_are_not_where_they_were_said_to_be(read):
    reading = read("a.json", b'{"data": [{"a": 1}]}\n{"error": 5}\n{"data": [{"a"', records="data")
    assert reading.events == [{"a": 1}]
    assert reading.rejected[0].reason == "the object has no list at 'data'; it has: error"
    assert "cut short" in reading.rejected[-1].reason
    with pytest.raises(ReadError, match="applies to JSON"):
        read("a.csv", b"a\n1\n", records="data")


TEXTS = ['she said "hi" twice', 'size 5", blue', '5"', 'a\n"b"\nc', 'C:\\new, "x"\\', "\\N"]


def as_spark_writes(text):
    if not set(text) & set('",\n'):
        return text
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


@pytest.mark.parametrize("plain_rows", [0, 50])
def test_quotes_escaped_by_backslashes(read, monkeypatch, plain_rows):
    monkeypatch.setattr(delimited, "_HEAD_CHARACTERS", 200)
    texts = ["plain"] * plain_rows + TEXTS
    data = "text,n\n" + "".join(f"{as_spark_writes(text)},1\n" for text in texts)
    reading = read("a.csv", data.encode())
    assert ([event["text"] for event in reading.events], reading.rejected) == (texts, [])


def test_json_in_every_row_of_spark_s_csv(read):
    rows = (f"{event['id']},{as_spark_writes(json.dumps(event['tags']))}\n" for event in EVENTS)
    events = read("a.csv", f"id,tags\n{''.join(rows)}".encode()).events
    assert events == [{"id": event["id"], "tags": event["tags"]} for event in EVENTS]


@pytest.mark.parametrize("texts", [TEXTS, ["C:\\a,b\\"], ['say \\"hi\\"'], ["a,\\", "b,\\"]])
def test_a_backslash_before_a_quote_in_standard_csv_stays(tmp_path, texts):
    data = io.StringIO()
    csv.writer(data).writerows([("text", "n"), *((text, 1) for text in texts)])
    save(tmp_path / "a.csv", data.getvalue().encode())
    assert [event["text"] for event in Reading(tmp_path / "a.csv").events] == texts
