"""Kafka's messages and options, as far as they need no broker."""

import argparse
import base64
import io
import json
import re
import socket
import time
from contextlib import nullcontext
from types import SimpleNamespace
from typing import NamedTuple

import apache_beam as beam
import fastavro
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.flink_runner import FlinkRunner
from apache_beam.runners.portability.portable_runner import PortableRunner
from apache_beam.testing import test_stream
from apache_beam.testing.util import assert_that, equal_to

from beam_csm import Delta, OptionError, SelectConsistently, oracles
from beam_csm.cli.select import kafka as cli
from beam_csm.events.batch import EventBatch
from beam_csm.io import decode_delta, kafka, kafka_messages, kafka_readers
from beam_csm.io.formats.base import BATCH_EVENTS, Unreadable
from beam_csm.io.kafka_stalls import WatchForStalls

OLD = {"type": "record", "name": "Event", "fields": [{"name": "id", "type": "string"}]}
NEW = OLD | {"fields": [*OLD["fields"], {"name": "score", "type": "long"}]}


class Message(NamedTuple):
    value: bytes | None
    partition: int = 0
    offset: int = 0
    timestamp: int = 0
    topic: str = "events"
    key: bytes | None = None


def avro(schema, event, schema_id=None):
    fastavro.schemaless_writer(buffer := io.BytesIO(), schema, event)
    return (b"" if schema_id is None else b"\0" + schema_id.to_bytes(4)) + buffer.getvalue()


def test_each_id_of_a_registry_has_its_own_schema():
    parse = kafka_messages.Parser("avro", {7: OLD, 300: NEW})
    assert parse(avro(OLD, {"id": "a"}, 7)) == {"id": "a"}
    assert parse(avro(NEW, {"id": "b", "score": 2}, 300)) == {"id": "b", "score": 2}


def test_json_in_a_registrys_framing_is_read():
    parse = kafka_messages.Parser("json", None)
    for schema_id in (1, 200, 2**31 - 1):
        assert parse(b"\0" + schema_id.to_bytes(4) + '{"id": "é"}'.encode()) == {"id": "é"}
    for other in (avro(OLD, {"id": "a"}, 7), b"\0\0\0\0\x07", b"\0\0\0\0\x0712", b"\0\0\0\0\7{"):
        assert isinstance(parse(other), Unreadable)


def record(name, **fields):
    fields = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "namespace": "news", "fields": fields}


PLACE = record("Place", city="string")
AUTHOR = record("Author", home="Place")
STORY = record("Story", by="news.Author", at=["null", "Place"])


def test_schemas_may_refer_to_one_another_in_any_order():
    parse = kafka_messages.Parser(
        "avro", {1: STORY, 2: AUTHOR, 3: PLACE, 4: ["null", "news.Story"]}
    )
    whole = record("Story", by=record("Author", home=PLACE), at=["null", "Place"])
    story = {"by": {"home": {"city": "Oslo"}}, "at": {"city": "Rome"}}
    assert parse(avro(whole, story, 1)) == parse(avro(["null", whole], story, 4)) == story
    assert parse(avro(PLACE, story["at"], 3)) == story["at"]


@pytest.mark.parametrize(
    ("others", "cause"),
    [({}, "none of the given"), ({2: PLACE, 3: record("Place", town="int")}, "several versions")],
)
def test_a_reference_that_is_missing_or_ambiguous_is_named(others, cause):
    with pytest.raises(OptionError, match=f"refers to news.Place, .*{cause}"):
        kafka_messages.Parser("avro", {1: AUTHOR, **others})


def test_the_producer_never_gives_up_on_a_delta_unless_it_is_told_to():
    config = kafka.WriteKafkaDeltas("127.0.0.1:9092", "out")._config
    assert int(config["retries"]) == int(config["delivery.timeout.ms"]) == 2**31 - 1
    told = kafka.WriteKafkaDeltas("127.0.0.1:9092", "out", config={"retries": 5})
    assert told._config["retries"] == "5"


