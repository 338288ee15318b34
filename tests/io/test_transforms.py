"""ReadEvents, MapEvents and WriteSelection in pipelines."""

import json
import os
import runpy
import sys
from pathlib import Path

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.test_stream import TestStream as Script
from apache_beam.transforms.window import TimestampedValue

from beam_csm import OptionError, SelectConsistently, Selector, oracles
from beam_csm.io import (
    MapEvents,
    ReadEvents,
    WriteSelection,
    files,
    outputs,
    read_deltas,
    read_events,
    read_rejected,
    read_snapshots,
)
from tests.io import golden_records as golden
from tests.io.samples import FORMATS, as_jsonl, make_events

ROOT = Path(__file__).parents[2]
OPTIONS = {"k": 4, "oracle": oracles.Coverage("tags"), "keep": "note", "keep_empty": True}


def expected_deltas(events):
    selector = Selector(**OPTIONS)
    return [selector.add(event) for event in events]


def select(folder, source):
    with beam.Pipeline(runner=FnApiRunner()) as pipeline:
        pipeline | source | SelectConsistently(**OPTIONS) | WriteSelection(folder / "out")
    return list(read_deltas(folder / "out"))


@pytest.mark.slow
def test_files_of_every_format_are_taken_in_order(tmp_path, small_splits):
    events = make_events(360)
    paths = [tmp_path / f"{9 - rank}.{format}" for rank, format in enumerate(FORMATS)]
    for rank, (path, save) in enumerate(zip(paths, FORMATS.values(), strict=True)):
        path.write_bytes(save(events[60 * rank : 60 * rank + 60]))
    assert select(tmp_path, ReadEvents(*paths)) == expected_deltas(events)


def test_a_users_step_keeps_order_places_and_rejections(tmp_path):
    def prepare(event):
        if event["size"] < 2:
            return None
        return {"tags": event["tags"][1:], "note": 1 / (event["size"] - 5.5)}

    events = make_events(20)
    (tmp_path / "in.jsonl").write_bytes(b"\n" + as_jsonl(events) + b"oops\n")
    deltas = select(tmp_path, ReadEvents(tmp_path / "in.jsonl") | MapEvents(prepare))

    survivors = [index for index in range(2, 20) if index != 5]
    assert deltas == expected_deltas([prepare(events[i]) | {"id": i + 1} for i in survivors])
    raised, unreadable = read_rejected(tmp_path / "out")
    assert (raised.line, json.loads(raised.record)) == (7, events[5])
    assert raised.reason.startswith("prepare raised ZeroDivisionError")
    assert (unreadable.line, unreadable.record) == (22, "oops")


def write(folder, deltas=(), snapshots=(), rejected=(), **options):
    kinds = {"deltas": deltas, "snapshots": snapshots, "rejected": rejected}
    with beam.Pipeline(runner=FnApiRunner()) as pipeline:
        result = {name: pipeline | name >> beam.Create(records) for name, records in kinds.items()}
        result | WriteSelection(folder, **options)


@pytest.mark.parametrize("format", outputs.FORMATS)
def test_shuffled_records_are_written_as_the_golden_files(tmp_path, format):
    write(tmp_path, golden.DELTAS[::-1], golden.SNAPSHOTS[::-1], golden.REJECTED, format=format)
    assert sorted(os.listdir(tmp_path)) == [
        f"{p}.{format}" for p in sorted(outputs.PREFIXES.values())
    ]
    assert list(read_deltas(tmp_path)) == golden.DELTAS
    if format == "jsonl":
        for path in tmp_path.iterdir():
            assert path.read_bytes() == (golden.FOLDER / format / path.name).read_bytes()


def test_each_key_is_in_one_shard_in_order(tmp_path):
    places = [(f"key{key}", seq) for seq in (10, 9, 1) for key in range(12)]
    write(tmp_path, [golden.DELTAS[0]._replace(key=k, seq=seq) for k, seq in places], shards=3)
    shards = [
        [(record["key"], record["seq"]) for record in read_events(path)]
        for path in sorted(tmp_path.glob("deltas-*-of-00003.jsonl"))
    ]
    assert [shard == sorted(shard) != [] for shard in shards] == [True] * 3
    assert sum(len({key for key, _ in shard}) for shard in shards) == 12
    assert len(list(read_deltas(tmp_path))) == len(places)
    assert (tmp_path / "rejected-00002-of-00003.jsonl").read_bytes() == b""


@pytest.mark.parametrize("format", outputs.FORMATS)
def test_an_unbounded_result_is_written_as_it_comes(tmp_path, format):
    events, script = make_events(6), Script()
    for second, event in enumerate(events):
        script.add_elements([TimestampedValue(event, second)]).advance_watermark_to(second + 1)
    script.add_elements([TimestampedValue({"id": "no tags"}, 9)]).advance_watermark_to_infinity()
    options = PipelineOptions([], streaming=True)
    with beam.Pipeline(BundleBasedDirectRunner(), options) as pipeline:
        pipeline | script | SelectConsistently(**OPTIONS) | WriteSelection(tmp_path, format=format)

    deltas = sorted(read_deltas(tmp_path), key=lambda delta: delta.seq)
    assert [delta._replace(event_time=None) for delta in deltas] == expected_deltas(events)
    assert len(list(tmp_path.glob(f"deltas-*.{format}"))) > 1
    assert [snapshot.seq for snapshot in read_snapshots(tmp_path)] == [6]
    assert ["missing field 'tags'" in r.reason for r in read_rejected(tmp_path)] == [True]
    assert all(map(outputs.is_output, os.listdir(tmp_path)))


def test_a_failed_write_leaves_the_old_file_and_no_draft(tmp_path):
    (path := tmp_path / "deltas.jsonl").write_text("old")
    with pytest.raises(TypeError), files.create(str(path)) as file:
        file.writelines([b"new", None])
    assert (os.listdir(tmp_path), path.read_text()) == (["deltas.jsonl"], "old")


def test_the_writer_wants_the_whole_result(tmp_path):
    deltas = beam.Pipeline(runner=FnApiRunner()) | beam.Create(golden.DELTAS)
    with pytest.raises(OptionError, match="whole result"):
        deltas | WriteSelection(tmp_path)


def test_the_example_job_agrees_on_both_copies_of_the_sample(tmp_path, monkeypatch, capsys):
    for format in ("jsonl", "avro"):
        source = ROOT / "sample_data" / f"earthquakes.{format}"
        monkeypatch.setattr(sys, "argv", ["", f"--input={source}", f"--output={tmp_path / format}"])
        runpy.run_path(str(ROOT / "pipelines" / "earthquakes.py"), run_name="__main__")
        assert len(capsys.readouterr().out.splitlines()) == 20
    from_json, from_avro = (list(read_deltas(tmp_path / format)) for format in ("jsonl", "avro"))
    assert [d[:-1] for d in from_json] == [d[:-1] for d in from_avro]
    assert [d.kept for d in from_json] == [d.kept for d in from_avro]
