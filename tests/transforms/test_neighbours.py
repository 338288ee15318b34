"""What the steps before and after a selection, and other users of the process, can rely on."""

import logging
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import apache_beam as beam
import pytest
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms.periodicsequence import PeriodicImpulse
from apache_beam.transforms.window import FixedWindows

from beam_csm import SelectConsistently
from beam_csm.oracles.base import Function
from beam_csm.transforms.keys import processor
from tests.transforms.driver import Driver, in_all_conditions
from tests.transforms.harness import (
    IN_PROCESS,
    PRISM,
    TAGS,
    Script,
    event,
    expected,
    pipeline,
    run,
)


@pytest.mark.parametrize("runner", [IN_PROCESS, PRISM])
def test_a_stateful_step_upstream_does_not_change_the_order(runner):
    events = [event(t) for t in (5, 4, 3, 2, 1)]
    batched = beam.Create(events) | beam.WithKeys(0) | beam.GroupIntoBatches(3)
    got = run(batched | beam.FlatMap(lambda batch: batch[1]), k=9, runner=runner, time="t")
    assert (got.deltas, got.snapshots) == expected(events[::-1], k=9, time="t")


def by_minute(source, runner, wanted, **options):
    """Checks each minute's deltas, as a `GroupByKey` downstream gives them."""
    with pipeline(runner, *(["--streaming"] if isinstance(source, Script) else [])) as p:
        deltas = (p | source | SelectConsistently(9, TAGS, **options)).deltas
        grouped = (
            deltas
            | beam.Map(lambda delta: (0, "+".join([*delta.added]) or f"-{delta.removed[0]}"))
            | beam.WindowInto(FixedWindows(60))
            | beam.GroupByKey()
            | beam.Map(lambda g, w=beam.DoFn.WindowParam: (int(w.start) // 60, sorted(g[1])))
        )
        assert_that(grouped, equal_to(wanted))


TIMES = (1, 59.2, 59.999, 60, 130)
MINUTES = [(0, ["e1", "e59.2", "e59.999"]), (1, ["e60"]), (2, ["e130"])]


@pytest.mark.parametrize("runner", [IN_PROCESS, PRISM])
def test_a_bounded_delta_has_its_events_time(runner):
    wanted = [MINUTES[0], (1, ["-e1", "e60"]), (2, ["e130"])]
    by_minute(beam.Create(map(event, TIMES)), runner, wanted, time="t", max_age=100)


@pytest.mark.parametrize("options", [{}, {"order": "arrival"}, {"window": FixedWindows(600)}])
def test_a_streamed_delta_has_its_events_time(options):
    """Not on the bundle-based runner, where no timer holds the watermark."""
    script = Script([event(t) for t in TIMES], 59.5, 60, 61, 200)
    by_minute(script, PRISM, MINUTES, **options)


@pytest.mark.parametrize("order", ["event-time", "arrival"])
@in_all_conditions
def test_a_late_event_makes_no_other_delta_late(order):
    driver = Driver(k=9, sorts=order == "event-time", options={"max_age": 1000})
    driver.send([event(100)])
    driver.settle(120)
    driver.send([event(3), event(121), event(125)])
    driver.send([event(1110)])
    driver.settle(1111)
    assert driver.stamps == [100, 3, 121, 125, 1003, 1100, 1110]


@pytest.mark.parametrize("key", [None, "user"])
@in_all_conditions
def test_a_stream_that_outlasts_a_drain_goes_on_in_order_and_ageing(caplog, key):
    driver = Driver(key=key, options={"max_age": 10})
    driver.send([event(1, user="a")])
    driver.settle()
    with caplog.at_level(logging.WARNING):
        driver.send([event(3, user="b")])
    driver.send([event(2, user="b")])
    driver.settle(11.5)
    assert "FnApiRunner does that" in caplog.text
    assert sorted((each.added, each.removed) for each in driver.deltas) == [
        ([], ["e1"]),
        *(([name], []) for name in ("e1", "e2", "e3")),
    ]
    assert [each.event_id for each in driver.deltas if each.added] == ["e1", "e2", "e3"]


def test_punctual_events_are_never_called_late(caplog):
    ticks = PeriodicImpulse(start_timestamp=0, stop_timestamp=5, fire_interval=1)
    batches = ticks | beam.Map(lambda t: (0, event(t))) | beam.GroupIntoBatches(3)
    with caplog.at_level(logging.WARNING):
        got = run(batches | beam.FlatMap(lambda batch: batch[1]), k=9, window=FixedWindows(3600))
    assert len(got.deltas) + len(got.rejected) == 5
    assert all("FnApiRunner does that" in each.reason for each in got.rejected)
    assert ("An event is rejected" in caplog.text) == bool(got.rejected)


def threads_inside_a_users_function():
    """Two copies of a DoFn, one with a stream that the other built."""
    inside, most, met = set(), [0], threading.Barrier(2)

    def function(events):
        inside.add(threading.get_ident())
        if threading.current_thread() is not threading.main_thread() and not met.broken:
            try:
                met.wait(timeout=0.5)
                most[0] = len(inside)
                met.abort()
            except threading.BrokenBarrierError:
                most[0] = max(most[0], 1)
        inside.discard(threading.get_ident())
        return len(events)

    first, second = Driver(oracle=Function(function)), Driver(oracle=Function(len))
    second.fn.dispatcher.owner = first.fn.dispatcher.owner
    first.send([event(1)])
    first.advance(2)
    second.restore(first.checkpoint())
    first.restore(Driver().checkpoint())
    for each in (first, second):
        each.send([event(3)])
    with ThreadPoolExecutor(2) as threads:
        list(threads.map(lambda each: each.advance(4), (first, second)))
    return most[0]


def test_a_users_function_is_entered_by_one_thread_at_a_time(monkeypatch):
    assert threads_inside_a_users_function() == 1
    monkeypatch.setattr(processor, "lock_of", lambda options: threading.Lock())
    assert threads_inside_a_users_function() == 2


def test_a_program_can_declare_flinks_flag_too():
    program = """
import beam_csm.transforms
from apache_beam.options.pipeline_options import PipelineOptions

class Own(PipelineOptions):
    @classmethod
    def _add_argparse_args(cls, parser):
        parser.add_argument("--finish_bundle_before_checkpointing", action="store_true")

options = PipelineOptions(["--finish_bundle_before_checkpointing"])
print(options.get_all_options()["finish_bundle_before_checkpointing"])
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "True\n"
