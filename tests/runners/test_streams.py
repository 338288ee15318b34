"""Unbounded input, with a watermark that the test moves, on the real runners' timers."""

import json
import random

import pytest
from apache_beam.transforms.window import FixedWindows

from beam_csm.io import read_deltas, read_rejected, read_snapshots
from tests.runners import articles
from tests.runners.jobs import running
from tests.transforms.harness import in_order, run

pytestmark = pytest.mark.runners


def play(folder, script, lateness, flags, shards=0):
    (folder / "script.json").write_text(json.dumps(script))
    arguments = [folder / "script.json", folder / "out", lateness, shards, *flags]
    with running(folder / "job.log", "-m", "tests.runners.scripted_job", *arguments) as job:
        job.finish()
    return folder / "out"


def once_each(records):
    """Prism repeats outputs when it splits a slow bundle that has timers (Beam 35771)."""
    return list({repr(record): record for record in records}.values())


def out_of_order(events):
    draw = random.Random(0)
    waiting = sorted(events, key=lambda event: event["time"] + draw.randrange(20_000))
    script = []
    while waiting:
        script += [min(event["time"] for event in waiting), waiting[:40]]
        del waiting[:40]
    return script


@pytest.mark.parametrize("runner_flags", ["prism", "flink"], indirect=True)
def test_events_out_of_order_are_taken_in_order(runner_flags, tmp_path):
    events = articles.articles(480)

    output = play(tmp_path, out_of_order(events), 0, runner_flags)

    expected = articles.expected_deltas(events, articles.minute_of)
    assert articles.in_order(once_each(read_deltas(output))) == expected
    assert sum(snapshot.seq for snapshot in once_each(read_snapshots(output))) == len(events)
    assert list(read_rejected(output)) == []


@pytest.mark.parametrize("runner_flags", ["flink"], indirect=True)
def test_shards_give_the_output_of_a_bounded_run(runner_flags, tmp_path):
    events = articles.articles(240)

    output = play(tmp_path, out_of_order(events), 0, runner_flags, shards=3)

    options = {"key": "section", "time": "time", "window": FixedWindows(60), **articles.OPTIONS}
    wanted = run(events, articles.K, shards=3, **options)
    assert in_order(read_deltas(output)) == wanted.deltas
    assert in_order(read_snapshots(output)) == wanted.snapshots


def test_on_prism_a_late_event_never_restarts_its_window(prism_flags, tmp_path):
    """Prism gives an expired window fresh state, where a plain DoFn would count from 1 again."""
    on_time = [event | {"section": "art"} for event in articles.articles(20)]
    late, expired = (
        {"id": name, "section": "art", "time": on_time[0]["time"], "title": name}
        | {"tags": [f"{name}{number}" for number in range(50)]}
        for name in ("late", "expired")
    )
    end = articles.START_MILLIS + 60_000
    script = [on_time, end + 10_000, [late], end + 40_000, [expired], end + 50_000]

    output = play(tmp_path, script, 30, prism_flags)

    deltas = articles.in_order(read_deltas(output))
    assert deltas == articles.expected_deltas([*on_time, late], articles.minute_of)
    assert (deltas[-1].event_id, deltas[-1].seq) == ("late", 21)
    assert sorted(snapshot.seq for snapshot in read_snapshots(output)) == [20, 21]
    [rejected] = read_rejected(output)
    assert json.loads(rejected.record)["id"] == "expired"
    assert "allowed lateness" in rejected.reason
