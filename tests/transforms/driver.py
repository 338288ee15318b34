"""Drives the DoFns by hand, to do what runners do only now and then: roll back, misorder timers.

A test that is marked `in_all_conditions` runs once in each of `CONDITIONS`.
"""

import copy
import math
from collections import Counter
from itertools import islice
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import pytest
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.window import GlobalWindow
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp

from beam_csm import Delta, Shelf, Snapshot
from beam_csm.engine.options import Options
from beam_csm.events.arrivals import Labels
from beam_csm.events.batch import EventBatch
from beam_csm.oracles.batching import FeatureBatch
from beam_csm.transforms.keys.dispatcher import KeyDispatcher
from beam_csm.transforms.settings import Settings
from beam_csm.transforms.shuffle.address import addressed
from beam_csm.transforms.shuffle.packing import PackFn
from beam_csm.transforms.state import key_state
from beam_csm.transforms.streaming import ageing_fn, graph, stalls, stores
from beam_csm.transforms.streaming.clocked_fn import ClockedFn
from tests.transforms.harness import TAGS

CELLS = ("head", "history", "buffer0", "buffer1", "buffer2", "buffer3")


class Conditions(NamedTuple):
    """How the runner behaves.

    Attributes:
        strict: timers fire strictly by timestamp, as on Dataflow, whose DoFn is then used.
            Otherwise those that are due fire before any that they set.
        failing: each call first fails half way, and then again just before its commit.
        moving: each call is made in a fresh process.
    """

    strict: bool = False
    failing: bool = False
    moving: bool = False


CONDITIONS = {
    "calm": Conditions(),
    "strict": Conditions(strict=True),
    "failing": Conditions(failing=True),
    "moving": Conditions(moving=True),
    "all at once": Conditions(True, True, True),
}
in_all_conditions = pytest.mark.usefixtures("conditions")


def start_fresh_process():
    """Forgets all that a worker keeps outside Beam's state."""
    for cache in (key_state.STREAMS, stores.LOGS):
        cache.__init__(cache._most_items, cache._most_bytes)
    stalls._QUIET_SINCE.clear()


def pack(batches, settings=Settings(), oracle=TAGS, labels=None):  # noqa: B008
    """What one bundle of `EventBatch`es gives: (key, sealed parcel)s."""
    fn, outputs = PackFn(labels or Labels(None, "t", None), settings, oracle.features([], {})), []
    fn.start_bundle()
    for batch in batches:
        problems = {}
        features = FeatureBatch(batch, oracle.features(batch.events, problems), problems)
        outputs += fn.process(features, Timestamp(0), GlobalWindow())
    return [each.value for each in [*outputs, *fn.finish_bundle()]]


def stamped(events):
    return EventBatch(events, timestamps=[round(each["t"] * 1e6) for each in events])


class Cell:
    def __init__(self, driver, name):
        self.name, self.driver, self.items = name, driver, driver.state[name]

    def add(self, data):
        self.driver.traffic[self.name] += len(data)
        self.items.append(data)

    def clear(self):
        self.items.clear()

    def write(self, data):
        self.clear()
        self.add(data)

    def read(self):
        self.driver.traffic[self.name] += sum(map(len, self.items))
        if self.name == "head":
            return self.items[0] if self.items else None
        return self.items[::-1]  # A bag promises no order.


class Timer:
    def __init__(self, pending):
        self.pending = pending

    def set(self, timestamp, dynamic_timer_tag=""):
        self.pending[dynamic_timer_tag] = timestamp

    def clear(self, dynamic_timer_tag=""):
        self.pending.pop(dynamic_timer_tag, None)


