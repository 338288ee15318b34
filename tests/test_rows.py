import logging
import subprocess
import sys

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from sklearn.neighbors import KNeighborsClassifier

import beam_csm
from beam_csm import InvalidEventError, OptionError, Selector, oracles, select_rows
from beam_csm.events.tables import adapters, named_columns
from beam_csm.search.greedy import greedy

RNG = np.random.default_rng(0)
EVENTS = [
    {
        "name": f"n{n}",
        "tags": [f"t{tag}" for tag in RNG.integers(0, 60, RNG.integers(0, 6))],
        "title": " ".join(f"w{word}" for word in RNG.integers(0, 90, 4)),
        "site": f"s{RNG.integers(5)}",
        "points": int(RNG.integers(100)),
        "vector": RNG.random(3).tolist(),
        "user": {"city": f"c{RNG.integers(9)}"},
        **{f"x_{place}": float(RNG.random()) for place in (10, 2, 1)},
    }
    for n in range(120)
]
KINDS = {
    "list": list,
    "pandas": lambda events: pd.DataFrame(events, index=[7] * len(events)),
    "pandas of Arrow": lambda events: pa.Table.from_pylist(events).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "pandas of arrays": lambda events: pa.Table.from_pylist(events).to_pandas(),
    "polars": pl.DataFrame,
    "Arrow": lambda events: pa.concat_tables(
        [(whole := pa.Table.from_pylist(events)).slice(0, 3), whole.slice(3)]
    ),
    "Arrow of views": lambda events: pl.DataFrame(events).to_arrow(
        compat_level=pl.CompatLevel.newest()
    ),
    "record batch": pa.RecordBatch.from_pylist,
}
ORACLES = {
    "lists": lambda: oracles.Coverage("tags", "site", "user.city", weights={"t3": 4}),
    "pattern of items": lambda: oracles.Coverage("*t*e"),
    "text": lambda: oracles.Text("title"),
    "vector": lambda: oracles.FacilityLocation("vector", reference=EVENTS[::3]),
    "pattern": lambda: oracles.LogDet("x_*", bandwidth=0.5),
    "amounts": lambda: oracles.FeatureBased("x_*", "vector"),
    "sum": lambda: oracles.Sum((1, oracles.Score("points")), (9, oracles.Coverage("tags"))),
    "function": lambda: lambda events: len({event["title"][:2] for event in events}),
}


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(named_columns, "_MOST_ROWS_IN_A_BATCH", 50)


def names(rows):
    return [row["name"] for row in (rows if isinstance(rows, list) else adapters.as_table(rows))]


@pytest.mark.parametrize("oracle", ORACLES)
def test_every_kind_of_table_gives_what_its_events_give(oracle):
    selector = Selector(4, ORACLES[oracle]())
    deltas, expected = selector.add_many(EVENTS), selector.ranking()
    plain = select_rows(EVENTS, 4, ORACLES[oracle]()).positions.tolist()
    for kind in KINDS.values():
        table = kind(EVENTS)
        assert Selector(4, ORACLES[oracle]()).add_many(table) == deltas
        assert select_rows(table, 4, ORACLES[oracle]()).positions.tolist() == plain
        ranking = select_rows(table, 4, ORACLES[oracle](), algorithm="auto")
        assert ranking.positions.tolist() == [int(member.id) - 1 for member in expected]
        assert ranking.gains.tolist() == [member.gain for member in expected]
        assert type(ranking.rows) is type(table)
        assert names(ranking.rows) == [f"n{position}" for position in ranking.positions]


@pytest.mark.parametrize(
    "oracle", ["pattern of items", "text", "vector", "pattern", "amounts", "sum"]
)
def test_no_row_is_built(oracle, monkeypatch):
    monkeypatch.setattr(named_columns, "rows_of", None)
    for kind in ("pandas", "polars", "Arrow"):
        assert len(select_rows(KINDS[kind](EVENTS), 3, ORACLES[oracle]()).positions) == 3


def test_with_no_options_the_rows_are_greedys():
    covered, expected = set(), []
    for _ in range(6):
        gains = [len(set(event["tags"]) - covered) for event in EVENTS]
        expected.append((gains.index(max(gains)), max(gains)))
        covered.update(EVENTS[expected[-1][0]]["tags"])
    ranking = select_rows(EVENTS, 6, oracles.Coverage("tags"))
    assert list(zip(ranking.positions, ranking.gains, strict=True)) == expected


def test_rows_that_outgrow_memory_are_thinned(monkeypatch):
    expected = select_rows(EVENTS, 3, oracles.Score("x_1")).positions.tolist()
    held = []

    def watched(start, candidates, size):
        held.append(len(candidates))
        return greedy(start, candidates, size)

    for name, value in {"_MOST_BYTES": 1, "_FEWEST_ROWS_AT_ONCE": 10, "greedy": watched}.items():
        monkeypatch.setattr(f"beam_csm.rows.choosing.{name}", value)
    assert select_rows(EVENTS, 3, oracles.Score("x_1")).positions.tolist() == expected
    assert max(held) == 20


