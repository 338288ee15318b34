"""The last stateless step, which packs batches of features into parcels by key or key group."""

import itertools
import logging
import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import apache_beam as beam
import numpy as np
import xxhash
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.window import IntervalWindow
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_csm.engine.id_hashes import hashes_of
from beam_csm.events import columns
from beam_csm.events.arrivals import Arrivals, Labels
from beam_csm.events.batch import ChangeBatch, EventBatch
from beam_csm.events.columns import Features, Integers
from beam_csm.events.extraction import fields
from beam_csm.events.extraction.fields import Field, Problems
from beam_csm.events.extraction.times import NO_TIME
from beam_csm.events.input_warnings import ENOUGH_EVENTS
from beam_csm.events.intake import Admitted, Intake
from beam_csm.objectives.base import as_rows
from beam_csm.oracles.batching import FeatureBatch
from beam_csm.transforms import metrics, outputs, windows
from beam_csm.transforms.settings import Settings
from beam_csm.transforms.shuffle import latest_time, ordering
from beam_csm.transforms.shuffle.parcels import LINE, MILLIS, NO_LINE, POSITION, RANK, Parcel, named
from beam_csm.transforms.windows import FURTHEST_REAL_MICROS

PARCEL_BYTES = 2**19
MOST_HELD_BYTES = 2**25
LARGE_KEY_BYTES = 2**28

_EVENT_OVERHEAD_BYTES = 256
_DAY_SECONDS = 86_400
_LOGGER = logging.getLogger(__name__)


class _Held:
    """The events of one window that a bundle has had so far.

    Attributes:
        key_numbers: a number for each key, in the order in which the keys came.
        parts: the events of each batch, with the number of each one's key and its size in bytes.
    """

    def __init__(self, timestamp: Timestamp) -> None:
        self.timestamp = timestamp
        self.key_numbers: dict[str | None, int] = defaultdict(itertools.count().__next__)
        self.parts: list[tuple[Parcel, Integers, Integers]] = []


