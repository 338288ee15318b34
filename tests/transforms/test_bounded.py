import dataclasses
import json
import logging
from typing import NamedTuple

import apache_beam as beam
import pytest
from apache_beam.transforms import window as beam_windows
from apache_beam.transforms.window import FixedWindows, SlidingWindows, TimestampedValue

from beam_csm import Rejected, oracles
from beam_csm.events.batch import EventBatch
from tests.transforms.harness import (
    BUNDLED,
    IN_PROCESS,
    PRISM,
    event,
    expected,
    interval,
    random_events,
    run,
    shuffled,
)

EVENTS = random_events(300)
EVERY_DELTA = {"k": 30, "max_changes": 9, "algorithm": "check-point", "keep_empty": True}


def stamp(each):
    return TimestampedValue(each, each["t"])


@pytest.mark.slow
@pytest.mark.parametrize("runner", [IN_PROCESS, BUNDLED, PRISM])
def test_shuffled_events_give_the_deltas_of_a_selector(runner):
    options = {"key": "section", "time": "t", "keep": "xy", "seed": 5, **EVERY_DELTA}
    got = run(shuffled(EVENTS), runner=runner, **options)
    assert (got.deltas, got.snapshots) == expected(EVENTS, **options)
    assert len(got.deltas) == len(EVENTS)
    assert got.rejected == got.derived == []


def test_file_batches_are_taken_in_file_order_whatever_their_ids():
    events = shuffled(EVENTS)
    batches = [
        EventBatch(events[start : start + 25], "f", start // 150, range(start, start + 25))
        for start in range(0, 300, 25)
    ]
    got = run(shuffled(batches), key="section", keep_empty=True)
    assert (got.deltas, got.snapshots) == expected(events, key="section", keep_empty=True)


def test_element_timestamps_serve_as_the_time():
    got = run(beam.Create(shuffled(EVENTS)) | beam.Map(stamp), keep_empty=True)
    assert got.deltas == expected(EVENTS, time="t", keep_empty=True)[0]


class Thirds(beam_windows.NonMergingWindowFn):
    def assign(self, context):
        start = int(context.timestamp) // 33 * 33
        return [beam_windows.IntervalWindow(start, start + 33)]

    def get_window_coder(self):
        return beam.coders.coders.IntervalWindowCoder()


def spans(size, period):
    starts = range(0, 200, period)
    return lambda each: [interval(s, s + size) for s in starts if s <= each["t"] < s + size]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("window_fn", "windows", "runner", "upstream"),
    [
        (FixedWindows(30), spans(30, 30), IN_PROCESS, False),
        (FixedWindows(30), spans(30, 30), BUNDLED, True),
        (SlidingWindows(50, 20), spans(50, 20), IN_PROCESS, True),
        (SlidingWindows(50, 20), spans(50, 20), IN_PROCESS, False),
        (SlidingWindows(50, 20), spans(50, 20), PRISM, False),
        (Thirds(), spans(33, 33), IN_PROCESS, False),
    ],
)
def test_each_window_has_its_own_selection(window_fn, windows, runner, upstream):
    events = [{**each, "t": each["t"] + 50} for each in EVENTS]
    options = {"key": "section", "time": "t", "keep_empty": True}
    if upstream:
        source = beam.Create(shuffled(events)) | beam.Map(stamp) | beam.WindowInto(window_fn)
        got = run(source, runner=runner, **options)
    else:
        got = run(shuffled(events), runner=runner, window=window_fn, **options)
    assert (got.deltas, got.snapshots) == expected(events, windows=windows, **options)


def test_windows_before_1970_end_where_they_should():
    events = [event(-10.0005, "a"), event(-10, "b"), event(-0.0005, "c"), event(0, "d")]
    got = run(events, time="t", window=FixedWindows(10))
    assert [each.members for each in got.snapshots] == [["a"], ["b", "c"], ["d"]]


class Named(NamedTuple):
    id: int
    tags: list


@dataclasses.dataclass
class Data:
    id: int
    tags: list


@pytest.mark.parametrize("kind", [Named, Data, beam.Row])
def test_events_need_not_be_dicts(kind):
    plain = [{"id": each["id"], "tags": each["tags"]} for each in EVENTS[:60]]
    source = beam.Create(shuffled(plain)) | beam.Map(lambda each: kind(**each))
    assert run(source).deltas == expected(plain)[0]


class Lowered(oracles.Coverage):
    def expand(self, events):
        lowered = events | beam.Map(lambda each: {**each, "tags": each["text"].lower().split()})
        return super().expand(lowered)


