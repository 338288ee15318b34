"""A source whose watermark stands still: its events are taken all the same."""

from functools import partial
from types import SimpleNamespace

import apache_beam as beam
import pytest
from apache_beam.runners.direct import clock, direct_runner
from apache_beam.transforms.window import FixedWindows
from apache_beam.utils.timestamp import Timestamp

from beam_csm.transforms.streaming import stalls
from tests.transforms.driver import Driver, start_fresh_process
from tests.transforms.harness import BUNDLED, Script, event, pipeline, random_events, run

EVENTS = random_events(40)
KEYED = {"key": "section", "time": "t"}


class Stalling(Script):
    def expand(self, begin):
        stalls.SOURCES.add(events := super().expand(begin))
        return events


@pytest.fixture(autouse=True)
def scripted_clock(monkeypatch):
    """The DoFn reads the clock that the script moves."""
    scripted = clock.TestClock(Timestamp(1000))
    monkeypatch.setattr(direct_runner, "TestClock", lambda: scripted)
    monkeypatch.setattr(
        stalls, "Timestamp", SimpleNamespace(now=lambda: Timestamp(scripted.time()))
    )


def half(stream):
    stream.advance_processing_time(stalls.PATIENCE_SECONDS / 2 + 1)


def passing(stream):
    half(stream)
    half(stream)


@pytest.mark.parametrize(
    "options", [{}, {"key_groups": 2}, {"max_age": 20}, {"window": FixedWindows(60)}]
)
def test_events_that_are_taken_without_the_watermark_give_the_same_records(options, caplog):
    select = partial(run, runner=BUNDLED, snapshot_interval=25, **KEYED, **options)
    got = select(Stalling(EVENTS[20:30], EVENTS[:20], passing, EVENTS[30:], 200))
    assert "events are taken without it" in caplog.text
    wanted = select(Script(EVENTS, 200))
    assert (got.deltas, got.snapshots) == (wanted.deltas, wanted.snapshots)


@pytest.mark.parametrize(("source", "order"), [(Stalling, ["e2", "e1"]), (Script, ["e1", "e2"])])
def test_only_a_source_that_may_stall_is_not_waited_for(source, order):
    got = run(source([event(2)], passing, [event(1)]), runner=BUNDLED)
    assert [each.event_id for each in got.deltas] == order


def test_an_event_that_is_dated_ahead_still_waits():
    got = run(Stalling([event(3600, "last")], passing, [event(1)]), runner=BUNDLED)
    assert [each.event_id for each in got.deltas] == ["e1", "last"]


def test_a_key_waits_while_other_keys_see_the_watermark_move():
    ahead, behind, between = event(90, user="a"), event(1, user="b"), event(50, user="a")
    script = Stalling([ahead, behind], half, 10, half, [between])
    got = run(script, runner=BUNDLED, key="user")
    assert [each.event_id for each in got.deltas] == ["e50", "e90", "e1"]


@pytest.mark.parametrize(("second", "order"), [(5, ["a", "b", "late"]), (999, ["b", "a", "late"])])
def test_a_job_that_is_behind_takes_a_second_at_a_time(second, order):
    a, b, late = event(second + 0.1, "a"), event(second + 0.2, "b"), event(second, "late")
    got = run(Stalling([b], second + 0.5, [a], second + 1, [late]), runner=BUNDLED)
    assert [each.event_id for each in got.deltas] == order


@pytest.mark.parametrize("count", [stalls.BUSY_EVENTS - 1, stalls.BUSY_EVENTS])
def test_a_busy_group_takes_a_second_at_a_time(count):
    group = Driver(may_stall=True, key="user")
    now = group.now
    group.send([event(now + 0.1, f"e{n}", user=str(n)) for n in range(count)])
    group.advance(now + 0.5)
    assert len(group.deltas) == (0 if count == stalls.BUSY_EVENTS else count)
    group.advance(now + 1)
    assert len(group.deltas) == count


def test_a_job_that_resumes_waits():
    state = run([event(1)], time="t", save_state=True).state
    got = run(Stalling([event(3)], passing, [event(2)]), runner=BUNDLED, time="t", resume=state)
    assert [each.event_id for each in got.deltas] == ["e2", "e3"]


def test_a_stall_is_expected_downstream_of_its_source_alone():
    p = pipeline()
    quiet, other = p | "Quiet" >> beam.Create([1]), p | "Other" >> beam.Create([2])
    stalls.SOURCES.add(quiet)
    assert stalls.may_stall((other, quiet | beam.Map(str)) | beam.Flatten())
    assert not stalls.may_stall(other | beam.Map(repr))


def waiting_driver():
    """Its event has waited for nearly all the patience that there is."""
    driver = Driver(may_stall=True)
    driver.send([event(2)])
    driver.wait(stalls.PATIENCE_SECONDS - 1)
    return driver


def in_a_fresh_process(driver):
    start_fresh_process()


def after_a_restore_in_the_same_process(driver):
    driver.now += 60


def from_an_earlier_release(driver):
    driver.clock_timers = {"1000": driver.clock_timers.pop("again")}


@pytest.mark.parametrize(
    "goes_on", [in_a_fresh_process, after_a_restore_in_the_same_process, from_an_earlier_release]
)
def test_a_wait_that_was_interrupted_is_no_stall_but_a_later_one_is(goes_on):
    goes_on(driver := waiting_driver())
    driver.wait(2)
    driver.send([event(1)])
    assert not driver.deltas
    driver.wait(stalls.PATIENCE_SECONDS)
    assert [each.event_id for each in driver.deltas] == ["e1", "e2"]


def test_a_wait_that_was_not_interrupted_is_a_stall():
    (driver := waiting_driver()).wait(2)
    assert [each.event_id for each in driver.deltas] == ["e2"]


def test_a_job_that_was_rolled_back_sees_its_watermark_move_over_old_ground():
    ahead, behind = Driver(may_stall=True), Driver(may_stall=True)
    behind.fn = ahead.fn
    behind.fire(Timestamp(500), "500000")  # The attempt that failed had come this far.
    ahead.send([event(400)])
    for t in range(0, 100, 10):
        behind.now = ahead.now
        behind.send([event(t)])
        behind.advance(t + 2)
        ahead.wait(10)
    assert (len(behind.deltas) > 0, ahead.deltas) == (True, [])