class PackFn(beam.DoFn):
    """Rejects faulty events, and emits the rest as pairs of a key or group and a sealed parcel.

    A bundle's batches are pooled first, so that parcels stay large when there are many keys.
    All events of a parcel have the same windows, so `WindowInto` can follow.
    """

    def __init__(
        self,
        labels: Labels,
        settings: Settings,
        no_features: Features = (),
        oracle_fields: Sequence[Field] = (),
    ) -> None:
        """`no_features` are the oracle's columns for zero events, to make a delete's from."""
        self._intake = Intake(
            labels, settings.rules, settings.key, oracle_fields, settings.why_not_keyless
        )
        self._settings, self._no_features = settings, no_features
        self._warned, self._sent_bytes = False, Counter[str | None]()

    def start_bundle(self) -> None:
        self._held: dict[Any, _Held] = {}
        self._held_bytes = 0

    def process(
        self,
        element: FeatureBatch,
        timestamp: Any = beam.DoFn.TimestampParam,
        window: Any = beam.DoFn.WindowParam,
    ) -> Iterator[Any]:
        batch = element.batch
        yield from map(outputs.rejection, batch.rejected)
        if not batch.events:
            return
        features = element.features or columns.spread(self._no_features, as_rows(()), 1)
        clock = partial(self._effective_micros, batch, timestamp)
        admitted = self._intake.admit(batch, features, element.problems, clock)
        for index, reason in sorted(admitted.problems.items()):
            yield outputs.rejection(batch.reject(index, reason))
        if count := len(admitted.arrivals):
            places = self._places(batch, admitted)
            if isinstance(window, IntervalWindow) and self._settings.window is None:
                self._confine(places[MILLIS], window)
            if self._settings.seeks_latest_time:
                yield TaggedOutput(latest_time.TAG, latest_time.latest(admitted.arrivals.times))
            parcel = Parcel(admitted.arrivals, places, named(count, [batch.source]))
            self._hold(parcel, admitted.keys, timestamp, window)
        if self._held_bytes >= MOST_HELD_BYTES:
            yield from self.finish_bundle()

    def teardown(self) -> None:
        self._intake.warnings.conclude(1 if self._settings.bounded else ENOUGH_EVENTS)

    def finish_bundle(self) -> Iterator[Any]:
        if not self._settings.bounded:
            self._intake.warnings.conclude(ENOUGH_EVENTS)
        all_held = self._held
        self.start_bundle()
        for window, held in all_held.items():
            for key, parcel in self._parcels(held):
                timestamp = self._timestamp(int(parcel.millis.min()), held.timestamp)
                data = parcel.seal(not self._settings.bounded)
                if self._settings.bounded and not self._settings.shards:
                    self._note_size(key, len(data))
                for each in self._settings.every_group if key is None else (key,):
                    yield WindowedValue((each, data), timestamp, (window,))

    def _timestamp(self, earliest_millis: int, given: Timestamp) -> Timestamp:
        """A parcel's timestamp is no later than any of its deltas, and lies in its windows."""
        if self._settings.timed_window is not None or not self._settings.bounded:
            return windows.at(earliest_millis)
        return (
            min(given, windows.at(earliest_millis)) if windows.is_real(earliest_millis) else given
        )

    def _places(self, batch: EventBatch, admitted: Admitted) -> Integers:
        """Returns `Parcel.places` for the admitted events of a batch."""
        places = np.empty((4, len(batch.events)), np.int64)
        if batch.positions is None:
            ids = fields.read(batch.events, self._intake.labels.id or "id", {}, required=False)
            places[RANK], places[POSITION] = ordering.id_places(ids)
        else:
            places[RANK], places[POSITION] = batch.rank, _as_array(batch.positions)
        if batch.lines is not None:
            places[LINE] = _as_array(batch.lines)
        else:
            places[LINE] = NO_LINE if batch.positions is None else places[POSITION]
        if admitted.problems:
            places = places[:, admitted.indexes]
        places[MILLIS] = admitted.effective_micros // 1000
        return places

    def _effective_micros(
        self, batch: EventBatch, timestamp: Timestamp, times: Integers, problems: Problems
    ) -> Integers:
        """Returns the time at which each event takes effect, given the events' own `times`."""
        times[np.abs(times) > FURTHEST_REAL_MICROS] = NO_TIME
        if self._settings.bounded:
            if self._settings.timed_window is not None:
                for index in np.flatnonzero(times == NO_TIME).tolist():
                    problems.setdefault(index, "it has no time, so no window: name a time field")
            return times
        # On a stream it has to be the element's timestamp, since the watermark refers to that.
        given = [timestamp.micros] * len(times) if batch.timestamps is None else batch.timestamps
        micros = np.array(given, np.int64)
        if not isinstance(batch, ChangeBatch):  # A change is always older than its message.
            is_skewed = (times != NO_TIME) & (times // 1000 != micros // 1000)
            self._note_skew(int(np.count_nonzero(is_skewed)))
        if self._settings.rules.timed:
            self._check_timestamps(micros, problems)
        return micros

    def _check_timestamps(self, micros: Integers, problems: Problems) -> None:
        for index in np.flatnonzero(np.abs(micros) > FURTHEST_REAL_MICROS).tolist():
            problems.setdefault(index, "it has no timestamp, so no age: set one at the source")
        # With no watermark to wait for, one such event would stop its key for good.
        if not self._settings.sorts:
            for index in np.flatnonzero(micros > (time.time() + _DAY_SECONDS) * 1e6).tolist():
                problems.setdefault(index, "its timestamp lies more than a day in the future")

    def _confine(self, millis: Integers, window: IntervalWindow) -> None:
        """Clips times to the window, since a batch is put in a window whole, whatever it holds."""
        if not self._settings.bounded:
            millis.clip(window.start.micros // 1000, windows.name_and_end(window)[1], out=millis)

    def _note_skew(self, count: int) -> None:
        if count:
            metrics.SKEWED.inc(count)
        if count and not self._warned:
            self._warned = True
            _LOGGER.warning(
                "The time field differs from the element timestamps of an unbounded input. "
                "Order and windows follow the timestamps: set them from the field at the source."
            )

    def _hold(
        self, parcel: Parcel, keys: list[str | None] | None, timestamp: Timestamp, window: Any
    ) -> None:
        held = self._held.setdefault(window, _Held(timestamp))
        held.timestamp = min(held.timestamp, timestamp)
        if keys is None:
            numbers = np.full(len(parcel), held.key_numbers[""])
        else:
            numbers = np.fromiter(map(held.key_numbers.__getitem__, keys), np.int64, len(keys))
        sizes = parcel.arrivals.sizes() + _EVENT_OVERHEAD_BYTES
        held.parts.append((parcel, numbers, sizes))
        self._held_bytes += int(sizes.sum())

    def _parcels(self, held: _Held) -> Iterator[tuple[str | None, Parcel]]:
        """Sorts the held events by key or group, and cuts them into parcels. None is all groups."""
        pool = Parcel.concat([part[0] for part in held.parts])
        numbers, sizes = (np.concatenate([part[at] for part in held.parts]) for at in (1, 2))
        held.parts.clear()
        keys = list(held.key_numbers)
        if self._settings.groups:
            pool.keys = named(len(pool), keys, numbers)
            groups = ["" if key is None else self._settings.group_of(key) for key in keys]
            distinct, places = np.unique(groups, False, True)
            keys, numbers = [group or None for group in distinct.tolist()], places[numbers]
        if shards := self._settings.shards:
            numbers = numbers * shards + _shards_of(pool.arrivals, shards)
        if self._settings.sorts:
            rows = ordering.sorted_rows(pool, numbers)
        else:
            rows = np.argsort(numbers, kind="stable")
        window_fn = self._settings.timed_window
        for number, parcel in cut(
            pool.take(rows), numbers[rows], sizes[rows], self._settings, window_fn
        ):
            yield f"{number % shards}/{keys[number // shards]}" if shards else keys[number], parcel

    def _note_size(self, key: str | None, size: int) -> None:
        """Only this step can give the hint in time, since a runner gathers a group by itself."""
        self._sent_bytes[key] += size
        if self._sent_bytes[key] > LARGE_KEY_BYTES:
            what = "One group of keys" if self._settings.groups else "The selection"
            metrics.warn(
                "large key",
                f"{what} has over {LARGE_KEY_BYTES >> 20} MiB of events, and one worker must hold "
                "them all. With shards (--shards 8), several share the work and the memory",
            )


def cut(
    pool: Parcel, numbers: Integers, sizes: Integers, settings: Settings, window_fn: Any = None
) -> Iterator[tuple[int, Parcel]]:
    """Cuts ordered events into parcels that have one number each, and one set of windows."""
    dividers, millis = [numbers, sizes.cumsum() // PARCEL_BYTES], pool.millis
    if window_fn is not None:
        dividers.append(windows.window_set_numbers(window_fn, millis))
    if not settings.bounded:
        # A parcel waits for its last event's timer, so it may span no more than a second.
        dividers.append(millis // 1000)
        if settings.sorts and settings.snapshot_interval_millis is not None:
            dividers.append(millis // settings.snapshot_interval_millis)
    cuts = np.flatnonzero(np.diff(dividers).any(axis=0)) + 1
    for start, stop in itertools.pairwise([0, *cuts.tolist(), len(pool)]):
        yield numbers.item(start), pool.between(start, stop)


def _shards_of(events: Arrivals, shards: int) -> Integers:
    """Returns each event's shard, which is part of the state format.

    No shard knows an event's position among all, so one that has no id is named by its content.
    """
    ids = events.ids
    for row in () if all(ids) else [row for row, name in enumerate(ids) if not name]:
        labels = f"{events.times[row]}{events.kept[row] if events.kept else ''}".encode()
        ids[row] = xxhash.xxh3_64_hexdigest(
            b"".join([labels, *columns.row_bytes(events.features, row)])
        )
    return hashes_of(ids) % shards


def _as_array(numbers: Sequence[int]) -> Any:
    """numpy would read a range one number at a time."""
    if isinstance(numbers, range):
        return np.arange(numbers.start, numbers.stop, numbers.step)
    return numbers