def test_a_vector_of_another_length_is_rejected():
    rejected = []
    oracle = oracles.LogDet("*", bandwidth=1)
    ranking = select_rows([[0, 0], [1], [3, 3]], 3, oracle, on_rejected=rejected.append)
    assert (ranking.positions.tolist(), [row.line for row in rejected]) == ([0, 2], [2])


def test_200_digits_teach_more_than_a_random_sample():
    digits = load_digits(as_frame=True).frame
    train, test = train_test_split(digits, random_state=0)

    ranking = beam_csm.select_rows(train, 200, beam_csm.oracles.FacilityLocation("pixel_*"))

    def accuracy(rows):
        model = KNeighborsClassifier(1).fit(rows.filter(like="pixel"), rows.target)
        return model.score(test.filter(like="pixel"), test.target)

    assert ranking.rows.equals(train.iloc[ranking.positions])
    assert len(set(ranking.positions)) == 200
    assert (np.diff(ranking.gains) <= 1e-9).all()
    assert accuracy(ranking.rows) > max(
        accuracy(train.sample(200, random_state=n)) for n in range(5)
    )


COUNTS = RNG.integers(0, 4, (120, 12)) * (RNG.random((120, 12)) < 0.3)


@pytest.mark.parametrize("kind", [np.array, sparse.csr_matrix, sparse.coo_array, sparse.csc_array])
@pytest.mark.parametrize("oracle", [oracles.FacilityLocation, oracles.LogDet, oracles.FeatureBased])
def test_a_star_is_the_whole_row_of_a_matrix(kind, oracle):
    expected = select_rows(pd.DataFrame(COUNTS), 4, oracle("*"))
    ranking = select_rows(kind(COUNTS), 4, oracle("*"))
    assert ranking.positions.tolist() == expected.positions.tolist()
    assert type(ranking.rows) is type(kind(COUNTS))
    assert (sparse.csr_array(ranking.rows).toarray() == COUNTS[ranking.positions]).all()


def test_lists_of_numbers_and_images_are_rows_too():
    expected = select_rows(COUNTS, 4, oracles.LogDet("*")).positions.tolist()
    for table in (COUNTS.tolist(), iter(COUNTS), COUNTS.reshape(-1, 3, 4)):
        assert select_rows(table, 4, oracles.LogDet("*")).positions.tolist() == expected
    images = Selector(4, oracles.LogDet("1", bandwidth=1)).add_many(COUNTS.reshape(-1, 3, 4))
    assert images == Selector(4, oracles.LogDet("*", bandwidth=1)).add_many(COUNTS[:, 4:8])


@pytest.mark.parametrize("kind", [list, np.array, pd.Series, pl.Series, pa.array])
def test_one_column_alone(kind):
    rows = select_rows(kind(["rain", "rain and wind"]), 1, oracles.Text("*")).rows
    assert type(rows) is type(kind(["a"]))
    assert list(map(str, rows)) == ["rain and wind"]


def test_fields_and_weights_as_pandas_holds_them():
    frame = pd.DataFrame([["a", "b", "x"], ["c", "d", "x"]])
    oracle = oracles.Coverage(frame.columns[:2], weights=pd.Series({"d": 5}))
    assert select_rows(frame, 1, oracle).gains.tolist() == [6]


def test_the_items_of_a_matrix_are_its_columns(caplog):
    for table in (COUNTS != 0, sparse.csr_array(COUNTS)):
        ranking = select_rows(table, 2, oracles.Coverage("*"))
        assert ranking.gains.sum() == COUNTS[ranking.positions].any(axis=0).sum()
    with pytest.raises(OptionError, match="array != 0"):
        select_rows(COUNTS, 2, oracles.Coverage("*"))
    with caplog.at_level(logging.WARNING):
        select_rows(pd.DataFrame(COUNTS != 0), 2, oracles.Coverage("*"))
    assert "a 0 counts as an item" in caplog.text


def test_a_wide_sparse_matrix_stays_sparse():
    wide = sparse.coo_array(([1, 4, 9], ([0, 1, 1], [5, 5, 99_999])), (3, 100_000))
    assert select_rows(wide, 1, oracles.FeatureBased("*")).gains.tolist() == [5]
    with pytest.raises(OptionError, match="100,000 columns"):
        select_rows(wide, 1, oracles.LogDet("*", bandwidth=1))


@pytest.mark.parametrize("kind", ["pandas", "polars", "Arrow"])
def test_a_reference_may_be_a_table(kind):
    def value(reference):
        oracle = oracles.FacilityLocation("x_*", reference=reference)
        return Selector(3, oracle).add_many(EVENTS)[-1].value

    matrix = np.array([[event[f"x_{place}"] for place in (1, 2, 10)] for event in EVENTS[:20]])
    expected = value(EVENTS[:20])
    assert value(KINDS[kind](EVENTS[:20])) == value(matrix) == expected
    assert value(sparse.csr_array(matrix)) == expected


