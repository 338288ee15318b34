"""The command and the example job, from a real topic through Flink to a real topic."""

import io
import json
import os
import re
import sys
import time
from pathlib import Path

import apache_beam as beam
import fastavro
import pytest
from apache_beam.io.kafka import ReadFromKafka

from beam_csm import Delta
from beam_csm.cli import main
from beam_csm.io import kafka_readers, read_deltas, read_rejected, read_snapshots
from beam_csm.io.encoding import decode
from beam_csm.view import View
from scripts import services
from tests.runners import articles, readers_job
from tests.runners.jobs import CLI, ROOT

pytestmark = pytest.mark.runners

EVENTS = articles.articles(480)
SCHEMA = {
    "type": "record",
    "name": "Article",
    "fields": [
        {"name": "id", "type": "string"},
        {"name": "section", "type": "string"},
        {"name": "title", "type": "string"},
        {"name": "tags", "type": {"type": "array", "items": "string"}},
    ],
}


def as_avro(event):
    fastavro.schemaless_writer(buffer := io.BytesIO(), SCHEMA, event)
    return buffer.getvalue()


def spread(values, events=EVENTS):
    """With no keys, and with each section in both partitions."""
    return [
        {"value": value, "timestamp": event["time"], "partition": number % 2}
        for number, (event, value) in enumerate(zip(events, values, strict=True))
    ]


def await_deltas(job, broker, topic, count, format="json"):
    """The topic's deltas, after a check that each key's are in one partition and in order."""
    with broker.reader(topic) as reader:
        job.wait_for(lambda: len(reader.messages()) >= count, "all deltas were published")
        messages = reader.messages()
    deltas = [decode(message.value(), Delta, format) for message in messages]
    assert [message.key().decode() for message in messages] == [delta.key for delta in deltas]
    partitions = {(message.key(), message.partition()) for message in messages}
    assert len(partitions) == len(articles.SECTIONS)
    view = View()
    assert all(map(view.apply, deltas))
    return articles.in_order(deltas)


def test_select_json_by_the_minute_to_a_topic_and_to_files(submit, broker, expansion, tmp_path):
    broker.create("json-in", "json-out")
    bad_values = [b'{"id": "torn', None, b"\xff", b'{"id": "x", "section": null, "tags": ["a"]}']
    bad = [{"value": value, "partition": 1, "timestamp": EVENTS[0]["time"]} for value in bad_values]
    bad[0]["headers"] = [("trace", None), ("é", b"\xff")]
    broker.produce("json-in", bad + spread(map(json.dumps, EVENTS)))
    expected, out = articles.expected_deltas(EVENTS, articles.minute_of), tmp_path / "out"

    with submit(
        *(*CLI, "select", broker.url("json-in"), *articles.FLAGS, "--window", "1m"),
        *("--output", out, "--kafka-output", broker.url("json-out")),
        *("--kafka-expansion-service", expansion),
    ) as job:
        assert await_deltas(job, broker, "json-out", len(expected)) == expected
        job.wait_for(lambda: len(list(read_deltas(out))) >= len(expected), "deltas were in files")
        job.wait_for(lambda: len(list(read_snapshots(out))) >= 10, "all windows had ended")
        job.wait_for(lambda: len(list(read_rejected(out))) >= 4, "bad messages were rejected")

    assert articles.in_order(read_deltas(out)) == expected
    assert sum(snapshot.seq for snapshot in read_snapshots(out)) == len(EVENTS)
    rejected = sorted(read_rejected(out), key=lambda record: record.line)
    assert [(record.file, record.line) for record in rejected] == [
        ("json-in/1", offset) for offset in range(4)
    ]
    for record, cause in zip(rejected, ["JSON", "no value", "UTF-8", "'section'"], strict=True):
        assert cause in record.reason


def test_select_avro_in_the_order_of_the_brokers_clock(submit, broker, expansion, tmp_path):
    broker.create("avro-in", timestamp_type="LogAppendTime")
    broker.create("avro-out")
    (tmp_path / "article.avsc").write_text(json.dumps(SCHEMA))
    # The other partition stays empty, which under CreateTime would stop the watermark.
    broker.produce("avro-in", [{"value": as_avro(event), "partition": 0} for event in EVENTS])
    expected = articles.expected_deltas(EVENTS)

    with submit(
        *(*CLI, "select", broker.url("avro-in"), *articles.FLAGS, "--output", tmp_path / "out"),
        *("--kafka-schema", tmp_path / "article.avsc", "--kafka-timestamp-type", "LogAppendTime"),
        *("--kafka-output", broker.url("avro-out"), "--output-format", "avro"),
        *("--kafka-expansion-service", expansion),
    ) as job:
        deltas = await_deltas(job, broker, "avro-out", len(expected), "avro")

    assert articles.undated(deltas) == articles.undated(expected)


