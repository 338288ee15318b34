"""Recovery as in production: RocksDB, two task managers, and workers that run a wheel."""

import datetime as dt
import json
import random
import re
import time

import pytest

from beam_csm import Selector, View, oracles
from beam_csm.io import read_deltas, read_snapshots
from scripts import services
from tests.runners import articles
from tests.runners.jobs import CLI, IN_PROCESS, running

pytestmark = pytest.mark.runners

INPUT, OUTPUT = "cluster-in", "cluster-out"
KEYS, DAY_MILLIS = 30, 86_400_000
OPTIONS = {"max_changes": 1, "max_age": "1d", "age_from": "born", "keep": "title"}
FLAGS = (
    *("-k", 3, "--oracle", "coverage", "--field", "tags", "--key", "section", "--keep", "title"),
    *("--max-changes", 1, "--max-age", "1d", "--age-from", "born", "--key-groups=4"),
    *("--time", "time"),
)


def now_millis():
    return time.time_ns() // 10**6


def millis_of(delta):
    return round(dt.datetime.fromisoformat(delta.event_time).timestamp() * 1000)


class Story:
    """Events that have seconds left to live, and a few that have a day."""

    def __init__(self, broker, outputs):
        self._broker, self._outputs, self._draw = broker, outputs, random.Random(0)
        self.events = []

    def _more(self, count, lasting=0.1):
        draw, now = self._draw, now_millis()
        return [
            event
            | {"section": f"s{draw.randrange(KEYS)}"}
            | {
                "born": now
                - (draw.random() > lasting) * (DAY_MILLIS - draw.randrange(3000, 40_000))
            }
            for event in articles.articles(count, len(self.events), start=now - count, step=1)
        ]

    def backfill(self, file):
        self.events += self._more(150)
        file.write_text("\n".join(map(json.dumps, self.events)))

    def feed(self, count=150):
        events = self._more(count)
        messages = [{"key": event["section"], "value": json.dumps(event)} for event in events]
        stamps = self._broker.produce(INPUT, messages)
        self.events += [event | {"time": at} for event, at in zip(events, stamps, strict=True)]

    def expected(self, until):
        deltas = []
        for key in {event["section"] for event in self.events}:
            selector = Selector(3, oracles.Coverage("tags"), time="time", key=key, **OPTIONS)
            deltas += selector.add_many(event for event in self.events if event["section"] == key)
            deltas += selector.advance(until)
        return articles.in_order(deltas)

    def await_deltas(self, job, what, stored):
        """Waits for all that are due by now, bar those that the batch job has stored."""
        due = {(each.key, each.seq) for each in self.expected(now_millis()) if each not in stored}
        job.wait_for(lambda: due <= {(each.key, each.seq) for each in self._outputs.deltas()}, what)


