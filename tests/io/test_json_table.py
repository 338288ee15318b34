"""JSON Lines that are read as a table mean just what they mean when read line by line."""

import json
import pickle

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from beam_csm import oracles
from beam_csm.io import ReadEvents, inputs, read_events
from beam_csm.io.formats.json import lines, table
from tests.transforms.harness import run

VALUES = (
    st.none()
    | st.booleans()
    | st.integers(-(10**17), 10**17)
    | st.floats(1e-12, 1e12)
    | st.text(st.characters(codec="utf-8", max_codepoint=0xD000, exclude_characters="{["))
)
ODD_VALUES = [
    *(b"01", b"-", b"1.", b".5", b"+1", b"1e", b"1e+", b"1e999", b"-0", b"1E-7", b"NaN", b""),
    *(b"12345678901234567890123", b"tru", b"nulls", b"True", b"[1]", b"{}", b" 1", b"1 ", b"1}{"),
    *(b'"', b'"a', b'"\\"', b'"\\x"', b'"\\u12"', b'"\\ud800"', b'"\\ud83d\\ude00"', b'"\\u00e9"'),
    *(
        b'"\t"',
        b'"\0"',
        b'"\r"',
        b'"\n"',
        b'"\xff"',
        b'"\xed\xa0\x80"',
        b'"}{"',
        b'1,"b":2',
        b'"\\',
    ),
]


@pytest.fixture(autouse=True, scope="module")
def _any_size():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(table, "FEWEST_BYTES", 0)
        yield


def check_against_lines(text):
    if (found := table.as_table(text)) is None:
        return False
    events = [lines.parse_line(line) for line in text.splitlines()]
    for name in events[0]:
        assert repr(found.column(name)) == repr([event[name] for event in events])
    assert repr([found[n] for n in range(len(found))]) == repr(events)
    assert repr(list(found[1:])) == repr(events[1:])
    assert repr(pickle.loads(pickle.dumps(found))[1:].column(name)) == repr(
        [event[name] for event in events[1:]]
    )
    return True


@given(
    st.lists(st.tuples(VALUES, VALUES), min_size=1, max_size=5),
    st.sampled_from([(",", ":"), (", ", ": ")]),
    st.sampled_from(["\n", "\r\n"]),
    st.booleans(),
)
def test_uniform_lines_are_a_table(rows, separators, end, escapes):
    dumped = (
        json.dumps({"a": a, "b c": b}, separators=separators, ensure_ascii=escapes) for a, b in rows
    )
    assert check_against_lines("".join(line + end for line in dumped).encode())


@pytest.mark.parametrize("value", ODD_VALUES)
@pytest.mark.parametrize("line", [0, 1])
def test_an_odd_value_is_read_rightly_or_left_to_the_parser(value, line):
    parts = [b'{"a":1,"b":"x"}\n'] * 2
    parts[line] = b'{"a":1,"b":%b}\n' % value
    is_plain = value in (b"-0", b"1E-7", b'"\\u00e9"') or (value, line) == (b'"}{"', 1)
    assert check_against_lines(b"".join(parts)) == is_plain


@given(st.integers(0, 60), st.binary(max_size=2), st.integers(0, 2))
@example(0, b"\xef\xbb\xbf", 0)
def test_damage_is_never_read_past(place, inserted, removed):
    text = b'{"a":-1.5e3,"b":"x\\n","c":null}\n' * 2
    is_table = check_against_lines(text[:place] + inserted + text[place + removed :])
    assert is_table or inserted or removed


@pytest.mark.parametrize(
    "text",
    [
        b'{"a":1,"a":2}\n',
        b'{"a":1}\n{"b":1}\n',
        b'{"a":1}\n\n',
        b"{}\n",
        b"7\n",
        b'"a"\n',
        b'{"a":1}',
    ],
)
def test_other_layouts_are_no_table(text):
    assert table.as_table(text) is None


def test_a_file_gives_the_same_selection_and_its_partition(tmp_path, monkeypatch):
    events = [{"a": n % 17, "b": None if n == 30 else n / 7, "id": n} for n in range(200)]
    (folder := tmp_path / "day=mon").mkdir()
    for path in (tmp_path / "plain.jsonl", folder / "part.jsonl"):
        path.write_text("".join(f"{json.dumps(event)}\n" for event in events))
    [batch] = inputs.read_batches(inputs.list_sources([tmp_path / "plain.jsonl"]))
    assert isinstance(batch.events, table.JsonTable)
    assert list(read_events(tmp_path / "day=*" / "*")) == [e | {"day": "mon"} for e in events]

    def outputs():
        source, oracle = ReadEvents(tmp_path / "plain.jsonl"), oracles.Coverage("a")
        found = run(source, 5, oracle, relevance="b", keep=["a", lambda event: event["id"] + 1])
        return found.deltas, found.snapshots, found.rejected

    as_table = outputs()
    assert len(as_table[2]) == 1
    monkeypatch.setattr(table, "FEWEST_BYTES", 10**9)
    assert outputs() == as_table
