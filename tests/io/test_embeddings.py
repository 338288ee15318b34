"""Files give long vectors as matrices, which must mean what the same rows as lists mean."""

import pickle
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
from apache_beam.testing.util import assert_that, equal_to

from beam_csm import SelectConsistently, Selector, io, oracles
from beam_csm.events.arrivals import Labels
from beam_csm.events.batch import EventBatch
from beam_csm.events.intake import extract
from beam_csm.events.tables.base import Table
from beam_csm.transforms.shards import spilling
from beam_csm.transforms.shuffle.parcels import FORMAT, Parcel, Sealed, named
from benchmarks.embeddings import clustered
from tests.io.samples import Reading
from tests.oracles.embeddings import EVENTS, facility, vectors
from tests.transforms.harness import pipeline

VECTORS = vectors(12) ** 2
ROWS = [{"n": n, "v": v, "about": {"tags": ["a", str(n)]}} for n, v in enumerate(VECTORS.tolist())]


def arrow_table(rows):
    table = pa.Table.from_pylist(rows)
    return table.set_column(1, "v", table["v"].cast(pa.list_(pa.float32())))


WRITERS = {
    "parquet": lambda path: pq.write_table(arrow_table(ROWS), path),
    "arrow": lambda path: pyarrow.feather.write_feather(arrow_table(ROWS), path),
    "npy": lambda path: np.save(path, VECTORS),
}


def meaning(events, oracle, field):
    features, problems = extract(oracle.features, events)
    arrivals = Labels(None, None, field).attach(EventBatch(events), features, problems)
    return arrivals.ids, arrivals.kept, problems, [[c.tolist() for c in each] for each in features]


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_table_means_what_its_rows_mean(tmp_path, suffix):
    WRITERS[suffix](path := tmp_path / f"a.{suffix}")
    table = pickle.loads(pickle.dumps(Reading(path).batches[0].events))
    rows = VECTORS.tolist() if suffix == "npy" else ROWS
    assert isinstance(table, Table)
    assert list(io.read_events(path)) == rows
    for field in ("*", "v", "v*", "v.3", "3", "n", "about.tags", "missing"):
        for oracle in (
            oracles.LogDet(field, bandwidth=1),
            oracles.LogDet(field, metric="cosine"),
            oracles.FeatureBased(field),
            oracles.Coverage(field),
        ):
            assert meaning(table, oracle, field) == meaning(rows, oracle, field), (field, oracle)
    oracle = oracles.LogDet("*" if suffix == "npy" else "v", bandwidth=1)
    assert oracle.features(table, {})[0].values.dtype == np.float32


def test_folders_give_their_fields_to_a_table(tmp_path):
    (folder := tmp_path / "n=7" / "day=mon").mkdir(parents=True)
    WRITERS["parquet"](folder / "a.parquet")
    assert list(io.read_events(tmp_path)) == [row | {"day": "mon"} for row in ROWS]


def test_a_pipeline_gives_a_selectors_deltas_though_one_row_group_has_a_null(tmp_path):
    rows = [{"id": event["id"], "v": event["v"].tolist()} for event in EVENTS]
    rows[100]["v"] = None
    pq.write_table(arrow_table(rows), tmp_path / "a.parquet", row_group_size=70)
    oracle = facility(metric="cosine")
    deltas = Selector(5, oracle).add_many(rows, on_rejected=lambda _: None)
    with pipeline() as root:
        result = root | io.ReadEvents(tmp_path / "a.parquet") | SelectConsistently(5, oracle)
        assert_that(result.deltas, equal_to(deltas))


@pytest.mark.parametrize("is_stored", [False, True])
@pytest.mark.parametrize("is_noise", [False, True])
def test_only_what_can_shrink_is_compressed(is_stored, is_noise):
    matrix = np.random.default_rng(0).standard_normal((9, 384), np.float32)
    matrix *= is_noise | (matrix > 1)
    features = oracles.LogDet("*", bandwidth=1).features(list(matrix), {})
    arrivals = Labels(None, None, None).attach(EventBatch([{}] * 9), features, {})
    data = Parcel(arrivals, np.zeros((4, 9), np.int64), named(9, [None])).seal(is_stored)
    with FORMAT.opened(data) as (*_, is_compressed, _):
        assert is_compressed != is_noise
    assert len(data) < 1.1 * matrix.nbytes
    assert np.array_equal(Sealed.of(data).open().arrivals.features[0].values, matrix.ravel())


@pytest.mark.parametrize("has_room", [True, False])
def test_in_process_embeddings_wait_on_disk_if_they_can(tmp_path, monkeypatch, has_room):
    np.save(tmp_path / "a.npy", matrix := clustered(500))
    if has_room:
        (tmp_path / "temp").mkdir()
    else:
        (tmp_path / "temp").touch()
    temp, opened, open_spilled = str(tmp_path / "temp"), [], spilling.Spilled.open
    monkeypatch.setattr(spilling, "tempfile", SimpleNamespace(gettempdir=lambda: temp))
    monkeypatch.setattr(spilling.Spilled, "open", lambda p: opened.append(p) or open_spilled(p))
    oracle = oracles.FacilityLocation("*", metric="cosine", reference=matrix[:50])
    with pipeline() as root:
        result = root | io.ReadEvents(tmp_path / "a.npy") | SelectConsistently(5, oracle)
        assert_that(result.deltas, equal_to(Selector(5, oracle).add_many(matrix)))
    assert bool(opened) == has_room
    assert not list(tmp_path.glob("temp/*"))


def test_a_stored_parcel_of_float32_opens_in_every_later_release():
    data = (Path(__file__).parents[1] / "golden/parcel-float32.bin").read_bytes()
    (column,) = Sealed.of(data).open().arrivals.features
    assert [column.row(row).tolist() for row in range(column.size)] == vectors(3).tolist()
