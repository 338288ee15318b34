"""Shelves follow a table through Debezium's change log, however that is written."""

import copy
import datetime as dt
import json
import random
from decimal import Decimal
from pathlib import Path

import apache_beam as beam
import fastavro
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing import test_stream

from beam_csm import OptionError, SelectConsistently, io, oracles
from beam_csm.cli import main
from beam_csm.events.batch import EventBatch
from beam_csm.events.extraction.times import NO_TIME
from beam_csm.events.values.unreadable import UnreadableError
from beam_csm.io.kafka import ParseMessagesFn
from tests.runners.test_messages import Message, avro, batch_of

# What Debezium 3.7.1 sent for PostgreSQL 15. The first line has the schemas.
SCHEMAS, *RECORDED = map(
    json.loads, (Path(__file__).parent / "debezium_records.jsonl").read_text().splitlines()
)
UNSENT = "__debezium_unavailable_value"
START_MILLIS = 1_714_557_600_000
STORE = "sqlite:///shelves.db"
DECIMAL = {"type": "bytes", "connect.name": "org.apache.kafka.connect.data.Decimal"}
COLUMNS = {
    "sku": "int",
    "section": "string",
    "title": "string",
    "tags": {"type": "array", "items": "string"},
    "points": DECIMAL | {"connect.parameters": {"scale": "2"}},
    "day": {"type": "int", "connect.name": "io.debezium.time.Date"},
}


def record(name, /, **fields):
    fields = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "fields": fields}


AVRO_KEY = record("Key", sku="int")
AVRO_VALUE = record(
    "Envelope",
    before=["null", record("Value", **COLUMNS)],
    after=["null", "Value"],
    source=record("Source", ts_ms="long"),
    op="string",
)


def change(op, second, after=None, before=None):
    source = {"ts_ms": START_MILLIS + round(1000 * second)}
    return {"op": op, "source": source, "before": before, "after": after}


def history(seed, count=300):
    """Gives keys with changes as PostgreSQL logs them by default, and the table at the end."""
    draw, table, log = random.Random(seed), {}, []
    for step, points in enumerate(draw.sample(range(1, 30_000), count)):
        sku, second, chance = draw.randrange(25), step // 3, draw.random()
        section, points = draw.choice("abc"), points.to_bytes(2)
        if step == count // 3:
            table.clear()
            log.append((None, change("t", second)))
        elif sku not in table:
            table[sku] = {"sku": sku, "section": section, "title": f"T{step}", "day": 19_844}
            table[sku] |= {"tags": [f"tag{sku}"], "points": points}
            log.append((sku, change(draw.choice("rc"), second, table[sku])))
        elif chance < 0.2:
            zeros = {"sku": sku, "section": "", "title": "", "day": 0, "tags": [], "points": b"\0"}
            log += [(sku, change("d", second, before=zeros)), (sku, None)]
            del table[sku]
        elif chance < 0.5:
            table[sku] = table[sku] | {"section": section, "title": f"T{step}"}
            log.append((sku, change("u", second, table[sku])))
        else:
            table[sku] = table[sku] | {"points": points}
            unsent = draw.sample([("title", UNSENT), ("tags", [UNSENT])], draw.randint(1, 2))
            log.append((sku, change("u", second, table[sku] | dict(unsent))))
    return log, table


def implied(table):
    best = sorted(table.values(), key=lambda row: row["points"], reverse=True)
    shown = [
        (row["section"], str(row["sku"]), int.from_bytes(row["points"]) / 100, row["title"])
        for row in best
    ]
    return {key: [each[1:] for each in shown if each[0] == key][:2] for key in "abc"}


def stored():
    shelves = {key: io.read_shelf(STORE, key).members for key in "abc"}
    assert {member.kept["day"] for each in shelves.values() for member in each} == {"2024-05-01"}
    return {
        key: [(m.id, round(m.gain, 2), m.kept["title"]) for m in each]
        for key, each in shelves.items()
    }


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def select(*flags):
    return main(["select", "--changes", "debezium", *" ".join(flags).split()])


def save(*changes):
    Path("log.jsonl").write_text("\n".join(map(json.dumps, changes)))


