"""Lists and vectors that were printed into a text."""

import json
import logging

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beam_csm import InvalidEventError, Selector, oracles
from beam_csm.events.columns import row_bytes
from beam_csm.events.values.printed_lists import parse_list, parse_literal

QUICK = settings(max_examples=150, deadline=None, derandomize=True, database=None)


def features(oracle, *values):
    problems = {}
    found = oracle.features([{"x": value} for value in values], problems)
    assert problems == {}
    return [row_bytes(found, index) for index in range(len(values))]


@pytest.mark.parametrize(
    "text",
    [
        '["rain", "high wind"]',
        '["rain",\u00a0"high wind"]',
        "['rain', 'high wind']",
        "['rain' 'high wind']",
        " ['rain'\n 'high wind'] ",
        "('rain', 'high wind')",
        "{'rain', 'high wind'}",
        "frozenset({'rain', 'high wind'})",
        "[u'rain', b'high wind',]",
        "[np.str_('rain'), np.str_('high wind')]",
        "array(['rain', 'high wind'], dtype='<U9')",
        "[rain, high wind]",
        "[rain, 'high wind']",
        '{rain,"high wind"}',
        "WrappedArray(rain, high wind)",
        'c("rain", "high wind")',
        "ARRAY['rain','high wind']",
        "Index(['rain', 'high wind'], dtype='object')",
        json.dumps('["rain", "high wind"]'),
    ],
)
def test_every_way_to_print_one_list(text):
    assert parse_list(text) == ["rain", "high wind"]
    assert len(set(features(oracles.Coverage("x"), text, ["rain", "high wind"]))) == 1


@pytest.mark.parametrize(
    ("text", "entries"),
    [
        *((empty, []) for empty in ("[]", "{}", "()", "set()")),
        ("('a',)", ["a"]),
        ("[new york]", ["new york"]),
        ("[10 20 Main St, 555 1234]", ["10 20 Main St", "555 1234"]),
        (
            "[Children's, Sci-Fi (old), (none), 9:30]",
            ["Children's", "Sci-Fi (old)", "(none)", "9:30"],
        ),
        ("[ 1.   2.5 -3. ]", [1.0, 2.5, -3.0]),
        ("{007,3.10,NULL}", ["007", "3.10", None]),
        ("{None,NULL}", ["None", None]),
        (r'{"NULL","a,b","say \"hi\""}', ["NULL", "a,b", 'say "hi"']),
        ("['a' None nan True]", ["a", None, None, True]),
        (f"[{2**70}, {2**70 + 1}]", [2**70, 2**70 + 1]),
        (
            "[{'id': 1, 'name': 'a'}\n {'id': 2, 'name': None}]",
            [{"id": 1, "name": "a"}, {"id": 2, "name": None}],
        ),
        ('["a", … "z"]', ["a", ..., "z"]),
    ],
)
def test_entries(text, entries):
    assert parse_list(text) == entries


@pytest.mark.parametrize(
    "text",
    [
        "rain",
        "",
        "(not set)",
        "(5)",
        "(0, 10]",
        "[a] and [b]",
        "[[wiki]]",
        "['a', 'b'",
        '{"a": 1}',
        "[" * 5000 + "]" * 5000,
        "['a''b",
    ],
    ids=lambda text: text[:12],
)
def test_what_is_no_list_is_one_item(text):
    assert parse_list(text) is None
    assert Selector(1, oracles.Coverage("x")).add({"x": text}).value == 1


def test_only_quoted_words_are_certain():
    assert (parse_literal("[draft]"), parse_literal("['a' 'b']")) == (None, ["a", "b"])


@QUICK
@given(st.lists(st.text(), max_size=5))
def test_what_python_numpy_and_json_print_comes_back(words):
    for text in (repr(words), repr(tuple(words)), json.dumps(words), str(np.array(words, object))):
        assert parse_list(text) == words


@QUICK
@given(st.lists(st.text("[]{}()'\", \\a1.|\0", max_size=8), min_size=1, max_size=4))
def test_a_text_gives_the_same_items_in_any_batch(texts):
    oracle, problems = oracles.Coverage("x"), {}
    together = oracle.features([{"x": value} for value in [*texts, None, ["a"]]], problems)
    for index, text in enumerate(texts):
        alone = {}
        assert row_bytes(oracle.features([{"x": text}], alone), 0) == row_bytes(together, index)
        assert alone.get(0) == problems.get(index)


@pytest.mark.parametrize(
    ("split", "value", "items"),
    [
        ("|", " a | b c||", ["a", "b c"]),
        ("|", "[a]|[b]", ["[a]", "[b]"]),
        (" ", "[a  b]", ["a", "b"]),
        (",", ["a,b"], ["a,b"]),
        (",", '["a,b"]', ["a,b"]),
        ("", "[a, b]", ["[a, b]"]),
    ],
)
def test_split(split, value, items):
    assert features(oracles.Coverage("x", split=split), value) == features(
        oracles.Coverage("x"), items
    )


