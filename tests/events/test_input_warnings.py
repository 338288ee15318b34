"""Input that does not fit the options gets the same warning, once, by every way in."""

import base64
import uuid

import apache_beam as beam
import pandas as pd
import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from beam_csm import SelectConsistently, Selector, oracles, select_rows
from beam_csm.events.input_warnings import ENOUGH_EVENTS

pytestmark = pytest.mark.usefixtures("plain")
NOW = 1_714_557_600
ROWS = [{"id": n, "n": n + 1, "t": NOW + n, "op": "put", "site": "a"} for n in range(3)]
UNSENT = "__debezium_unavailable_value"


def one_at_a_time(rows, **options):
    selector = Selector(3, oracles.Score("n"), **options)
    for row in rows:
        selector.add_many([row], lambda _: None)


def all_at_once(rows, **options):
    Selector(3, oracles.Score("n"), **options).add_many(rows, lambda _: None)


def as_a_frame(rows, **options):
    select_rows(pd.DataFrame(rows), 3, oracles.Score("n"), on_rejected=lambda _: None, **options)


SHOWN_BY_ONE_EVENT = [
    ({"id": 2.0**60}, {"id": "id"}, "through a floating-point number"),
    ({"id": "1.23457E+18"}, {"id": "id"}, "through a floating-point number"),
    ({"op": "D", "t": 0}, {"time": "t", "delete_when": "op=D"}, "dated 1970-01-01"),
    ({"op": "D", "id": None, "old": {"id": 1}}, {"id": "id", "delete_when": "op=D"}, "'old.id'"),
    ({"site": "A "}, {"caps": {"site": 1}}, "both 'a' and 'A '"),
]
SHOWN_BY_ALL = [
    ({}, {"delete_when": "opp"}, "has this field: missing field 'opp' (did you mean 'op'?)"),
    ({}, {"pin_when": "op=PUT"}, "has 'PUT' in 'op', only 'put'"),
    ({}, {"relevance": "votes"}, "has a usable 'votes'"),
]


@pytest.mark.parametrize("feed", [all_at_once, as_a_frame])
@pytest.mark.parametrize(("last", "options", "warning"), SHOWN_BY_ONE_EVENT + SHOWN_BY_ALL)
def test_a_likely_mistake_gets_one_warning(caplog, feed, last, options, warning):
    feed([*ROWS, *[ROWS[0] | last] * 2], **options)
    assert [warning in message for message in caplog.messages] == [True]


@pytest.mark.parametrize(("last", "options", "warning"), SHOWN_BY_ONE_EVENT)
def test_what_one_event_shows_is_said_at_once(caplog, last, options, warning):
    one_at_a_time([*ROWS, *[ROWS[0] | last] * 2], **options)
    assert [warning in message for message in caplog.messages] == [True]


def test_a_value_that_comes_later_is_no_mistake(caplog):
    rows = [*ROWS, {"id": 0, "t": NOW + 5, "gone": True}, ROWS[1] | {"op": "pin", "note": "x"}]
    one_at_a_time(rows, time="t", upsert=True, delete_when="gone", pin_when="op=pin", keep="note")
    one_at_a_time([ROWS[0] | {"t": 0}, {"id": 0, "t": 0, "x": 1}], time="t", delete_when="x")
    assert caplog.messages == []


def test_updates_with_no_id_are_noticed_after_enough_single_events(caplog):
    selector = Selector(1, oracles.Score("n"), upsert=True)
    for _ in range(ENOUGH_EVENTS + 1):
        selector.add({"data": {"id": 1}, "n": 0})
    (message,) = caplog.messages
    assert "none of the first 1,000 events has an id" in message
    assert "did you mean 'data.id'" in message


def test_the_transform_warns_too_and_takes_several_fields(caplog, tmp_path):
    options = {"id": ["site", "id"], "key": ["site", "op"], "delete_when": ["op=D", "op=put"]}
    with beam.Pipeline(runner=FnApiRunner()) as pipeline:
        rows = pipeline | beam.Create([*ROWS, ROWS[0] | {"op": "new"}])
        result = rows | SelectConsistently(2, oracles.Score("n"), **options)
        lines = result.members | beam.Map(lambda member: f"{member.key} {member.id}")
        lines | beam.io.WriteToText(str(tmp_path / "members"), shard_name_template="")
    assert (tmp_path / "members").read_text() == "a|new a|0\n"
    assert caplog.text.count("none of the first 4 events has 'D' in 'op'") == 1


@pytest.mark.parametrize(
    "unsent",
    [
        *(UNSENT, [UNSENT], {"string": UNSENT}, {UNSENT: UNSENT}, f'{{"{UNSENT}":"{UNSENT}"}}'),
        *(UNSENT.encode(), list(UNSENT.encode()), base64.b64encode(UNSENT.encode()).decode()),
        [uuid.UUID("b68a35a7-17ad-35b3-af2a-ae46edb4545a")],
    ],
)
@pytest.mark.parametrize("field", ["body", "title"])
@pytest.mark.parametrize("rules", [{"upsert": True, "delete_when": "gone"}, {"ban_when": "gone"}])
def test_a_placeholder_is_not_content(rules, field, unsent):
    selector = Selector(1, oracles.Text("body"), keep="title", **rules)
    story, rejected = {"id": 1, "body": f"why {UNSENT} appears", "title": "Why"}, []
    selector.add_many([story, story | {field: unsent}], rejected.append)
    assert [f"field {field!r} is {UNSENT}" in record.reason for record in rejected] == [True]
    assert (selector.snapshot().value, selector.snapshot().kept) == (3, {"1": {"title": "Why"}})
    assert selector.add(story | {field: unsent, "gone": True}).removed == ["1"]


@pytest.mark.parametrize("oracle", [oracles.Coverage, oracles.Text])
def test_the_entries_of_nested_lists_are_items(caplog, oracle):
    rows = [{"in": [["toys", "puzzles"]]}, {"in": [["books"], ["toys"], None]}]
    assert select_rows(rows, 2, oracle("in")).gains.tolist() == [2, 1]
    assert ["nested lists" in message for message in caplog.messages] == [True]


def test_a_nested_vector_is_named():
    problems = {}
    oracles.LogDet("v", bandwidth=1).features([{"v": [[0.1, 0.2]]}], problems)
    assert "nested, and a path that ends in .0" in problems[0]
