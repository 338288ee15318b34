"""Paths, patterns and the objects that wrap one value."""

from typing import NamedTuple

import pytest

from beam_csm import InvalidEventError, Selector, oracles
from beam_csm.events.columns import row_bytes
from beam_csm.events.extraction import fields
from beam_csm.events.values import paths


class Tag(NamedTuple):
    text: str


@pytest.mark.parametrize(
    ("value", "path", "expected"),
    [
        ([{"text": "a"}, {}, None, {"text": "b"}], "text", ["a", None, None, "b"]),
        ((Tag("a"), Tag("b")), "text", ["a", "b"]),
        ([{"in": [{"n": 1}, {"n": 2}]}, {"in": []}, {"in": [{"n": 3}]}], "in.n", [1, 2, 3]),
        ([{"at": [1, 2]}, {"at": [3, 4]}], "at.0", [1, 3]),
        ([{"text": "a"}, {"text": "b"}], "1.text", "b"),
        ([], "text", []),
        (None, "a.b", None),
        ({"a.b": {"c": 1}}, "a.b.c", 1),
        ('{"tags": ["a"]}', "tags", ["a"]),
        ("[{'id': 1, 'name': 'Drama'}]", "name", ["Drama"]),
        ({"array": [{"text": "a"}]}, "text", ["a"]),
        ({"array": ["a"]}, "array", ["a"]),
        ({"com.acme.User": {"name": "a"}}, "name", "a"),
    ],
)
def test_a_path_leads_to_its_value(value, path, expected):
    problems = {}
    assert (fields.read([{"x": value}], f"x.{path}", problems), problems) == ([expected], {})


@pytest.mark.parametrize(
    ("path", "reason"),
    [
        (
            "after.tag",
            "'after.tags'?); the event has no 'tag' in 'after', where it has: id, tags",
        ),
        ("afer.tags", "(did you mean 'after.tags'?); the event has: after"),
        ("tags", "(did you mean 'after.tags'?)"),
        ("after.tags.txt", "no 'txt' in 'after.tags', where it has: text"),
        ("after.id.name", "no 'name' in 'after.id', where it is 7"),
        ("after.tags.3", "no '3' in 'after.tags', where it is [{'text': 'a'}]"),
        ("after.tags", "not text or a number; a path can go on to after.tags.text"),
        ("pixel_*", "missing field 'pixel_*'"),
    ],
)
def test_an_error_names_the_step_and_what_is_there(path, reason):
    with pytest.raises(InvalidEventError) as raised:
        Selector(1, oracles.Coverage(path)).add({"after": {"id": 7, "tags": [{"text": "a"}]}})
    assert reason in str(raised.value)


@pytest.mark.parametrize(
    ("id", "time", "points"),
    [
        ({"string": "a"}, {"long": 86_400}, {"double": 2}),
        ({"$oid": "a"}, {"$date": "1970-01-02T00:00:00Z"}, {"$numberDecimal": "2.0"}),
        ({"$oid": "a"}, {"$date": {"$numberLong": "86400000"}}, {"$numberInt": "2"}),
    ],
)
def test_a_wrapper_stands_for_its_value(id, time, points):
    oracle = oracles.Sum(
        (1, oracles.Score("p")), (1, oracles.Coverage("c")), (1, oracles.Text("w"))
    )
    event = {"id": id, "t": time, "p": points, "c": {"array": ["a", "b"]}, "w": {"string": "a b c"}}
    delta = Selector(1, oracle, time="t").add(event)
    assert (delta.event_id, delta.event_time, delta.value) == ("a", "1970-01-02T00:00:00Z", 7)


def test_a_pattern_takes_names_as_people_count_them():
    assert paths.matching("p[*", ["p[10]", "label", "p[2]"]) == ["p[2]", "p[10]"]
    assert paths.matching("count(*)", ["count(a)", "count(*)"]) == ["count(*)"]


@pytest.mark.parametrize(
    ("oracle", "value"),
    [
        (oracles.Coverage("a_*"), 3),
        (oracles.Coverage("a_*", weights={4: 10}), 21),
        (oracles.Coverage("in.*"), 2),
        (oracles.Text("a_*"), 2),
        (oracles.FeatureBased("a_*"), 7),
    ],
)
def test_a_pattern_is_like_naming_each_field(oracle, value):
    events = [{"a_1": 4, "a_2": 4, "b": 1, "in": {"x": 1}}, {"a_3": 9, "a_1": None, "in": {"y": 1}}]
    assert Selector(2, oracle).add_many(events)[-1].value == value
    assert row_bytes(oracle.features(events, {}), 1) == row_bytes(
        oracle.features(events[1:], {}), 0
    )


def test_a_field_whose_name_has_a_star_is_just_that_field():
    starred, plain = oracles.Coverage("count(*)"), oracles.Coverage("n")
    event = {"count(*)": 3, "count(a)": 4, "n": 3}
    assert row_bytes(starred.features([event], {}), 0) == row_bytes(plain.features([event], {}), 0)


@pytest.mark.parametrize(
    ("keep", "kept"),
    [
        ("*", {"z": 1, "id": "a", "in": {"b": 2}}),
        (["id", "in.*", "no_*"], {"id": "a", "in.b": 2}),
    ],
)
def test_keep_takes_patterns(keep, kept):
    delta = Selector(1, oracles.Score("z"), keep=keep).add({"z": 1, "id": "a", "in": {"b": 2}})
    assert list(delta.kept["a"].items()) == list(kept.items())
