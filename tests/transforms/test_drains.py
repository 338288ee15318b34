"""A drain leaves a living shelf as it is, in whichever order the runner fires its timers."""

import math
from types import SimpleNamespace

import apache_beam as beam
import pytest
from apache_beam.runners.dataflow.dataflow_runner import DataflowRunner
from apache_beam.transforms.window import FixedWindows, IntervalWindow

from beam_csm.transforms.streaming import graph
from tests.transforms.driver import Conditions, Driver, in_all_conditions
from tests.transforms.harness import BUNDLED, Script, event, run

AGEING = {"max_age": 100}


def removed(driver):
    return [id for each in driver.deltas for id in each.removed]


@in_all_conditions
@pytest.mark.parametrize("lag", [0, 10**6, -(10**6)], ids=["live", "behind", "ahead"])
@pytest.mark.parametrize("may_stall", [False, True])
@pytest.mark.parametrize("key", [None, "desk"])
@pytest.mark.parametrize("windowed", [False, True])
def test_a_drain_takes_the_waiting_events_and_ends_no_member(lag, may_stall, key, windowed):
    start = 1_700_000_000
    window = {"window": IntervalWindow(start, start + 1000), "lateness_millis": 0}
    driver = Driver(options=AGEING, key=key, may_stall=may_stall, **window if windowed else {})
    driver.now = start + 110 + lag
    driver.send([event(start + t, f"e{t}", desk="a") for t in (1, 50, 60, 115)])
    driver.settle(start + 110)
    assert removed(driver) == ["e1"]
    driver.settle()
    assert removed(driver) == ["e1"]
    assert [sorted(each.members) for each in driver.snapshots] == [["e115", "e50", "e60"]]
    assert not driver.timers


def test_watermark_timers_alone_would_lose_the_shelf_in_strict_order():
    driver = Driver(options=AGEING)
    driver.conditions = Conditions(strict=True)
    driver.send([event(1)])
    driver.settle()
    assert removed(driver) == ["e1"]


@pytest.fixture
def on_dataflow(monkeypatch):
    monkeypatch.setattr(Driver, "conditions", Conditions(strict=True))


def test_a_drain_that_comes_bit_by_bit_does_not_take_the_shelf_past_the_clock(on_dataflow):
    driver = Driver(options=AGEING)
    driver.now = 2
    driver.send([event(1)])
    driver.move_watermark(3600)
    driver.wait(50)
    driver.settle()
    assert [each.members for each in driver.snapshots] == [["e1"]]


def test_a_drained_window_is_closed_even_if_no_pause_ever_ends(on_dataflow):
    driver = Driver(options=AGEING, window=IntervalWindow(0, 1000), lateness_millis=0)
    driver.send([event(1)])
    driver.move_watermark(math.inf)
    assert [each.members for each in driver.snapshots] == [["e1"]]


def test_one_keys_backlog_of_expiries_takes_few_pauses(on_dataflow):
    driver = Driver(k=200, options={"max_age": 1000})
    start = driver.now
    driver.send([event(t) for t in range(200)])
    driver.settle(5000)
    assert len(removed(driver)) == 200
    assert driver.now - start < 5


@pytest.mark.parametrize("window", [None, FixedWindows(600)])
def test_a_runner_is_known_for_dataflow_by_its_class_and_runs_the_pauses(window, monkeypatch):
    assert graph._is_on_dataflow(SimpleNamespace(runner=object.__new__(DataflowRunner)))
    assert not graph._is_on_dataflow(beam.Pipeline("FnApiRunner"))
    monkeypatch.setattr(graph, "_is_on_dataflow", lambda pipeline: True)

    def members(*pause):
        script = Script([event(1), event(50)], 110, *pause, 111)
        [snapshot] = run(script, runner=BUNDLED, window=window, **AGEING).snapshots
        return snapshot.members

    assert members() == ["e1", "e50"]
    assert members(lambda stream: stream.advance_processing_time(10**10)) == ["e50"]
