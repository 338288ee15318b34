"""Drives the DoFns by hand, to do what runners do only now and then: roll back, misorder timers."""

import copy
from collections import Counter

from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.window import GlobalWindow
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp

from beam_csm import Delta, Snapshot
from beam_csm.engine.options import Options
from beam_csm.events.arrivals import Labels
from beam_csm.events.batch import EventBatch
from beam_csm.oracles.batching import FeatureBatch
from beam_csm.transforms.keys.dispatcher import KeyDispatcher
from beam_csm.transforms.settings import Settings
from beam_csm.transforms.shuffle.address import addressed
from beam_csm.transforms.shuffle.packing import PackFn
from beam_csm.transforms.streaming.ageing_fn import AgeingFn
from beam_csm.transforms.streaming.select_fn import SelectFn
from tests.transforms.harness import TAGS

CELLS = ("head", "history", "buffer0", "buffer1", "buffer2", "buffer3")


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


class Driver:
    """One window of a stream: its one key, or with `key` all keys in one group."""

    def __init__(self, k=3, oracle=TAGS, options=None, window=None, key=None, **settings):
        self.address = addressed(("0", b""), bool(key), window or GlobalWindow())[0]
        options, groups = Options(k, **options or {}), key and 1
        self.settings = Settings(key, bounded=False, rules=options.rules, groups=groups, **settings)
        self.oracle, kind = oracle, AgeingFn if options.rules.living else SelectFn
        self.fn = kind(KeyDispatcher(self.settings, options, oracle))
        self.state = {name: [] for name in CELLS}
        self.timers, self.outputs, self.stamps, self.traffic = {}, [], [], Counter()

    def set(self, timestamp, dynamic_timer_tag=""):
        self.timers[dynamic_timer_tag] = timestamp

    def clear(self, dynamic_timer_tag=""):
        self.timers.pop(dynamic_timer_tag, None)

    def send(self, events):
        for _, data in pack([stamped(events)], self.settings, self.oracle):
            self.deliver(data, Timestamp(min(each["t"] for each in events)))

    def deliver(self, data, timestamp=MIN_TIMESTAMP):
        self._call(self.fn.process, (self.address, data), timestamp=timestamp)

    def settle(self, watermark=float("inf")):
        """Fires the timers that other timers set, too."""
        while any(float(at) < watermark for at in self.timers.values()):
            self.advance(watermark)

    def advance(self, watermark=float("inf"), arrange=sorted):
        due = [(float(at), tag) for tag, at in self.timers.items() if float(at) < watermark]
        for _, tag in arrange(due):
            if tag in self.timers:
                self.fire(self.timers.pop(tag), tag)

    def fire(self, timestamp, tag=""):
        self._call(self.fn.release, key=self.address, timestamp=timestamp, tag=tag)

    def checkpoint(self):
        return copy.deepcopy((self.state, self.timers, self.outputs))

    def restore(self, checkpoint):
        self.state, self.timers, self.outputs = copy.deepcopy(checkpoint)

    @property
    def deltas(self):
        return [each for each in self.outputs if isinstance(each, Delta)]

    @property
    def snapshots(self):
        return [each for each in self.outputs if isinstance(each, Snapshot)]

    def _call(self, method, *args, **kwargs):
        cells = {name: Cell(self, name) for name in CELLS}
        for output in method(*args, timer=self, window=GlobalWindow(), **cells, **kwargs):
            stamped = output.value if isinstance(output, TaggedOutput) else output
            self.outputs.append(stamped.value)
            if isinstance(stamped.value, Delta):
                self.stamps.append(float(stamped.timestamp))