@pytest.mark.parametrize(
    ("runner", "version", "flags", "splittable", "outcome"),
    [
        (FlinkRunner, "2.75.0", [], True, "refused"),
        (FlinkRunner, "2.75.0", [], False, None),
        (FlinkRunner, "2.75.0", ["--savepoint_path=old"], True, "grows until"),
        (PortableRunner, "2.74.0", [], True, "grows until"),
        (FlinkRunner, "2.76.0", [], True, None),
        (FlinkRunner, "2.76.0", ["--savepoint_path", "old"], True, "will read nothing"),
    ],
)
def test_the_splittable_reader_is_guarded_around_beam_2_76(
    runner, version, flags, splittable, outcome, monkeypatch, caplog
):
    """No runner is started: the pipeline is only looked at."""
    monkeypatch.setattr(beam, "__version__", version)
    monkeypatch.setattr(kafka_readers, "_is_splittable", lambda read: splittable)
    pipeline = SimpleNamespace(runner=runner(), options=PipelineOptions(flags))
    with pytest.raises(OptionError, match="before Beam") if outcome == "refused" else nullcontext():
        kafka_readers.check(None, pipeline)
        said = [each.message for each in caplog.records if each.name == kafka_readers.__name__]
        assert [outcome in each for each in said] == [True] * bool(outcome)


@pytest.mark.parametrize(
    ("schema", "value", "cause"),
    [
        (OLD, avro(NEW, {"id": "a", "score": 2}), "1 of its 3 bytes are left over"),
        (NEW, avro(OLD, {"id": "a"}), "not Avro of the given schema"),
        (OLD, avro(OLD, {"id": "a"}, 7), "give the schema with its id"),
        (OLD, b"\xfe\xff\xff\xff\xff\xff\xff\xff\x7f", "not Avro of the given schema"),
        ({7: OLD}, avro(OLD, {"id": "a"}, 8), "the id 8, which was not given"),
        ({7: OLD}, avro(OLD, {"id": "abcdef"}), "does not start with a schema's id"),
    ],
)
def test_unreadable_avro_is_kept_with_its_cause(schema, value, cause):
    found = kafka_messages.Parser("avro", schema)(value)
    assert isinstance(found, Unreadable)
    assert cause in found.reason
    assert base64.b64decode(found.text) == value


@pytest.mark.parametrize(("format", "schema"), [("json", None), ("avro", OLD)])
@pytest.mark.parametrize(("value", "cause"), [(None, "tombstone"), (b"", "empty")])
def test_a_message_with_nothing_in_it(format, schema, value, cause):
    assert cause in kafka_messages.Parser(format, schema)(value).reason


def test_a_batch_is_bounded_and_holds_the_watermark_for_its_earliest_message():
    parse = kafka.ParseMessagesFn("json", None)
    parse.start_bundle()
    messages = [Message(b"{}", 0, n, 90_000 - n) for n in range(BATCH_EVENTS + 1)]

    [full] = (batch for message in messages for batch in parse.process(message))
    [rest] = parse.finish_bundle()

    assert (len(full.value.events), rest.value.positions) == (BATCH_EVENTS, [BATCH_EVENTS])
    assert full.timestamp.micros == min(full.value.timestamps) == 1000 * messages[-2].timestamp


def test_partition_and_offset_order_and_name_events_that_have_no_id():
    places = [(1, 0), (0, 10), (0, 9)]
    messages = [Message(json.dumps({"tag": str(place)}).encode(), *place) for place in places]
    with beam.Pipeline("FnApiRunner") as pipeline:
        result = (
            pipeline
            | beam.Create(messages)
            | beam.ParDo(kafka.ParseMessagesFn("json", None)).with_output_types(EventBatch)
            | SelectConsistently(3, oracles.Coverage("tag"))
        )
        found = result.deltas | beam.Map(lambda delta: (delta.seq, delta.event_id))
        assert_that(found, equal_to([(1, "0:9"), (2, "0:10"), (3, "1:0")]))


