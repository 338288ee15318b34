"""No message can end a worker: a restart would read it again, for ever."""

import contextlib
import json
import random

import apache_beam as beam
import pytest
from apache_beam.testing.util import assert_that, equal_to
from hypothesis import given, settings
from hypothesis import strategies as st

from beam_csm import Delta, SelectConsistently, oracles
from beam_csm.events.batch import EventBatch
from beam_csm.io import ReadError, decode_delta, encoding, kafka, kafka_messages
from beam_csm.io.formats.base import Unreadable
from beam_csm.limits import MAX_NESTING
from tests.runners.test_messages import Message, avro


def record(name, **fields):
    listed = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


def logical(kind, name, **more):
    return {"type": kind, "logicalType": name, **more}


CHAIN = record("Chain", next=["null", "Chain"])
NULLS = record("Nulls", many={"type": "array", "items": "null"})
PLAIN = record(
    "Story",
    id="string",
    section=["null", "string", "double"],
    tags={"type": "array", "items": "string"},
    points=logical("bytes", "decimal", precision=9, scale=2),
    at=logical("long", "timestamp-micros"),
    day=logical("int", "date"),
    title={"type": "map", "values": {"type": "enum", "name": "Kind", "symbols": ["a", "b"]}},
)
NESTED = PLAIN | {"fields": PLAIN["fields"] + record("", chain=CHAIN, nulls=NULLS)["fields"]}
STORY = {"id": "a", "section": "art", "tags": ["x", "y"], "points": 3, "at": 10**15, "day": 9}
STORY |= {"title": {"t": "a"}, "chain": {"next": {"next": None}}, "nulls": {"many": [None]}}
AS_AVRO = STORY | {"points": b"\1"}
ODD_JSON = [
    *map(json.dumps, ["\ud83d", "a\0", "", " ", None, True, -1, -0.0, [], {}, [[]]]),
    *("NaN", "-Infinity", "1e999", "1e-400"),
    *("9" * 30, "9" * 5000, '["\\udc00"]', '{"\\ud800": 1}', '[null, 1, {"a": []}]'),
    *('"0000-00-00"', '"9999-12-31T23:59:59-23:59"', "[" * 99 + "]" * 99, "[" * 990 + "]" * 990),
]


def test_avro_nested_past_the_limit_is_rejected():
    parse = kafka_messages.Parser("avro", CHAIN)
    assert parse(b"\2" * (MAX_NESTING - 1) + b"\0")["next"]
    for depth in (MAX_NESTING + 1, 5000, 500_000):
        assert "nested deeper than the limit" in parse(b"\2" * depth + b"\0").reason


def test_avro_that_claims_endless_values_is_rejected():
    found = kafka_messages.Parser("avro", {1: NULLS})(b"\0\0\0\0\1" + b"\xfe" * 5 + b"\1\0")
    assert "more than the limit of" in found.reason


def mutations(value, count):
    draw = random.Random(0)
    for _ in range(count):
        data = bytearray(value)
        for _ in range(draw.choice([1, 1, 2, 4])):
            at, byte = draw.randrange(len(data) + 1), bytes([draw.choice([draw.randrange(256), 2])])
            data[at : at + draw.choice([0, 1, 1, 1, 8])] = byte * draw.choice([0, 1, 1, 1, 9, 3000])
        yield bytes(data)


def odd_json():
    plain = {name: json.dumps(value) for name, value in STORY.items()} | {"gone": "false"}
    for name in ("id", "section", "tags", "points", "at", "title", "gone", "day", "\\ud83d"):
        for value in ODD_JSON:
            fields = ",".join(f'"{key}":{text}' for key, text in (plain | {name: value}).items())
            yield f"{{{fields}}}".encode()
    yield from map(str.encode, ODD_JSON)
    yield from mutations(json.dumps(STORY).encode(), 300)


@pytest.mark.parametrize(
    ("format", "schema", "values"),
    [
        ("json", None, list(odd_json())),
        ("avro", PLAIN, list(mutations(avro(PLAIN, AS_AVRO), 800))),
        ("avro", {3: NESTED}, list(mutations(avro(NESTED, AS_AVRO, 3), 400))),
    ],
    ids=["json", "avro", "recursive avro"],
)
@pytest.mark.parametrize(
    "rules", [{}, {"relevance": "points", "delete_when": "gone", "caps": {"day": 1}}]
)
def test_every_message_is_taken_or_rejected_and_can_be_written(format, schema, values, rules):
    stamps = [-1, 0, 2**63 - 1, -(2**63), *[10**12] * 40]
    messages = [Message(value, 0, n, stamps[n % len(stamps)]) for n, value in enumerate(values)]
    options = {"key": "section", "time": "at", "keep": "title", "keep_empty": True, **rules}
    with beam.Pipeline("FnApiRunner") as pipeline:
        result = (
            pipeline
            | beam.Create(map(tuple, messages), reshuffle=False)
            | beam.Map(Message._make)
            | beam.ParDo(kafka.ParseMessagesFn(format, schema)).with_output_types(EventBatch)
            | SelectConsistently(2, oracles.Coverage("tags"), max_changes=1, **options)
        )
        written = [
            records | f"Shuffle {name}" >> beam.Reshuffle() | name >> beam.Map(written_both_ways)
            for name, records in (("deltas", result.deltas), ("rejected", result.rejected))
        ]
        total = written | beam.Flatten() | beam.combiners.Count.Globally()
        assert_that(total, equal_to([len(messages)]))


def written_both_ways(record):
    for format in kafka_messages.FORMATS:
        encoding.decode(encoding.encode(record, format), type(record), format)
    return True


@pytest.mark.parametrize("schema", [None, CHAIN, PLAIN, {0: CHAIN}])
@settings(max_examples=100)
@given(st.binary(), st.integers(1, 2000))
def test_any_bytes_give_an_event_or_a_reason(schema, start, repeats):
    parse = kafka_messages.Parser("json" if schema is None else "avro", schema)
    for value in (start, start * repeats, bytes(5) + start):
        if isinstance(found := parse(value), Unreadable):
            assert (found.text + found.reason).encode()


@pytest.mark.parametrize("format", kafka_messages.FORMATS)
def test_a_damaged_delta_is_a_read_error(format):
    delta = Delta("k", "w", 1, "a", None, ["a"], ["b"], 1.0, 1, '{"a": {"t": [1]}}')
    read = 0
    for message in mutations(encoding.encode(delta, format), 1000):
        with contextlib.suppress(ReadError):
            read += isinstance(decode_delta(message), Delta)
    assert 0 < read < 1000