def test_an_oracle_can_put_its_own_transform_first():
    got = run([{"id": 1, "text": "A a B"}, {"id": 2, "text": "b"}], oracle=Lowered("tags"))
    assert (got.snapshots[0].seq, got.snapshots[0].value) == (2, 2)


def test_every_fault_is_rejected_with_its_place_and_the_rest_goes_on():
    good = event(1, section="s")
    events = [
        good,
        event(2),
        event(3, section=None),
        {**event(4, section="s"), "t": "noon"},
        {"id": "untagged", "t": 5, "section": "s"},
        {**good, "t": 6, "tags": ["other"]},
        {**good, "t": 7},
    ]
    unread = Rejected("{oops", "not JSON", "in.jsonl", 1)
    batch = EventBatch(events, "in.jsonl", 0, range(2, 9), range(12, 19), rejected=[unread])
    got = run([batch], key="section", time="t", keep="t", window=FixedWindows(60))
    by_line = {each.line: each for each in got.rejected}
    assert by_line.pop(1) == unread
    assert {each.file for each in got.rejected} == {"in.jsonl"}
    causes = {13: "missing field 'section'", 14: "null", 15: "'noon'", 16: "'tags'", 17: "e1"}
    assert {line: causes[line] in each.reason for line, each in by_line.items()} == dict.fromkeys(
        causes, True
    )
    assert json.loads(by_line[17].record) == {
        "id": "e1",
        "key": "s",
        "window": interval(0, 60),
        "time": "1970-01-01T00:00:06Z",
        "kept": {"t": 6},
    }
    assert [(each.seq, each.members) for each in got.snapshots] == [(2, ["e1"])]
    assert (got.count("events"), got.count("rejected")) == (2, 6)


def test_an_event_with_no_time_has_no_window():
    got = run([event(1)], window=FixedWindows(10))
    assert [each.reason for each in got.rejected] == [
        "it has no time, so no window: name a time field"
    ]
    assert len(run([event(1)], window=beam_windows.GlobalWindows()).snapshots) == 1


def fussy(events):
    if any(each["id"] == 17 for each in events):
        raise RuntimeError("not that one")
    return len({tag for each in events for tag in each["tags"]})


def test_a_function_that_raises_on_one_event_costs_that_event_alone():
    got = run(shuffled(EVENTS[:40]), oracle=fussy)
    others = [each for each in EVENTS[:40] if each["id"] != 17]
    assert (got.deltas, got.snapshots) == expected(others, oracle=fussy)
    assert ["not that one" in each.reason for each in got.rejected] == [True]


class Brittle(oracles.Coverage):
    def features(self, events, problems):
        fussy(events)
        return super().features(events, problems)


def test_features_that_raise_on_one_event_cost_that_event_alone():
    got = run([EventBatch(EVENTS[:40], "f", 0, range(1, 41))], oracle=Brittle("tags"))
    assert [(each.line, each.reason) for each in got.rejected] == [
        (18, "the oracle raised RuntimeError: not that one")
    ]
    assert got.deltas == expected([each for each in EVENTS[:40] if each["id"] != 17])[0]


@pytest.mark.parametrize("oracle", [oracles.Coverage("tags"), oracles.FacilityLocation("xy")])
def test_an_empty_input_gives_nothing(oracle):
    got = run([], oracle=oracle)
    assert got.deltas == got.snapshots == got.rejected == got.derived == []


def test_snapshots_come_at_multiples_of_seq_and_at_the_end():
    got = run(shuffled(EVENTS), snapshot_every=70)
    assert got.snapshots == [expected(EVENTS[:seq])[1][0] for seq in (70, 140, 210, 280, 300)]


def test_snapshots_come_at_the_end_of_each_interval_of_event_time():
    got = run(shuffled(EVENTS), time="t", snapshot_interval=40)
    ends = [sum(each["t"] < end for each in EVENTS) for end in (40, 80, 120)]
    assert [each.seq for each in got.snapshots] == ends


def test_metrics_count_what_the_deltas_show_and_nothing_is_logged(caplog, recwarn):
    with caplog.at_level(logging.WARNING):
        got = run(EVENTS, **EVERY_DELTA)
    additions = [len(each.added) for each in got.deltas if each.changed]
    [recourse] = got.metric("recourse")
    assert (recourse.count, recourse.max) == (len(additions), max(additions))
    assert (got.count("events"), got.count("changes")) == (300, sum(additions))
    assert got.count("check_point_micros") > 0
    assert got.count("late") == 0
    assert [each.getMessage() for each in caplog.records] == []
    assert [str(each.message) for each in recwarn if "beam_csm" in each.filename] == []