@pytest.mark.slow
def test_from_avro_files_on_two_days_the_shelves_are_what_the_table_implies(capsys):
    log, table = history(1)
    changes = [each for _, each in log if each]
    flags = "-k 2 --oracle coverage --field tags --relevance points --min-gain 0 --key section"
    flags += f" --id sku --keep title --keep day --key-groups 2 --store {STORE} --save-state"
    for day, part, more in (("mon", changes[:200], ""), ("tue", changes[200:], "--resume mon")):
        with open(f"{day}.avro", "wb") as file:
            fastavro.writer(file, AVRO_VALUE, part)
        assert select(f"{day}.avro --output {day}", flags, more) == 0
        assert list(io.read_rejected(day)) == []
    assert stored() == implied(table)
    assert capsys.readouterr().err == ""


@pytest.mark.slow
def test_from_a_topic_too_even_if_compaction_has_left_only_tombstones(caplog):
    log, table = history(2)
    messages = []
    for offset, (sku, each) in enumerate(log):
        if each is None or each["op"] != "d" or offset % 2:
            key = None if sku is None else avro(AVRO_KEY, {"sku": sku}, 1)
            millis = START_MILLIS + 1_000_000 + offset
            messages.append(Message(each and avro(AVRO_VALUE, each, 2), 0, offset, millis, key=key))
    options = PipelineOptions(streaming=True)
    with beam.Pipeline("BundleBasedDirectRunner", options) as pipeline:
        parse = beam.ParDo(ParseMessagesFn("avro", {1: AVRO_KEY, 2: AVRO_VALUE}))
        result = (
            pipeline
            | test_stream.TestStream().add_elements(messages).advance_watermark_to_infinity()
            | parse.with_output_types(EventBatch)
            | io.ReadChanges("debezium")
            | SelectConsistently(
                2,
                oracles.Coverage("tags"),
                key="section",
                keep=["title", "day"],
                relevance="points",
                min_gain=0,
                key_groups=2,
            )
        )
        result.shelves | io.WriteShelves(STORE)
        result.rejected | beam.Map(lambda rejected: pytest.fail(rejected.reason))
    assert stored() == implied(table)
    assert [each.message for each in caplog.records if each.name.startswith("beam_csm")] == []


def recorded_changes(has_schemas):
    def encoded(each, part):
        wrapped = {"schema": SCHEMAS[part], "payload": each[part]} if has_schemas else each[part]
        return each[part] and json.dumps(wrapped).encode()

    messages = [
        Message(encoded(each, "value"), offset=offset, key=encoded(each, "key"))
        for offset, each in enumerate(RECORDED)
    ]
    return io.ReadChanges("debezium").changes_in(batch_of(ParseMessagesFn("json", None), *messages))


@pytest.mark.parametrize("has_schemas", [True, False])
def test_what_debezium_really_sends(has_schemas):
    batch = recorded_changes(has_schemas)
    assert (batch.rejected, batch.positions) == ([], list(range(len(RECORDED))))
    assert " ".join(f"{each.operation[0]}{each.id}" for each in batch.changes) == (
        "i1 i2 u2 u1 d2 d2 i3 d1 d1 u3 t*"
    )
    assert batch.changes[0].micros == 1000 * RECORDED[0]["value"]["source"]["ts_ms"]
    assert batch.changes[5].micros == NO_TIME
    assert batch.events[0]["score"] == Decimal("-3.125")
    for column in ("title", "tags", "raw", "days", "meta"):
        with pytest.raises(UnreadableError, match="did not send it"):
            batch.events[2][column]


def test_a_schema_gives_decimals_dates_and_bytes():
    first, infinite, *_ = recorded_changes(has_schemas=True).events
    assert {name: first[name] for name in ("points", "day", "days", "at", "ms", "raw")} == {
        "points": Decimal("12.50"),
        "day": dt.date(2024, 5, 1),
        "days": [dt.date(2024, 5, 1)],
        "at": dt.datetime(2024, 5, 1, 9, 0, 0, 123),
        "ms": dt.datetime(1969, 12, 31, 23, 59, 59, 500_000),
        "raw": b"\0\xff",
    }
    assert infinite["points"] == 1
    with pytest.raises(UnreadableError, match="does not fit its type"):
        infinite["day"]


