"""Kafka to Flink to Kafka, through a worker's failure, the broker's restart and Flink's death."""

import contextlib
import json
import time

import pytest

from beam_csm import Delta
from beam_csm.io.encoding import decode
from beam_csm.view import View
from scripts import services
from tests.runners import articles
from tests.runners.failing_job import GROUP, INPUT, OUTPUT
from tests.runners.jobs import CHECKPOINTS, flink_flags, running

pytestmark = pytest.mark.runners

STAGE = 200


class Story:
    """Feeds the input topic, and knows what the output topic should hold."""

    def __init__(self, broker, inputs, outputs):
        self._broker, self._inputs, self._outputs = broker, inputs, outputs
        self.events, self.expected = [], []

    def feed(self, count, start=None, keyed=True):
        if start is None:
            start = max(time.time_ns() // 10**6, self.events[-1]["time"] + 1)
        events = articles.articles(count, first=len(self.events), start=start, step=1)
        messages = [
            {
                "value": json.dumps(event),
                "timestamp": event["time"],
                **({"key": event["section"]} if keyed else {"partition": number % 2}),
            }
            for number, event in enumerate(events)
        ]
        self._broker.produce(INPUT, messages)
        self.events += events
        before, self.expected = self.expected, articles.expected_deltas(self.events)
        assert len(self.expected) > len(before)

    def published(self):
        return [decode(message.value(), Delta) for message in self._outputs.messages()]

    def is_published(self):
        versions = {(delta.key, delta.version) for delta in self.published()}
        return versions >= {(delta.key, delta.version) for delta in self.expected}

    def is_checkpointed(self):
        """The reader commits its offsets when a checkpoint is complete."""
        return self._inputs.committed() == len(self.events)


def checkpoints(folder):
    """The complete ones, oldest first."""
    complete = (path.parent for path in folder.glob("checkpoints/*/chk-*/_metadata"))
    return sorted(complete, key=lambda path: int(path.name.removeprefix("chk-")))


@pytest.fixture
def story(broker):
    broker.create(INPUT, OUTPUT)
    with broker.reader(INPUT, GROUP) as inputs, broker.reader(OUTPUT) as outputs:
        yield Story(broker, inputs, outputs)


def test_deltas_survive_a_failed_worker_broker_and_cluster(story, broker, expansion, tmp_path):
    fuse, gate = tmp_path / "fuse", tmp_path / "gate"

    @contextlib.contextmanager
    def job_on_new_cluster(name, restore=None):
        with services.flink(tmp_path / name, restore, retained=1000) as flink:
            arguments = [broker.servers, expansion, fuse, gate, *flink_flags(flink), *CHECKPOINTS]
            command = ["-m", "tests.runners.failing_job", *arguments]
            with running(tmp_path / f"{name}.log", *command, runner=flink) as job:
                yield flink, job

    # A backlog with each key spread over both partitions, which only the watermark puts in order.
    story.feed(STAGE, start=articles.START_MILLIS, keyed=False)
    backlog_deltas = story.expected
    with job_on_new_cluster("first") as (flink, job):
        job.wait_for(story.is_published, "the backlog's deltas were published")
        # The next checkpoint may have begun before those deltas, but not the one after it.
        enough = len(checkpoints(tmp_path / "first")) + 2
        job.wait_for(lambda: len(checkpoints(tmp_path / "first")) >= enough, "a checkpoint came")

        fuse.touch()
        story.feed(STAGE)
        job.wait_for(story.is_published, "the job got over its worker's failure")
        assert "the fuse blew" in flink.log.read_text()

        # The job holds these deltas back until the broker is gone, and so sends them into the gap.
        failures = flink.log.read_text().count("RUNNING to RESTARTING")
        assert failures, "the log no longer tells of a restart in these words"
        gate.touch()
        story.feed(STAGE)
        job.wait_for(gate.read_text, "a delta had reached the gate")
        broker.service.kill()
        gate.unlink()
        broker.service.start_again()
        job.wait_for(story.is_published, "the job got over the broker's restart")
        assert flink.log.read_text().count("RUNNING to RESTARTING") == failures

        # These are dated ahead, so that the checkpoint finds them waiting for their timers.
        story.feed(STAGE, start=time.time_ns() // 10**6 + 6000)
        job.wait_for(story.is_checkpointed, "the waiting events were in a checkpoint")
        checkpoint = checkpoints(tmp_path / "first")[-1]

        # What is published from here on is not in that checkpoint, and so must come again.
        story.feed(STAGE)
        job.wait_for(story.is_published, "deltas after the checkpoint were published")
        flink.kill()

    story.feed(STAGE)
    with job_on_new_cluster("second", restore=checkpoint) as (_, job):
        job.wait_for(story.is_published, "the new job caught up")

    published = story.published()
    assert articles.without_repeats(published) == story.expected
    assert len(published) > len(story.expected), "nothing was repeated, so nothing was rolled back"
    assert all(published.count(delta) == 1 for delta in backlog_deltas), "the job began afresh"
    view = View()  # It raises on a gap, so this checks the order in the topic.
    assert sum(map(view.apply, published)) == len(story.expected)