def test_a_text_with_a_weight_is_one_item():
    oracle = oracles.Coverage("x", weights={"[deleted]": 0})
    assert Selector(1, oracle).add({"x": "[deleted]"}).value == 0


def test_words_behind_escapes():
    assert len(set(features(oracles.Text("x"), json.dumps(["café\nbar"]), "café bar"))) == 1


VECTOR_ORACLES = [
    lambda **options: oracles.FeatureBased("x", **options),
]


@pytest.mark.parametrize("build", VECTOR_ORACLES)
@pytest.mark.parametrize(
    "value",
    [
        "[0.5,0,2]",
        "[0.5 0.  2. ]",
        "[5.e-01 0.e+00\n 2.e+00]",
        "{0.5,0,2}",
        "(0.5, 0, 2)",
        "[np.float32(0.5), np.int64(0), Decimal('2')]",
        "array([0.5, 0. , 2. ], shape=(3,), dtype=float32)",
        "tensor([0.5000, 0.0000, 2.0000], device='cuda:0')",
        "{1:0.5,3:2}/3",
        "(3,[0,2],[0.5,2.0])",
        "0.5; 0; 2",
        {"array": [{"double": 0.5}, 0, {"$numberInt": "2"}]},
        {"type": 1, "size": None, "indices": None, "values": [0.5, 0, 2]},
        {"type": 0, "size": 3, "indices": [0, 2], "values": [0.5, 2]},
    ],
    ids=str,
)
def test_every_way_to_write_one_vector(build, value):
    assert len(set(features(build(split=";"), value, [0.5, 0, 2]))) == 1


def test_a_sparse_vector_may_have_any_name_and_size():
    huge = {"type": 0, "size": 2**18, "indices": [7], "values": [9]}
    selector = Selector(4, oracles.FeatureBased("x"))
    selector.add_many({"x": x} for x in ({"long": 4}, {"int": 4}, "{'a': 1}", huge))
    assert selector.snapshot().value == 8


@pytest.mark.parametrize(
    ("oracle", "value", "reason"),
    [
        (oracles.FeatureBased("x"), str(np.arange(2000.0)), "cut short with '...'"),
        (oracles.FeatureBased("x"), repr(np.arange(2000)), "cut short with '...'"),
        (oracles.Coverage("x"), str(np.array(["a"] * 2000)), "cut short with '...'"),
        (oracles.FeatureBased("x"), "1;2", "give --split ';'"),
        (oracles.FeatureBased("x"), "[1,5 2,5]", "not a number"),
        (oracles.FeatureBased("x"), "(2,[5],[1.0])", "indices do not fit"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_refusals(oracle, value, reason):
    with pytest.raises(InvalidEventError, match=reason):
        Selector(1, oracle).add({"x": value})


def warnings(caplog, oracle, values):
    selector = Selector(2, oracle)
    with caplog.at_level(logging.WARNING):
        for value in values * 2:
            selector.add({"x": value})
    return caplog.messages


@pytest.mark.parametrize(
    ("values", "warning"),
    [
        (["Drama", "Action|Comedy"], "--split '|' (split='|')"),
        (["a; b"], "--split ';'"),
        (["a,b"], "--split ','"),
        (["3,14,15"], "--split ','"),
        (["wind", "rain, wind"], "--split ','"),
        (["rain, wind", "wind"], "--split ','"),
        (["#a #b"], "--split ' '"),
        (["{a;b}"], "--split ';'"),
        (["a", "NULL"], "the text NULL"),
        ([["a", "\\N"]], "the text \\N"),
        (["['a', 'b"], "no whole list"),
    ],
)
def test_a_likely_misreading_is_warned_of_once(caplog, values, warning):
    (message,) = warnings(caplog, oracles.Coverage("x"), values)
    assert warning in message


@pytest.mark.parametrize(
    ("oracle", "values"),
    [
        (oracles.Coverage("x"), ["Paris, Texas", "Austin, Texas", "1,000,000", ["a|b"], "[a, b]"]),
        (oracles.Coverage("x", split="|"), ["a|b,c"]),
        (oracles.Coverage("x", split=""), ["a|b"]),
        (oracles.Coverage("x", weights={"NULL": 0}), ["NULL"]),
        (oracles.Text("x"), ["a|b"]),
    ],
)
def test_no_warning_where_there_is_no_doubt(caplog, oracle, values):
    assert warnings(caplog, oracle, values) == []


@pytest.mark.parametrize(
    ("values", "warning"),
    [
        (["<StringArray>\n['a', 'b']\nLength: 2"], "no whole list"),
        (["{'a': 1, 'b': 2}"], "no whole list"),
        (["List(a, b)"], "no whole list"),
        ([["['a', 'b']"]], "no whole list"),
        (["[rain wind]", "[wind snow]"], "--split ' '"),
        (["雨、風"], "--split '、'"),
        (["nan"], "has the text nan"),
        (["[high wind]", "[low wind]"], ""),
    ],
)
def test_what_may_be_a_printed_list_is_not_one_item_in_silence(caplog, values, warning):
    features(oracles.Coverage("x"), *values)
    assert warning in caplog.text if warning else not caplog.text
