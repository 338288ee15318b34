"""The last stateless stage: batches of features in, sealed parcels by key or group out."""

import itertools
import logging
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.window import IntervalWindow
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_csm.events import columns
from beam_csm.events.arrivals import Labels
from beam_csm.events.batch import EventBatch
from beam_csm.events.columns import Features, Integers
from beam_csm.events.extraction import fields
from beam_csm.events.extraction.fields import Problems
from beam_csm.events.extraction.times import NO_TIME
from beam_csm.objectives.base import as_rows
from beam_csm.oracles.batching import FeatureBatch
from beam_csm.transforms import metrics, outputs, windows
from beam_csm.transforms.settings import Settings
from beam_csm.transforms.shuffle import latest_time, ordering
from beam_csm.transforms.shuffle.parcels import CLOCK, LINE, NO_LINE, POSITION, RANK, Parcel, named
from beam_csm.transforms.windows import FURTHEST_REAL_MICROS

PARCEL_BYTES = 2**19
MOST_HELD_BYTES = 2**25

_EVENT_OVERHEAD_BYTES = 256
_DAY = 86_400
_LOGGER = logging.getLogger(__name__)


class _Held:
    """One window's events, waiting for more of their keys."""

    def __init__(self, timestamp: Timestamp) -> None:
        self.timestamp = timestamp
        self.key_numbers: dict[str, int] = defaultdict(itertools.count().__next__)
        self.parts: list[tuple[Parcel, Integers, Integers]] = []


