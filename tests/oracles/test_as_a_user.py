"""Odd vectors, places and far events, through each way in: Selector, the transform, the command."""

import array
import json
import logging
import subprocess
import sys

import numpy as np
import pytest

from beam_csm import OptionError, Selector, oracles
from tests.transforms import harness

GOOD = [
    {"id": f"e{n:02}", "x": x}
    for n, x in enumerate(np.random.default_rng(0).random((30, 3)).tolist())
]
ODD = [[0.5], [0.1, 0.2, 0.3, 0.4, 0.5]]
FREE_LENGTH = {
    "log-det": oracles.LogDet("x", bandwidth=0.3),
    "cosine": oracles.LogDet("x", metric="cosine"),
    "feature-based": oracles.FeatureBased("x"),
    "sum": oracles.Sum((1, oracles.FeatureBased("x")), (1, oracles.LogDet("x", bandwidth=0.3))),
}


def by_selector(events, k, oracle):
    selector, rejected = Selector(k, oracle), []
    selector.add_many(events, rejected.append)
    return selector.snapshot(), rejected


def by_transform(events, k, oracle):
    outputs = harness.run(events, k, oracle)
    return outputs.snapshots[-1], outputs.rejected


each_way = pytest.mark.parametrize("select", [by_selector, by_transform])


@each_way
@pytest.mark.parametrize(("name", "odd"), list(zip(FREE_LENGTH, ODD * 2, strict=True)))
def test_a_first_vector_of_the_wrong_length_is_rejected_alone(select, name, odd):
    snapshot, rejected = select([{"id": "a", "x": odd}, *GOOD], 4, FREE_LENGTH[name])
    assert [record.reason for record in rejected] == [
        f"the vector has {len(odd)} numbers, but 3 are expected"
    ]
    assert snapshot.members == by_selector(GOOD, 4, FREE_LENGTH[name])[0].members


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"max_candidates": 3}, {"upsert": True}])
@pytest.mark.parametrize("odd", ODD)
@pytest.mark.parametrize("name", FREE_LENGTH)
def test_an_odd_first_vector_that_comes_alone_is_outvoted(caplog, name, odd, options):
    oracle, rejected = FREE_LENGTH[name], []
    selector = Selector(4, oracle, **options)
    for event in [{"id": "a", "x": odd}, *GOOD[:10]]:
        selector.add_many([event], rejected.append)
    assert [json.loads(record.record)["id"] for record in rejected] == ["e00"]
    assert f"began with a vector of {len(odd)} numbers, but most have 3" in caplog.text

    restored = Selector.from_bytes(selector.to_bytes(), 4, oracle, **options)
    later = [*GOOD[10:], {"id": "b", "x": odd}]
    assert restored.add_many(later, rejected.append) == selector.add_many(later, lambda _: None)
    assert len(rejected) == 2
    padded = {
        event["id"]: {"x": [*event["x"], 0, 0, 0, 0][:5]}
        for event in [{"id": "a", "x": odd}, *GOOD]
    }
    snapshot = restored.snapshot()
    members = [padded[member] for member in snapshot.members]
    assert snapshot.value == pytest.approx(by_selector(members, 4, oracle)[0].value)


def series(numbers):
    return pytest.importorskip("pandas").Series(numbers)


@each_way
@pytest.mark.parametrize("container", [lambda numbers: array.array("d", numbers), series])
def test_one_null_among_other_containers_is_rejected_alone(select, container):
    events = [{**event, "x": container(event["x"])} for event in GOOD]
    events.insert(7, {"id": "null", "x": None})
    snapshot, rejected = select(events, 4, FREE_LENGTH["sum"])
    assert ["is null" in record.reason for record in rejected] == [True]
    assert snapshot.members == by_selector(GOOD, 4, FREE_LENGTH["sum"])[0].members


@each_way
def test_the_heaviest_nested_sum_stays_finite(select):
    inner = oracles.Sum((1e20, oracles.Score("x")))
    with pytest.raises(OptionError, match="could overflow"):
        oracles.Sum((1e200, oracles.Sum((1e200, oracles.Score("x")))))
    snapshot, rejected = select([{"x": 1e150}, {"x": 1e300}] * 2, 3, oracles.Sum((1e19, inner)))
    assert snapshot.value == snapshot.upper_bound == pytest.approx(2e189)
    assert len(rejected) == 2


@each_way
def test_places_on_both_sides_of_the_date_line_are_neighbours(select):
    places = {"east": (179.9, -17), "west": (-179.9, -17), "perth": (115.9, -32)}
    events = [{"id": name, "lon": lon, "lat": lat} for name, (lon, lat) in places.items()]
    oracle = oracles.FacilityLocation(
        "lat", "lon", metric="haversine", bandwidth=100, reference=events
    )
    snapshot, _ = select(events, 2, oracle)
    assert "perth" in snapshot.members
    assert snapshot.value == pytest.approx(2 + np.exp(-(21.27**2) / (2 * 100**2)), abs=1e-4)


FAR = [{"id": f"e{n}", "x": [n % 2 * 50, 0]} for n in range(200)]
WARNING = "far from every reference point in x"


@each_way
def test_events_far_from_the_reference_are_warned_of(caplog, select):
    with caplog.at_level(logging.WARNING, "beam_csm"):
        select(FAR, 2, oracles.FacilityLocation("x", reference=[[0, 0], [1, 0]], bandwidth=1))
    assert caplog.text.count(WARNING) == 1


def test_the_command_shows_that_warning(tmp_path):
    for name, events in (("in", FAR), ("reference", FAR[:1])):
        (tmp_path / f"{name}.jsonl").write_text("\n".join(map(json.dumps, events)))
    line = "select in.jsonl -k 2 --oracle facility-location --field x --bandwidth 1 --output out"
    command = [sys.executable, "-m", "beam_csm", *line.split(), "--reference", "reference.jsonl"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stderr.count(WARNING) == 1
