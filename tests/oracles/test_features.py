"""How each oracle reads events, and what it refuses."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import apache_beam as beam
import numpy as np
import pytest

from beam_csm import InvalidEventError, OptionError, Selector, oracles
from beam_csm.limits import MAX_VECTOR_LENGTH
from tests.support import loaded

FACILITY = oracles.FacilityLocation("x", reference=[[0, 0], [1, 1]], bandwidth=1)
LOG_DET = oracles.LogDet("x", bandwidth=1)


def worth(oracle, *values):
    return loaded(oracle, [{"x": value} for value in values]).value(range(len(values)))


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (["a", ["a", "b"], ("b", "b"), {"c"}], 3),
        ([[7], [7.0], ["7"], np.array([7])], 1),
        ([None, [], [None, "a"]], 1),
        ([["caf\u00e9"], ["cafe\u0301"]], 1),
        ([["a\0b"], ["a", "b", ""]], 4),
        ([list(range(500)) * 2], 500),
    ],
)
def test_coverage_counts_distinct_items(values, expected):
    assert worth(oracles.Coverage("x"), *values) == expected


def test_items_of_different_fields_differ_and_share_weights():
    oracle = oracles.Coverage("from", "to", weights={"LAS": 5})
    assert loaded(oracle, [{"from": "LAS", "to": ["LAS", "PHL"]}]).value([0]) == 11


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["Straße, STRASSE!", "strasse"], 1),
        (["ΟΔΟΣ οδος", "Привет, привет"], 2),
        (["नमस्ते दुनिया"], 2),
        (["東京タワー", "東京"], 4),
        (["é e\u0301 ok", "OK"], 2),
        (["", None, "… !"], 0),
    ],
)
def test_text_covers_folded_words_in_any_script(texts, expected):
    assert worth(oracles.Text("x"), *texts) == expected


def test_text_pools_its_fields_and_folds_its_weights():
    oracle = oracles.Text("title", "body", weights={"The": 0})
    assert loaded(oracle, [{"title": "the cat", "body": "THE cat sat"}]).value([0]) == 2


class Place(NamedTuple):
    items: list


@dataclass
class Visit:
    place: object


@pytest.mark.parametrize("field", ["place.items", lambda event: event.place.items])
@pytest.mark.parametrize("event", [Visit(Place([1, 2])), beam.Row(place=beam.Row(items=[1, 2]))])
def test_fields_are_paths_or_functions_over_any_kind_of_record(field, event):
    assert Selector(1, oracles.Coverage(field)).add(event).value == 2
    assert Selector(1, lambda events: len(events[0].place.items)).add(event).value == 2


def test_a_vector_is_one_list_or_several_numbers_even_as_text():
    split = oracles.FacilityLocation("a", "b", reference=[{"a": 0, "b": 0}, {"a": 1, "b": 1}])
    joined = oracles.FacilityLocation("x", reference=[[0, 0], [1, 1]])
    assert loaded(split, [{"a": "0.5", "b": 2}]).value([0]) == worth(joined, [0.5, 2]) > 0


def test_log_det_is_stable_on_repeated_points():
    oracle = oracles.LogDet("x", bandwidth=1, scale=1e9)
    assert worth(oracle, *[[0.3, 0.7]] * 200) == pytest.approx(math.log1p(200e9), rel=1e-4)


@pytest.mark.parametrize("kind", [oracles.FacilityLocation, oracles.LogDet])
def test_a_derived_bandwidth_follows_the_scale_of_the_data(kind):
    points = np.random.default_rng(0).random((700, 2))
    small, large = (kind("x", reference=points * s).derived(None)["bandwidth"] for s in (1, 1000))
    assert 0.1 < small < 0.6
    assert large == pytest.approx(1000 * small)
    assert kind("x", reference=[[1, 1], [1, 1]]).derived(None) == {"bandwidth": 1}
    assert kind("x", reference=points, bandwidth=2).derived(None) == {}


@pytest.mark.parametrize(
    ("oracle", "good", "bad", "reason"),
    [
        (oracles.Coverage("x"), ["a"], [math.nan], "'x' is NaN"),
        (oracles.Coverage("x"), ["a"], [{"a": "nested"}], "not text or a number"),
        (oracles.Coverage("x"), ["a"], ["\ud800"], "not valid Unicode"),
        (oracles.Text("x"), "a", {"b": 1}, "not text"),
        (oracles.Score("x"), 1, -2, "'x' is negative"),
        (oracles.Score("x"), 1, None, "'x' is null"),
        (oracles.Score("x"), 1, "1,5", "'1,5', not a number"),
        (oracles.Score("x"), 1, 10**400, "beyond the limit"),
        (oracles.FeatureBased("x"), [1, 2], [1, -2], "negative"),
        (oracles.FeatureBased("x"), [1, 2], [1], "has 1 numbers, but 2"),
        (oracles.FeatureBased("x"), {"a": 1}, {"b": math.inf}, "at 'b' is inf"),
        (FACILITY, [0, 0], [1, 2, 3], "has 3 numbers, but 2"),
        (FACILITY, [0, 0], [1, math.nan], "at index 1 is NaN"),
        (LOG_DET, [0, 0], [1], "has 1 numbers, but 2"),
        (LOG_DET, [0, 0], [], "has 0 numbers"),
        (LOG_DET, [0, 0], [0] * (MAX_VECTOR_LENGTH + 1), "a vector has 1 to 65,536"),
        (oracles.LogDet("x", metric="cosine"), [1, 0], [0, 0], "the vector is zero"),
        (oracles.Sum((1, LOG_DET), (1, oracles.Coverage("x"))), [0, 1], [2], "has 1 numbers"),
        (lambda events: sum(e["x"] for e in events), 1, -1, "returned -1"),
        (lambda events: sum(e["x"] for e in events), 1, object(), "cannot be stored"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_value_is_rejected_with_its_reason_and_the_rest_go_on(oracle, good, bad, reason):
    rejected, selector = [], Selector(3, oracle)
    selector.add_many([{"x": good}, {"x": bad}, {"x": good}], rejected.append)
    assert [record.line for record in rejected] == [2]
    assert reason in rejected[0].reason
    assert selector.snapshot().seq == 2


def test_a_missing_field_lists_those_that_exist():
    with pytest.raises(InvalidEventError, match=r"'tag' \(did you mean 'tags'\?\).*id, tags"):
        Selector(1, oracles.Coverage("tag")).add({"id": 1, "tags": []})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (oracles.Coverage, "at least one field"),
        (lambda: oracles.Coverage("x", weights={"a": -1}), "weight of 'a' is negative"),
        (lambda: oracles.FeatureBased("x", concave="cube"), "sqrt or log"),
        (lambda: oracles.LogDet("x", bandwidth=0), "bandwidth must be"),
        (lambda: oracles.LogDet("x", metric="cosine", bandwidth=1), "applies to the rbf"),
        (lambda: oracles.FacilityLocation("x", reference=[[1], [1], [1, 2]]), "reference point 3"),
        (lambda: oracles.FacilityLocation("x", reference="a.jsonl"), "read_events"),
        (lambda: oracles.Sum((-1, LOG_DET)), "a weight of Sum"),
        (lambda: oracles.Sum((0, LOG_DET)), "weight above 0"),
        (lambda: Selector(1, oracles.Coverage), "oracle must be"),
    ],
)
def test_impossible_settings_fail_at_once(build, message):
    with pytest.raises(OptionError, match=message):
        build()
