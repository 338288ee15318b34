"""Arrow files and streams, saved data sets, and numpy's files."""

import gzip
import io
import json

import numpy as np
import pyarrow as pa
import pytest

from beam_csm.io import ReadError, read_events
from tests.io.samples import make_events

EVENTS = make_events(30)
MATRIX = np.arange(120, dtype=">f4").reshape(30, 4)


def as_arrow(events, new=pa.ipc.new_stream, **options):
    table, sink = pa.Table.from_pylist(events), io.BytesIO()
    with new(sink, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        writer.write_table(table, max_chunksize=10)
    return sink.getvalue()


def as_npy(array):
    np.save(sink := io.BytesIO(), array)
    return sink.getvalue()


@pytest.mark.parametrize(
    "data",
    [
        as_arrow(EVENTS),
        gzip.compress(as_arrow(EVENTS), mtime=0),
        as_arrow(EVENTS, pa.ipc.new_file, compression="zstd"),
    ],
    ids=["stream", "gzip", "file"],
)
def test_arrow_is_known_by_its_content(read, small_splits, data):
    reading = read("rows", data)
    assert (reading.events, reading.positions) == (EVENTS, list(range(1, 31)))


def test_a_stream_that_is_cut_short_keeps_its_whole_batches(read):
    reading = read("a.arrow", as_arrow(EVENTS)[:-40])
    assert reading.events == EVENTS[:20]
    assert ["rows from 21 on" in record.reason for record in reading.rejected] == [True]
    with pytest.raises(ReadError, match="Arrow schema cannot be read"):
        read("b.arrow", as_arrow(EVENTS, pa.ipc.new_file)[:-40])


def test_wrong_offsets_cost_only_their_column(tmp_path):
    data = as_arrow([{"n": 1, "text": "abcde"}, {"n": 2, "text": "fg"}])
    good, bad = (np.array([0, middle, 7], "<i4").tobytes() for middle in (5, 2**30))
    (path := tmp_path / "a.arrow").write_bytes(data.replace(good, bad))
    assert list(read_events(path, columns="n")) == [{"n": 1}, {"n": 2}]
    with pytest.raises(ReadError, match="'text': its Arrow batch is damaged"):
        list(read_events(path))


def test_a_saved_data_set_is_the_files_that_its_state_lists(tmp_path, caplog):
    (tmp_path / "dataset_dict.json").write_text('{"splits": ["test", "train"]}')
    for name, events in (("test", EVENTS[:5]), ("train", EVENTS[5:])):
        (split := tmp_path / name).mkdir()
        (split / "state.json").write_text(json.dumps({"_data_files": [{"filename": "d.arrow"}]}))
        (split / "dataset_info.json").write_text('{"features": {}}')
        for file in ("d.arrow", "cache-1f.arrow"):
            (split / file).write_bytes(as_arrow(events))
    assert list(read_events(split)) == list(read_events(split / "*")) == EVENTS[5:]
    assert caplog.messages == []
    assert list(read_events(tmp_path)) == EVENTS
    assert "reading the splits" in caplog.text
    (split / "d.arrow").unlink()
    with pytest.raises(ReadError, match="which is not there"):
        read_events(split)


@pytest.mark.parametrize(
    ("array", "events"),
    [
        (MATRIX, MATRIX.tolist()),
        (np.asfortranarray(MATRIX), MATRIX.tolist()),
        (MATRIX.reshape(30, 2, 2), MATRIX.tolist()),
        (np.array(["a", "bc"]), ["a", "bc"]),
        (np.array([("a", [1, 2])], [("id", "U1"), ("xy", "f8", 2)]), [{"id": "a", "xy": [1, 2]}]),
    ],
)
def test_each_row_of_an_array_is_an_event(read, small_splits, array, events):
    reading = read("rows", as_npy(array))
    assert (reading.events, reading.rejected) == (events, [])
    assert reading.positions == list(range(1, len(events) + 1))


def test_an_array_that_is_cut_short_keeps_its_whole_rows(read):
    reading = read("a.npy", as_npy(MATRIX)[:-20])
    assert reading.events == MATRIX[:28].tolist()
    assert ["29 to 30 are missing" in record.reason for record in reading.rejected] == [True]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (as_npy(np.array([{"a": 1}])), "pickled"),
        (as_npy(np.float64(1)), "shape"),
        (as_npy(MATRIX)[:30], "header cannot be read"),
    ],
    ids=["objects", "scalar", "torn"],
)
def test_an_array_that_cannot_be_read_is_refused(read, data, message):
    with pytest.raises(ReadError, match=message):
        read("a.npy", data)