@pytest.mark.parametrize("kind", ["list", "pandas", "polars", "Arrow"])
@pytest.mark.parametrize("oracle", [oracles.FacilityLocation("x_*"), oracles.Score("x_2")])
def test_a_bad_row_keeps_its_position(kind, oracle):
    table = KINDS[kind]([e | {"x_2": None} if n in (0, 70) else e for n, e in enumerate(EVENTS)])
    with pytest.raises(InvalidEventError, match=r"position 0: .*'x_2'.* null") as raised:
        select_rows(table, 3, oracle)
    assert raised.value.index == 0
    rejected = []
    ranking = select_rows(table, 3, oracle, on_rejected=rejected.append)
    assert [row.line for row in rejected] == [1, 71]
    assert '"name":"n70"' in rejected[1].record
    assert names(ranking.rows) == [f"n{position}" for position in ranking.positions]


def test_a_column_called_id_means_nothing_unless_asked():
    table = pd.DataFrame({"id": [1, 1, 2], "points": [5, 9, 7]})
    assert select_rows(table, 3, oracles.Score("points")).positions.tolist() == [1, 2, 0]
    assert select_rows(table, 3, oracles.Score("points"), upsert=True).positions.tolist() == [1, 2]
    with pytest.raises(InvalidEventError, match=r"position 1: .*upsert"):
        select_rows(table, 3, oracles.Score("points"), id="id")


@pytest.mark.parametrize("kind", ["list", "pandas", "polars"])
def test_rows_live_by_their_times(kind):
    log = [
        ("a", 9, "put", 3, "x"),  # replaces the next, which is older
        ("a", 2, "put", 50, "x"),
        ("old", 1, "put", 99, "x"),
        ("b", 7, "put", 8, "x"),
        ("b", 8, "delete", None, "x"),
        ("c", 6, "put", 4, "y"),
        ("quiet", 2, "put", 70, "z"),
    ]
    table = KINDS[kind](
        [
            {"id": id, "day": f"2024-01-0{day}", "op": op, "points": points, "shelf": shelf}
            for id, day, op, points, shelf in log
        ]
    )
    rules = {"time": "day", "max_age": "5d", "upsert": True, "delete_when": "op=delete"}

    def chosen(k, **more):
        return select_rows(table, k, oracles.Score("points"), **rules, **more).positions.tolist()

    assert chosen(5) == chosen(1, key="shelf") == [5, 0]
    assert chosen(5, until="2024-01-12") == [0]


def test_k_rows_for_each_key():
    ranking = select_rows(pd.DataFrame(EVENTS), 2, oracles.FacilityLocation("x_*"), key="site")
    assert ranking.rows.site.value_counts().tolist() == [2] * 5
    assert (np.diff(ranking.gains) <= 0).all()


def test_the_sample_grows_with_k_and_says_when_it_cannot(monkeypatch):
    monkeypatch.setattr("beam_csm.engine.sampling.SAMPLE_SIZE", 4)
    oracle = oracles.FacilityLocation("*")
    points = np.random.default_rng(1).random((60, 2))
    assert len(select_rows(points, 6, oracle).positions) == 6
    monkeypatch.setattr("beam_csm.engine.sampling._MOST_PAIRS", 1)
    with pytest.warns(UserWarning, match="sample of 4 events"):
        select_rows(points, 6, oracle)


@pytest.mark.parametrize("table", [[], pd.DataFrame({"x": []}), np.zeros((0, 3))])
def test_an_empty_table(table):
    ranking = select_rows(table, 3, oracles.FacilityLocation("*"))
    assert len(ranking.positions) == len(ranking.gains) == len(ranking.rows) == 0


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("stories.csv", "read_events"),
        ({"tags": [["a"]]}, "not a dict"),
        (pl.LazyFrame({"tags": [["a"]]}), "collect"),
        (pd.DataFrame([[1, 2]], columns=["tags", "tags"]), "several columns named 'tags'"),
        (pd.DataFrame({"tag": ["a"]}), "did you mean 'tag'"),
    ],
)
def test_mistakes_are_named(table, message):
    with pytest.raises(ValueError, match=message):
        select_rows(table, 1, oracles.Coverage("tags"))


def test_neither_pandas_nor_polars_is_needed():
    program = """
import sys
sys.modules.update(pandas=None, polars=None)
from beam_csm import oracles, select_rows
assert select_rows([{"n": 1}, {"n": 2}], 1, oracles.Score("n")).rows == [{"n": 2}]
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_duckdb_relation_is_read_through_arrow_s_stream(plain):
    relation = duckdb.sql("from (values ('a', ['x']), ('b', ['x', 'y']), ('c', ['z'])) t(id, tags)")
    chosen = select_rows(relation, 2, oracles.Coverage("tags"))
    assert chosen.rows.to_pylist() == [{"id": "b", "tags": ["x", "y"]}, {"id": "c", "tags": ["z"]}]
    selector = Selector(2, oracles.Coverage("tags"))
    selector.add_many(relation)
    assert selector.snapshot().value == 3
    assert len(select_rows(relation.filter("false"), 2, oracles.Coverage("tags")).rows) == 0
