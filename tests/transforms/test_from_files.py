"""From files to deltas, as a user's `TestPipeline` test would check it."""

import json

import fastavro
import pytest
from apache_beam.testing.util import assert_that, equal_to, is_empty

from beam_csm import SelectConsistently, io
from tests.transforms.harness import TAGS, expected, pipeline, random_events, shuffled

SCHEMA = {
    "type": "record",
    "name": "Story",
    "fields": [
        {"name": "id", "type": "long"},
        {"name": "t", "type": "long"},
        {"name": "section", "type": "string"},
        {"name": "tags", "type": {"type": "array", "items": "long"}},
    ],
}


def write_json(path, events):
    path.write_text("".join(json.dumps(event) + "\n" for event in events))


def write_avro(path, events):
    with path.open("wb") as file:
        fastavro.writer(file, SCHEMA, events)


@pytest.mark.slow
@pytest.mark.parametrize(("suffix", "write"), [("jsonl", write_json), ("avro", write_avro)])
@pytest.mark.parametrize("textbook", [False, True])
def test_shuffled_files_with_several_keys_give_a_selectors_deltas(
    tmp_path, suffix, write, textbook
):
    events = shuffled(random_events(240))
    write(tmp_path / f"a.{suffix}", events[:100])
    write(tmp_path / f"b.{suffix}", events[100:])
    options = {"key": "section", "time": "t", "keep_empty": True, "textbook": textbook}
    options |= {"algorithm": "check-point", "max_changes": 3}
    deltas, snapshots = expected(sorted(events, key=lambda event: event["t"]), 12, **options)
    assert len(deltas) == len(events)
    with pipeline() as root:
        files = root | io.ReadEvents(str(tmp_path / f"*.{suffix}"))
        result = files | SelectConsistently(12, TAGS, **options)
        assert_that(result.deltas, equal_to(deltas), label="deltas")
        assert_that(result.snapshots, equal_to(snapshots), label="snapshots")
        assert_that(result.rejected, is_empty(), label="rejected")