def test_a_column_that_was_not_sent_is_held_or_else_reported(capsys):
    row = {"id": 1, "section": "a", "tags": ["x"], "points": 1, "meta": '{"by": "Ada"}'}
    save(
        *(change("c", 0, row | {"id": id}) for id in (1, 2, 3)),
        change("u", 1, row | {"points": 5, "meta": UNSENT, "tags": [UNSENT]}),
        change("u", 2, row | {"id": 2, "section": "b", "meta": UNSENT}),
        change("u", 3, row | {"id": 3, "section": "c", "tags": [UNSENT]}),
        change("u", 4, row | {"points": UNSENT}),
    )
    flags = "log.jsonl --output out -k 1 --oracle coverage --field tags --relevance points"
    assert select(flags, "--key section --keep meta.by --keep t*") == 0
    assert [(m.key, m.id, m.gain, m.kept) for m in io.read_members("out")] == [
        ("a", "1", 5, {"meta.by": "Ada", "tags": ["x"]}),
        ("b", "2", 1, {"meta.by": None, "tags": ["x"]}),
    ]
    assert [(r.line, "REPLICA" in r.reason) for r in io.read_rejected("out")] == [(6, 1), (7, 1)]
    assert "1 update lacked a kept field" in capsys.readouterr().out


def test_a_key_inside_the_primary_key_neither_moves_nor_reaches_other_keys():
    def message(offset, op, user):
        key = {"user": user, "film": 7}
        each = change(op, offset, **{"before" if op == "d" else "after": key | {"stars": offset}})
        return Message(json.dumps(each).encode(), offset=offset, key=json.dumps(key).encode())

    messages = map(message, range(5), "cccud", ["ann", "bob", "cy", "ann", "cy"])
    with beam.Pipeline("FnApiRunner") as pipeline:
        (
            pipeline
            | beam.Create(list(messages))
            | beam.ParDo(ParseMessagesFn("json", None)).with_output_types(EventBatch)
            | io.ReadChanges("debezium")
            | io.MapEvents(lambda row: row | {"points": 10 * row["stars"]})
            | SelectConsistently(1, oracles.Score("points"), id="film", key="user")
            | io.WriteSelection("out")
        )
    assert [(m.key, m.id, m.gain) for m in io.read_members("out")] == [
        *(("ann", "7", 30), ("bob", "7", 10))
    ]


def test_a_day_of_nothing_but_a_truncate_empties_a_shelf_that_has_no_key():
    flags = f"log.jsonl -k 2 --oracle score --field points --max-age 1d --store {STORE}"
    save(*(change("r", 0, {"id": id, "points": id}) for id in range(5)))
    assert select(flags, "--output mon --save-state") == 0
    assert [member.id for member in io.read_shelf(STORE).members] == ["4", "3"]
    save(change("t", 1))
    assert select(flags, "--output tue --resume mon") == 0
    assert io.read_shelf(STORE).members == []


@pytest.mark.parametrize(
    ("record", "reason"),
    [
        ({"id": 1, "points": 2}, "it has no 'op'"),
        ([1], "it has no 'op'"),
        (change("x", 0), "its 'op' is 'x'"),
        (change("c", 0, '{"id": 1}'), "its 'after' is not a row"),
        ({"op": "c", "after": {"id": 1}}, "its 'source.ts_ms' is null"),
        ({"schema": {"fields": 7}, "payload": change("c", 0, {"id": 1})}, "TypeError"),
    ],
)
def test_what_is_no_change_is_rejected_with_its_line(record, reason):
    others = [None, {"schema": None, "payload": None}, change("m", 0)]
    batch = EventBatch([*others, record], "log.jsonl", positions=[1, 2, 3, 4])
    read = io.ReadChanges("debezium").changes_in(batch)
    assert (read.events, [(r.line, reason in r.reason) for r in read.rejected]) == ([], [(4, True)])


def test_two_tables_get_a_warning_and_time_may_name_another_field(caplog):
    records = [{"op": "t", "source": {"table": name}, "ts_ms": START_MILLIS + 1} for name in "ab"]
    read = io.ReadChanges("debezium", time="ts_ms").changes_in(EventBatch(records))
    assert read.changes[0].micros == 1000 * START_MILLIS + 1000
    assert "tables 'a' and 'b'" in caplog.text


def test_rows_without_ids_and_steps_that_would_hide_the_deletes_are_refused(capsys):
    save(change("c", 0, {"sku": 1, "points": 1}))
    assert select("log.jsonl --output out -k 1 --oracle score --field points") == 1
    assert "no message key and no field 'id'" in capsys.readouterr().err

    pipeline = beam.Pipeline("FnApiRunner")
    rows = pipeline | io.ReadEvents("log.jsonl") | io.ReadChanges("debezium")
    (
        rows
        | beam.Map(copy.copy).with_output_types(object)
        | "Hidden" >> SelectConsistently(1, oracles.Score("x"))
    )
    with pytest.raises(Exception, match="only MapEvents can stand between"):
        pipeline.run()
    with pytest.raises(OptionError, match="give age_from"):
        rows | SelectConsistently(1, oracles.Score("points"), time="published")