class Driver:
    """One window of a stream: its one key, or with `key` all keys in one group.

    Attributes:
        now: the processing time, in seconds.
        timers, clock_timers: when the timers of the watermark and of processing time are due.
    """

    conditions = Conditions()

    def __init__(
        self, k=3, oracle=TAGS, options=None, window=None, key=None, may_stall=False, **settings
    ):
        self.address = addressed(("0", b""), bool(key), window or GlobalWindow())[0]
        options, groups = Options(k, **options or {}), key and 1
        self.settings = Settings(key, bounded=False, rules=options.rules, groups=groups, **settings)
        dispatcher, self.oracle = KeyDispatcher(self.settings, options, oracle), oracle
        self.fn = graph.select_fn(dispatcher, may_stall, False, self.conditions.strict)
        self.state = {name: [] for name in CELLS}
        self.timers, self.outputs, self.stamps, self.traffic = {}, [], [], Counter()
        self.now, self.clock_timers = 2e9, {}

    def send(self, events):
        for _, data in pack([stamped(events)], self.settings, self.oracle):
            self.deliver(data, Timestamp(min(each["t"] for each in events)))

    def deliver(self, data, timestamp=MIN_TIMESTAMP):
        self._call(self.fn.process, (self.address, data), timestamp=timestamp)

    def settle(self, watermark=math.inf):
        """Fires the timers that other timers set, too."""
        while self._due(watermark):
            self.advance(watermark)

    def advance(self, watermark=math.inf, arrange=sorted):
        """Moves the watermark, and then lets the pauses that this began come to their end."""
        self.move_watermark(watermark, arrange)
        pauses = [float(at) for tag, at in self.clock_timers.items() if tag.startswith("pause")]
        if pauses:
            self.wait(max(pauses) - self.now + 0.001)

    def move_watermark(self, watermark, arrange=sorted):
        """No processing time passes."""
        if self.conditions.strict:
            while due := self._due(watermark):
                self.fire(self.timers.pop(tag := min(due)[1]), tag)
            return
        for _, tag in arrange(self._due(watermark)):
            if tag in self.timers:
                self.fire(self.timers.pop(tag), tag)

    def wait(self, seconds):
        """Lets processing time pass. Timers that are overdue fire at once, and others on time."""
        until = self.now + seconds
        while due := [(float(at), tag) for tag, at in self.clock_timers.items() if at <= until]:
            at, tag = min(due)
            self.now, timestamp = max(self.now, at), self.clock_timers.pop(tag)
            self._call(self.fn.on_clock, key=self.address, timestamp=timestamp, tag=tag)
        self.now = until

    def fire(self, timestamp, tag=""):
        self._call(self.fn.release, key=self.address, timestamp=timestamp, tag=tag)

    def checkpoint(self):
        return copy.deepcopy((self.state, self.timers, self.clock_timers, self.outputs))

    def restore(self, checkpoint):
        self.state, self.timers, self.clock_timers, self.outputs = copy.deepcopy(checkpoint)

    @property
    def deltas(self):
        return [each for each in self.outputs if isinstance(each, Delta)]

    @property
    def snapshots(self):
        return [each for each in self.outputs if isinstance(each, Snapshot)]

    @property
    def shelves(self):
        return [each for each in self.outputs if isinstance(each, Shelf)]

    def _due(self, watermark):
        return [(float(at), tag) for tag, at in self.timers.items() if float(at) < watermark]

    def _call(self, method, *args, **kwargs):
        if self.conditions.moving:
            start_fresh_process()
        for most_outputs in (1, None) if self.conditions.failing else ():
            committed = self.state, self.timers, self.clock_timers, self.traffic
            self.state, self.timers, self.clock_timers, self.traffic = copy.deepcopy(committed)
            self._attempt(most_outputs, method, *args, **kwargs)
            self.state, self.timers, self.clock_timers, self.traffic = committed
        for output in self._attempt(None, method, *args, **kwargs):
            stamped = output.value if isinstance(output, TaggedOutput) else output
            self.outputs.append(stamped.value)
            if isinstance(stamped.value, Delta):
                self.stamps.append(float(stamped.timestamp))

    def _attempt(self, most_outputs, method, *args, **kwargs):
        kwargs |= {name: Cell(self, name) for name in CELLS}
        if isinstance(self.fn, ClockedFn):
            kwargs["clock_timer"] = Timer(self.clock_timers)
        clock = SimpleNamespace(now=lambda: Timestamp(self.now))
        outputs = method(*args, timer=Timer(self.timers), window=GlobalWindow(), **kwargs)
        with (
            mock.patch.object(stalls, "Timestamp", clock),
            mock.patch.object(ageing_fn, "Timestamp", clock),
        ):
            return list(islice(outputs, most_outputs))