@pytest.mark.filterwarnings("ignore:event .* moved the clock")
def test_groups_and_expiry_from_a_backfill_through_a_lost_task_manager_and_a_rescale(
    cluster, submit, broker, expansion, tmp_path
):
    broker.create(INPUT, timestamp_type="LogAppendTime")
    broker.create(OUTPUT)
    batch, out = tmp_path / "batch", tmp_path / "out"
    command = [*CLI, "select", broker.url(INPUT), *FLAGS, "--output", out, "--append"]
    command += ["--kafka-output", broker.url(OUTPUT), "--kafka-expansion-service", expansion]
    command += ["--kafka-timestamp-type", "LogAppendTime", "--resume", batch]
    workers = ["--environment_type=PROCESS", "--sdk_location=container"]
    workers += [f"--environment_config={services.worker_config(tmp_path)}"]

    with broker.reader(OUTPUT) as outputs:
        story = Story(broker, outputs)
        story.backfill(tmp_path / "past.jsonl")
        backfill = [*CLI, "select", tmp_path / "past.jsonl", *FLAGS]
        with running(
            tmp_path / "log", *backfill, "--output", batch, "--save-state", *IN_PROCESS
        ) as job:
            job.finish()
        stored = articles.in_order(read_deltas(batch))

        story.feed()
        with submit(*command, flags=[*workers, "--parallelism=3"]) as job:
            story.await_deltas(job, "the stream had gone on from the backfill", stored)
            begun = job.wait_for(job.flink.checkpoint, "there was a checkpoint")["id"]
            job.wait_for(lambda: job.flink.checkpoint()["id"] > begun + 1, "a checkpoint came")
            settled = outputs.deltas()[:10]

            story.feed()
            cluster.task_managers[0].kill()
            story.feed()
            cluster.task_managers[0] = cluster.start_task_manager()
            story.await_deltas(job, "the job had got over its loss", stored)
            assert job.flink.failures(), "the task manager had no part in the job"

            story.feed()
            savepoint = job.flink.suspend()

        story.feed()
        restore = [*workers, f"--savepoint_path={savepoint}"]
        regrouped = ["--key-groups=5" if each == "--key-groups=4" else each for each in command]
        with submit(*regrouped, flags=restore) as job:
            failure = job.wait_for(job.flink.failures, "other groups were refused")[-1]
            assert re.search("StateError: .*key_groups", failure)

        with submit(*command, flags=restore) as job:
            story.await_deltas(job, "the new job had caught up", stored)
            job.flink.drain()
            job.finish()
        published = outputs.deltas()

    latest = max(map(millis_of, published))
    assert latest <= now_millis(), "the drain made members expire"
    everything = story.expected(now_millis())
    found = articles.without_repeats(stored + published)
    # The last expiries of some keys may have come after the drain.
    last = {delta.key: delta.seq for delta in found}
    expected = [delta for delta in everything if delta.seq <= last[delta.key]]
    # The broker's clock orders and ages the events, while their own field dates the deltas.
    assert articles.undated(found) == articles.undated(expected)
    assert all(published.count(delta) == 1 for delta in settled), "the job began afresh"
    assert not [delta for delta in published if delta in stored], "the backfill was repeated"
    view = View()  # It raises on a gap, so this checks the order in the topic.
    assert sum(map(view.apply, stored + published)) == len(found)
    final = {each.key: sorted(each.members) for each in read_snapshots(out)}
    assert final == {key: sorted(view.members(key)) for key in last}
    assert any(final.values())


def test_a_held_back_swap_comes_across_a_restore_and_a_savepoint_goes_on_at_another_k(
    submit, broker, expansion, tmp_path
):
    source, sink, score = "paced-in", "paced-out", oracles.Score("points")
    broker.create(source, timestamp_type="LogAppendTime")
    broker.create(sink)
    command = [*CLI, "select", broker.url(source), "--oracle", "score", "--field", "points"]
    command += ["--max-swaps", "1/30s", "--key", "desk", "--key-groups", 2, "--append"]
    command += ["--output", tmp_path / "out", "--kafka-output", broker.url(sink)]
    command += ["--kafka-expansion-service", expansion, "--kafka-timestamp-type", "LogAppendTime"]
    options = {"time": "t", "key": "a", "max_swaps": "1/30s"}
    selector, expected = Selector(2, score, **options), []

    def feed(*points):
        for each in points:
            event = {"id": each, "desk": "a", "points": each}
            [stamp] = broker.produce(source, [{"key": "a", "value": json.dumps(event)}])
            expected.extend(selector.add_many([event | {"t": stamp}]))

    def await_deltas(job, what):
        job.wait_for(lambda: len(articles.without_repeats(outputs.deltas())) >= len(expected), what)

    with broker.reader(sink) as outputs:
        feed(1, 2)
        with submit(*command, "-k", 2) as job:
            await_deltas(job, "the shelf was full")
            feed(30, 40)
            await_deltas(job, "the first swap was made")
            savepoint = job.flink.suspend()
        [held] = selector.advance(now_millis() + DAY_MILLIS)
        assert (held.added, len(outputs.deltas())) == (["40"], 3), "the swap was not held back"

        expected.append(held)
        with submit(*command, "-k", 2, flags=[f"--savepoint_path={savepoint}"]) as job:
            await_deltas(job, "the held-back swap came, with no event")
            assert millis_of(held) <= now_millis()
            savepoint = job.flink.suspend()

        with submit(*command, "-k", 1, "--retune", flags=[f"--savepoint_path={savepoint}"]) as job:
            broker.produce(source, [{"key": "a", "value": '{"id": 0, "desk": "a", "points": 0}'}])
            job.wait_for(lambda: outputs.deltas()[-1].version == 5, "the shelf had shrunk")
        *found, last = articles.without_repeats(outputs.deltas())

    assert articles.undated(found) == articles.undated(expected)
    assert millis_of(found[-1]) == millis_of(held)
    assert (last.seq, last.added, last.removed) == (held.seq + 1, [], ["30"])