def test_a_topic_goes_on_from_a_batch_job_with_open_windows(submit, broker, expansion, tmp_path):
    history, live, out = tmp_path / "history.jsonl", EVENTS[300:], tmp_path / "out"
    history.write_text("".join(json.dumps(event) + "\n" for event in EVENTS[:300]))
    flags = [*map(str, articles.FLAGS), "--time=time", "--window=1m", f"--output={out}"]
    assert main(["select", str(history), *flags, "--save-state"]) == 0
    earlier = list(read_deltas(out))
    expected = articles.expected_deltas(EVENTS, articles.minute_of)
    broker.create("live-in")
    stale = EVENTS[0] | {"id": "stale"}
    broker.produce("live-in", spread(map(json.dumps, [stale, *live]), [stale, *live]))

    with submit(
        *(*CLI, "select", broker.url("live-in"), *flags, "--resume", out, "--append"),
        *("--key-groups", 2, "--kafka-expansion-service", expansion),
    ) as job:
        job.wait_for(lambda: len(list(read_deltas(out))) >= len(expected), "deltas were in files")
        job.wait_for(lambda: list(read_rejected(out)), "the event of an ended window was rejected")

    assert len(earlier) < len(expected)
    assert articles.in_order(read_deltas(out)) == expected
    assert [json.loads(each.record)["id"] for each in read_rejected(out)] == ["stale"]


def test_the_example_job(submit, broker, expansion, tmp_path):
    broker.create("articles", "shelf-deltas")
    broker.produce("articles", spread(map(json.dumps, EVENTS)))
    expected = articles.expected_deltas(EVENTS, k=10, options={"keep": "title", "max_changes": 1})
    out = tmp_path / "out"

    with submit(
        *("pipelines/kafka_shelves.py", "--servers", broker.servers, "--output", out),
        *("--expansion-service", expansion),
    ) as job:
        assert await_deltas(job, broker, "shelf-deltas", len(expected)) == expected
        job.wait_for(lambda: len(list(read_snapshots(out))) >= 10, "each minute had its snapshots")


def test_the_recipe_for_each_users_shelf(submit, cluster, broker, expansion, tmp_path):
    [recipe] = re.findall(r"```sh\n(.*kafka://[^`]*)\n```", (ROOT / "docs/recipes.md").read_text())
    broker.create("seen", "shelves")
    start = time.time_ns() // 10**6 - 3_600_000
    events = [event | {"user": event["section"]} for event in articles.articles(200, start=start)]
    broker.produce("seen", spread(map(json.dumps, events), events))
    expected = articles.expected_deltas(events, k=10, options={"max_changes": 1, "max_age": "30d"})
    given = {
        "KAFKA_SERVERS": broker.servers,
        "EXPANSION_SERVICE": expansion,
        "FLINK_ENDPOINT": cluster.address,
        "PYTHONPATH": ROOT,
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
    }
    shell = ["env", *(f"{name}={value}" for name, value in given.items()), "bash"]

    with submit("-c", f'cd "$0" && {recipe} "$@"', tmp_path, python=shell) as job:
        assert await_deltas(job, broker, "shelves", len(expected)) == expected


def test_transactions_and_quiet_partitions_under_both_readers(submit, broker, expansion, tmp_path):
    """The committed events' deltas come, and the job names each watermark that stands still."""
    broker.create(readers_job.OUTPUT)
    expected = []
    for topic in readers_job.FLOWING + readers_job.STALLING:
        _, kind, written = topic.split("-")
        broker.create(topic, timestamp_type=kind.replace("ProcessingTime", "CreateTime"))
        events = [event | {"section": f"{topic}/{n % 2}"} for n, event in enumerate(EVENTS[:160])]
        messages = [
            {"value": json.dumps(event), "timestamp": event["time"], "partition": n % int(written)}
            for n, event in enumerate(events)
        ]
        for start, ending in ((0, "commit"), (50, "abort"), (100, "commit")):
            broker.produce(topic, messages[start : start + 50], ending)
        expected += articles.expected_deltas(events[:50] + events[100:150])

    def is_splittable(service):
        read = ReadFromKafka(
            {"bootstrap.servers": broker.servers}, [topic], expansion_service=service
        )
        beam.Pipeline("FnApiRunner") | read
        return kafka_readers._is_splittable(read)

    with (
        services.expansion(tmp_path, "splittable") as splittable,
        broker.reader(readers_job.OUTPUT) as reader,
        submit(
            *("-m", "tests.runners.readers_job", broker.servers, expansion, splittable.address)
        ) as job,
    ):
        assert (is_splittable(expansion), is_splittable(splittable.address)) == (False, True)
        job.wait_for(lambda: len(reader.messages()) >= len(expected), "all deltas were published")
        warnings = [f"the watermark of topic {topic} has not" for topic in readers_job.STALLING]
        job.wait_for(lambda: all(each in job.output() for each in warnings), "stalls were named")
        assert articles.undated(articles.in_order(reader.deltas())) == articles.undated(
            articles.in_order(expected)
        )