def batch_of(parse, *messages):
    parse.start_bundle()
    assert [batch for message in messages for batch in parse.process(message)] == []
    [batch] = parse.finish_bundle()
    return batch.value


def test_a_tombstone_becomes_what_the_users_function_makes_of_its_key():
    def deletion(key):
        return None if key == b"skip" else {"id": int(key), "gone": True}

    keys = [b"7", b"skip", b"\xff", None]
    messages = [Message(None, offset=n, key=key) for n, key in enumerate(keys)]
    batch = batch_of(kafka.ParseMessagesFn("json", None, deletion), *messages)

    assert (batch.events, batch.positions) == ([{"id": 7, "gone": True}], [0])
    assert [(each.record, each.line) for each in batch.rejected] == [("\\xff", 2), ("null", 3)]
    assert batch.rejected[0].reason.startswith("on_tombstone raised ValueError")


@pytest.mark.parametrize("format", ["json", "avro"])
def test_a_delta_too_large_for_kafka_goes_without_its_kept_fields(format, caplog):
    delta = Delta("k", None, 1, "a", None, ["a"], [], 1.0, 1, json.dumps({"a": {"t": "x" * 2000}}))

    assert decode_delta(kafka.to_messages(delta, format, 3000)[0][1]).kept == delta.kept
    assert not caplog.text
    cut = decode_delta(kafka.to_messages(delta, format, 2000)[0][1])
    assert (cut[:-1], cut.kept) == (delta[:-1], {"a": {}})
    assert "without its kept fields" in caplog.text


@pytest.mark.parametrize("format", ["json", "avro"])
def test_a_delta_whose_ids_are_too_large_for_kafka_is_named_and_left_out(format, caplog):
    delta = Delta("k", None, 7, "a" * 1000, None, ["a" * 1000], [], 1.0, 1)
    assert kafka.to_messages(delta, format, 2000) == []
    assert re.search(r"ERROR.*delta 7 of key 'k'.*gap", caplog.text)


@pytest.mark.parametrize(("watermark", "stalls"), [(10, 1), (10.5, 1), (12, 0)])
def test_a_watermark_that_stands_still_is_named(watermark, stalls, caplog):
    stream = (
        test_stream.TestStream()
        .add_elements([10])
        .add_elements([11])
        .advance_watermark_to(watermark)
    )
    stream.advance_processing_time(round(time.time()) + 1000).advance_processing_time(1000)
    with beam.Pipeline("BundleBasedDirectRunner", PipelineOptions([], streaming=True)) as pipeline:
        times = pipeline | stream.advance_watermark_to_infinity()
        batches = times | beam.Map(lambda at: EventBatch([{}], timestamps=[at * 10**6]))
        batches | WatchForStalls("events")
    assert caplog.text.count("the watermark of topic events has not passed") == stalls


def test_deltas_with_no_key_still_share_one():
    delta = Delta(None, None, 1, "a", None, ["a"], [], 1.0, 1)
    assert kafka.to_messages(delta, "json")[0][0] == b""


def parse_flags(*flags):
    parser = argparse.ArgumentParser()
    parser.add_argument("inputs", nargs="+")
    parser.add_argument("--format")
    parser.add_argument("--output-format", default="jsonl")
    cli.add_arguments(parser)
    return parser.parse_args(flags)