class PackFn(beam.DoFn):
    """Labels events, rejects the faulty, and emits the rest as (key or group, sealed parcel).

    A bundle's batches are pooled first, so that parcels stay large when there are many keys.
    All events of a parcel have the same windows, so `WindowInto` can follow.
    """

    def __init__(self, labels: Labels, settings: Settings, no_features: Features = ()) -> None:
        """`no_features` are the oracle's columns for no events, from which a delete's are made."""
        self._labels, self._settings, self._no_features = labels, settings, no_features
        self._warned = False

    def start_bundle(self) -> None:
        self._held: dict[Any, _Held] = {}
        self._held_bytes = 0

    def process(
        self,
        element: FeatureBatch,
        timestamp: Any = beam.DoFn.TimestampParam,
        window: Any = beam.DoFn.WindowParam,
    ) -> Iterator[Any]:
        batch, problems = element.batch, Problems()
        yield from map(outputs.rejection, batch.rejected)
        if not batch.events:
            return
        features = element.features or columns.spread(self._no_features, as_rows(()), 1)
        arrivals = self._labels.attach(batch, features, problems)
        arrivals.times[np.abs(arrivals.times) > FURTHEST_REAL_MICROS] = NO_TIME
        keys = self._keys(batch, problems)
        now = self._moments(batch, arrivals.times, timestamp, problems)
        rules = self._settings.rules
        arrivals = rules.attach(batch.events, arrivals, now, problems, element.problems)
        places = self._places(batch, now // 1000)
        if isinstance(window, IntervalWindow) and self._settings.window is None:
            self._confine(places[CLOCK], window)
        parcel = Parcel(arrivals, places, named(len(arrivals), [batch.source]))
        if problems:
            for index in sorted(problems):
                yield outputs.rejection(batch.reject(index, problems[index]))
            good = np.delete(np.arange(len(parcel)), list(problems))
            parcel, keys = parcel.take(good), [keys[index] for index in good.tolist()]
        if keys and self._settings.seeks_latest_time:
            yield TaggedOutput(latest_time.TAG, latest_time.latest(parcel.arrivals.times))
        if keys:
            self._hold(parcel, keys, timestamp, window)
        if self._held_bytes >= MOST_HELD_BYTES:
            yield from self.finish_bundle()

    def finish_bundle(self) -> Iterator[Any]:
        all_held = self._held
        self.start_bundle()
        for window, held in all_held.items():
            for key, parcel in self._parcels(held):
                timestamp = self._timestamp(int(parcel.clocks.min()), held.timestamp)
                yield WindowedValue((key, parcel.seal()), timestamp, (window,))

    def _timestamp(self, earliest: int, given: Timestamp) -> Timestamp:
        """No later than any of a parcel's deltas, and in the windows that it is to have."""
        if self._settings.timed_window is not None or not self._settings.bounded:
            return windows.at(earliest)
        return min(given, windows.at(earliest)) if windows.is_real(earliest) else given

    def _keys(self, batch: EventBatch, problems: Problems) -> list[str]:
        key = self._settings.key
        if key is None:
            return [""] * len(batch.events)
        return fields.texts(fields.read(batch.events, key, problems), key, problems)

    def _places(self, batch: EventBatch, clocks: Integers) -> Integers:
        places = np.empty((4, len(clocks)), np.int64)
        places[CLOCK] = clocks
        if batch.positions is None:
            ids = fields.read(batch.events, self._labels.id or "id", {}, required=False)
            places[RANK], places[POSITION] = ordering.id_places(ids)
        else:
            places[RANK], places[POSITION] = batch.rank, batch.positions
        lines = batch.positions if batch.lines is None else batch.lines
        places[LINE] = NO_LINE if lines is None else lines
        return places

    def _moments(
        self, batch: EventBatch, times: Integers, timestamp: Timestamp, problems: Problems
    ) -> Integers:
        """The microsecond at which each event takes effect."""
        if self._settings.bounded:
            if self._settings.timed_window is not None:
                for index in np.flatnonzero(times == NO_TIME).tolist():
                    problems.setdefault(index, "it has no time, so no window: name a time field")
            return times
        # The watermark speaks of element timestamps and of nothing else.
        stamps = [timestamp.micros] * len(times) if batch.timestamps is None else batch.timestamps
        now = np.array(stamps, np.int64)
        self._note_skew(int(np.count_nonzero((times != NO_TIME) & (times // 1000 != now // 1000))))
        if self._settings.rules.timed:
            self._check_stamps(now, problems)
        return now

    def _check_stamps(self, now: Integers, problems: Problems) -> None:
        for index in np.flatnonzero(np.abs(now) > FURTHEST_REAL_MICROS).tolist():
            problems.setdefault(index, "it has no timestamp, so no age: set one at the source")
        # With no watermark to wait for, one such event would stop its key for good.
        if not self._settings.sorts:
            for index in np.flatnonzero(now > (time.time() + _DAY) * 1e6).tolist():
                problems.setdefault(index, "its timestamp lies more than a day in the future")

    def _confine(self, clocks: Integers, window: IntervalWindow) -> None:
        """A batch that was put in a window whole can hold events from outside it."""
        if not self._settings.bounded:
            clocks.clip(window.start.micros // 1000, windows.name_and_end(window)[1], out=clocks)

    def _note_skew(self, count: int) -> None:
        if count:
            metrics.SKEWED.inc(count)
        if count and not self._warned:
            self._warned = True
            _LOGGER.warning(
                "The time field differs from the element timestamps of an unbounded input. "
                "Order and windows follow the timestamps: set them from the field at the source."
            )

    def _hold(self, parcel: Parcel, keys: list[str], timestamp: Timestamp, window: Any) -> None:
        held = self._held.setdefault(window, _Held(timestamp))
        held.timestamp = min(held.timestamp, timestamp)
        numbers = np.fromiter(map(held.key_numbers.__getitem__, keys), np.int64, len(keys))
        sizes = parcel.arrivals.sizes() + _EVENT_OVERHEAD_BYTES
        held.parts.append((parcel, numbers, sizes))
        self._held_bytes += int(sizes.sum())

    def _parcels(self, held: _Held) -> Iterator[tuple[str, Parcel]]:
        pool = Parcel.concat([part[0] for part in held.parts])
        numbers, sizes = (np.concatenate([part[at] for part in held.parts]) for at in (1, 2))
        held.parts.clear()
        keys = list(held.key_numbers)
        if self._settings.groups:
            pool.keys = named(len(pool), keys, numbers)
            groups, places = np.unique(list(map(self._settings.group_of, keys)), False, True)
            keys, numbers = groups.tolist(), places[numbers]
        if self._settings.sorts:
            rows = ordering.sorted_rows(pool, numbers)
        else:
            rows = np.argsort(numbers, kind="stable")
        pool, numbers = pool.take(rows), numbers[rows]
        dividers = [numbers, sizes[rows].cumsum() // PARCEL_BYTES, *self._spans(pool.clocks)]
        cuts = np.flatnonzero(np.diff(dividers).any(axis=0)) + 1
        for start, stop in itertools.pairwise([0, *cuts.tolist(), len(pool)]):
            yield keys[numbers[start]], pool.between(start, stop)

    def _spans(self, clocks: Integers) -> Iterator[Integers]:
        """Numbers that must not change within a parcel."""
        settings = self._settings
        if settings.timed_window is not None:
            yield windows.cells(settings.timed_window, clocks)
        if not settings.bounded:
            # A parcel holds the watermark within its second, until its last event's timer fires.
            yield clocks // 1000
            if settings.sorts and settings.snapshot_interval is not None:
                yield clocks // settings.snapshot_interval
