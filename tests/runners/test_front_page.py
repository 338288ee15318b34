"""A front page from a change log: by the example from a file, and on Flink from Kafka."""

import datetime as dt
import json
import math
import time

import pytest

from beam_csm import View
from beam_csm.io import read_deltas, read_rejected, read_shelf, read_snapshots
from tests.runners.jobs import CLI, running

JOB = "pipelines/front_page.py"
DAY = 86_400
UNSENT = "__debezium_unavailable_value"


def row(id, published, **more):
    moment = dt.datetime.fromtimestamp(published, dt.UTC).isoformat()
    story = {"id": id, "title": f"Story {id}", "site": f"site{id}", "tags": [f"tag{id}"]}
    return story | {"points": 10, "published": moment, "pinned": False, "hidden": None} | more


def change(op, at, after=None, before=None):
    return {"op": op, "ts_ms": round(1000 * at), "before": before, "after": after, "source": {}}


def with_schema(payload):
    return {"schema": {"type": "struct"}, "payload": payload}


def test_from_a_file(tmp_path):
    now = 1_714_557_600
    records = [
        change("r", now, row(1, now - DAY + 30)),
        *(change("c", now + n, row(n, now, site="busy", points=10 * n)) for n in (2, 3, 4)),
        with_schema(change("c", now + 5, row(5, now))),
        change("c", now + 6, row(6, now)),
        change("c", now + 7, row(7, now, points=0, pinned=True)),
        change("u", now + 8, row(2, now, site="busy", points=1, title="Renamed")),
        change("u", now + 8, row(2, now, site="busy", points=900, title=UNSENT)),
        change("d", now + 9, before={"id": 5}),
        None,
        change("x", now + 10),
        change("u", now + 60, row(6, now, hidden=True)),
    ]
    (tmp_path / "log.jsonl").write_text("\n".join(map(json.dumps, records)))
    out, store = tmp_path / "out", f"sqlite:///{tmp_path}/page.db"
    flags = "--changes", tmp_path / "log.jsonl", "--output", out, "--store", store
    with running(tmp_path / "log", JOB, *flags) as job:
        job.finish()

    deltas, last = list(read_deltas(out)), list(read_snapshots(out))[-1]
    assert {id for delta in deltas for id in delta.added} == set("1234567")
    assert max(len(delta.added) for delta in deltas) == 1
    assert sorted(last.members) == ["2", "4", "7"]
    assert last.kept["2"]["title"] == "Renamed"
    assert [member.id for member in read_shelf(store).members] == ["2", "4", "7"]
    [rejected] = read_rejected(out)
    assert (rejected.line, "'op' is 'x'" in rejected.reason) == (12, True)


@pytest.mark.runners
def test_on_flink_members_expire_in_silence_across_a_restore_and_not_in_a_drain(
    submit, broker, expansion, tmp_path
):
    broker.create("stories", timestamp_type="LogAppendTime")
    broker.create("front-page")
    out = tmp_path / "out"
    command = [*CLI, "select", broker.url("stories"), "--changes", "debezium", "--output", out]
    command += ["-k", 10, "--oracle", "coverage", "--field", "tags", "--relevance", "points"]
    command += ["--half-life", "6h", "--max-age", "1d", "--age-from", "published", "--append"]
    command += ["--max-changes", 1, "--kafka-output", broker.url("front-page")]
    command += ["--kafka-timestamp-type", "LogAppendTime", "--kafka-expansion-service", expansion]

    def send(*records):
        """Each is an id and its change, or None for its tombstone."""
        messages = [
            {"key": json.dumps(with_schema({"id": id})), "value": record and json.dumps(record)}
            for id, record in records
        ]
        broker.produce("stories", messages)

    def removals():
        return {id: delta for delta in reader.deltas() for id in delta.removed}

    def await_expiry(job, id):
        job.wait_for(lambda: id in removals(), f"story {id} had expired")
        assert time.time() >= ends[id]
        assert dt.datetime.fromisoformat(removals()[id].event_time).timestamp() == ends[id]

    with broker.reader("front-page") as reader:
        now = time.time()
        send(*((id, change("c", now, row(id, now))) for id in ("deleted", "compacted", "lasting")))
        send(("deleted", change("d", now, before={"id": "deleted"})), ("deleted", None))
        send(("compacted", None))
        broker.produce("stories", [{"key": None, "value": None}])
        with submit(*command) as job:
            job.wait_for(
                lambda: removals().keys() == {"deleted", "compacted"}, "deletes were taken"
            )
            # However slow the machine, some will end before the restore and some after it.
            now = round(time.time())
            ends = {str(n): now + round(4 * 1.7**n) for n in range(9)}
            send(*((id, change("c", now, row(id, end - DAY))) for id, end in ends.items()))
            await_expiry(job, "0")
            savepoint = job.flink.suspend()
        next_to_end = next(id for id, end in ends.items() if end > time.time() + 10)

        with submit(*command, flags=[f"--savepoint_path={savepoint}"]) as job:
            await_expiry(job, next_to_end)
            job.flink.drain()
            job.finish()
            assert job.flink.failures() == []

        view = View()
        assert all(map(view.apply, reader.deltas()))
    last = max(read_snapshots(out), key=lambda snapshot: snapshot.seq)
    assert sorted(last.members) == sorted(view.members())
    alive = {id for id, end in ends.items() if end > time.time()} | {"lasting"}
    assert alive <= set(last.members)
    assert [id for id in last.members if ends.get(id, math.inf) <= ends[next_to_end]] == []
    assert [each.line for each in read_rejected(out) if "tombstone" in each.reason]