TOPIC = "kafka://127.0.0.1:9092/events"


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "old.avsc").write_text(json.dumps(OLD))
    (tmp_path / "wrong.avsc").write_text('{"type": "recrod"}')
    (tmp_path / "escape").write_text("a.b=c\\\n  d\npassword=\\uhunter2\n")
    (tmp_path / "words").write_text("# a comment\nhunter2\n")
    (tmp_path / "client.properties").write_text(
        "# TLS\nsecurity.protocol = SASL_SSL\n\n"
        'sasl.jaas.config=Plain required \\\n    password="hunter2";\nauto.offset.reset: latest'
    )


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["kafka://127.0.0.1:9092"], "kafka://HOST:PORT/TOPIC"),
        (["kafka://127.0.0.1/events"], "must be HOST:PORT"),
        (["kafka://127.0.0.1:9092/a b"], "not a topic's name"),
        (["kafka://me:hunter2@127.0.0.1:9092/events"], "--kafka-config"),
        ([TOPIC, "--format", "csv"], "'json' or 'avro'"),
        ([TOPIC, "--format", "avro"], "--kafka-schema"),
        ([TOPIC, "--format", "json", "--kafka-schema", "old.avsc"], "goes with the format 'avro'"),
        ([TOPIC, "--kafka-schema", "absent.avsc"], "cannot read absent.avsc"),
        ([TOPIC, "--kafka-schema", "words"], "words is not JSON"),
        ([TOPIC, "--kafka-schema", "wrong.avsc"], "schema is not valid"),
        ([TOPIC, "--kafka-schema", "old.avsc", "--kafka-schema", "2=old.avsc"], "its own id"),
        ([TOPIC, "--kafka-config", "words"], "line 2 is not NAME=VALUE"),
        ([TOPIC, "--kafka-config", "escape"], "line 3 has a"),
        ([TOPIC, "--kafka-expansion-service", "8097"], "must be HOST:PORT"),
        ([TOPIC, "--kafka-output", TOPIC], "its own deltas"),
        ([TOPIC, "--kafka-output", "deltas"], "kafka://HOST:PORT/TOPIC"),
    ],
)
def test_a_wrong_flag_is_refused_before_the_job_starts(flags, message):
    args = parse_flags(*flags)
    with pytest.raises(OptionError, match=message) as caught:
        cli.source(args), cli.sink(args)
    assert "hunter2" not in str(caught.value)


def test_an_expansion_service_that_is_down_is_named():
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(OptionError, match=f"no expansion service answers at {address}"):
            cli.source(parse_flags(TOPIC, "--kafka-expansion-service", address))


@pytest.mark.usefixtures("files")
def test_client_settings_reach_the_connector_and_not_the_display_data():
    read = cli.source(parse_flags(TOPIC, "--kafka-config", "client.properties"))

    assert read._config["sasl.jaas.config"] == 'Plain required password="hunter2";'
    assert read._config["security.protocol"] == "SASL_SSL"
    assert read._config["auto.offset.reset"] == "latest"
    assert "hunter2" not in str(read.display_data())


@pytest.mark.parametrize(
    ("line", "value"),
    [
        (rb"a.b=C:\\keys\\store.jks", r"C:\keys\store.jks"),
        (rb"a.b=pass\=word\#\!\ \q", "pass=word#! q"),
        (
            b"a.b=-----BEGIN-----\\n\\\r\n   AAAA\\n-----END-----",
            "-----BEGIN-----\nAAAA\n-----END-----",
        ),
        (b"a.b=ends in \\\\\nc.d=e", "ends in \\"),
        (b"a.b=one \\\n  # no comment", "one # no comment"),
        (b"# a comment is not continued \\\na.b   spaced  ", "spaced  "),
        (rb"a\.b:\u00e9\uD83D\uDE00", "é😀"),
        (b"a.b=\xe9\x85x", "é\x85x"),
        ("\ufeffa.b=é".encode(), "é"),
        (b"a.b", ""),
    ],
)
def test_client_settings_are_read_as_java_reads_them(line, value, tmp_path):
    (tmp_path / "file").write_bytes(line)
    read = cli.source(parse_flags(TOPIC, "--kafka-config", str(tmp_path / "file")))
    assert read._config["a.b"] == value
