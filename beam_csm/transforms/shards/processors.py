"""Drives a shard, and the key behind it. Between them, an event's line says how to take it."""

import base64
from dataclasses import replace
from typing import Any

import numpy as np

from beam_csm.engine.incidents import STALE_REFERENCES
from beam_csm.engine.shards.merging import LivingMergingStream, MergingStream
from beam_csm.engine.shards.narrowing import Pass, ShardStream
from beam_csm.events.arrivals import Arrivals
from beam_csm.events.columns import Column, Features
from beam_csm.events.extraction.times import NO_TIME
from beam_csm.events.rules import FOREVER, NOW
from beam_csm.transforms import metrics, windows
from beam_csm.transforms.keys.processor import KeyProcessor
from beam_csm.transforms.outputs import PASSED
from beam_csm.transforms.shuffle.parcels import LINE, MILLIS, NO_LINE, POSITION, RANK, Parcel, named

SILENT, OWN_STEP, REPORT = -2, -3, -4
"""Lines that mark an event which is to cause no change; one that an expiry or a refill has added;
and a row that is no event. That row has a report as its source, the shard as its position, and the
millisecond of the shard's latest step as its rank."""


class ShardProcessor(KeyProcessor):
    """Puts out parcels for the key in place of deltas, and reports in place of snapshots."""

    _stream: ShardStream

    def __init__(self, no_features: Features, *of_key_processor: Any) -> None:
        """`no_features` are all columns of an event, with one empty row."""
        self._no_features = no_features
        super().__init__(*of_key_processor)

    def _announce_resume(self) -> None:
        """The key has this shard's last report in its own state."""

    def _put_out_deltas(self, deltas: Any, causes: Parcel | None, first_seq: int) -> None:
        if passes := self._stream.take_passes():
            parcel = Parcel.concat([self._parcel_of(each, causes) for each in passes])
            # A late event must not overtake what was passed on before it.
            earliest = min(self._progress.latest_millis, self._address.end_millis)
            parcel.places[MILLIS] = np.maximum(parcel.millis, earliest)
            self._pass_on(parcel)
            self._output.passed += len(parcel)

    def _parcel_of(self, each: Pass, causes: Parcel | None) -> Parcel:
        """The event takes its cause's place in the order, ahead of the cause if that goes too."""
        if each.cause is None or causes is None:
            # With no time it comes first in its millisecond, whatever the events' own times say.
            times, places = (
                np.array([NO_TIME]),
                np.array([[each.due // 1000], [0], [0], [OWN_STEP]]),
            )
            now, files = each.due, named(1, [None])
        else:
            cause = causes.between(each.cause, each.cause + 1)
            times, places, files = cause.arrivals.times, cause.places.copy(), cause.files
            places[POSITION] = 2 * places[POSITION] + (each.event is None)
            if each.event is None:
                return Parcel(cause.arrivals, places, files)
            if each.event.ids != cause.arrivals.ids:
                places[LINE], files = SILENT if each.is_silent else NO_LINE, named(1, [None])
            now = self._rules.has_rule_columns and self._rules.clocks(cause.arrivals.features)[0]
        assert each.event is not None
        if self._rules.has_rule_columns:
            each.event.features[-1].values[NOW] = now
        return Parcel(replace(each.event, times=times), places, files)

    def _put_out_snapshot(self) -> None:
        """The report comes last in its interval or window, just ahead of the key's snapshot."""
        latest, millis = self._progress.latest_millis, self._address.end_millis
        if interval := self._settings.snapshot_interval_millis:
            millis = min(millis, (latest // interval + 1) * interval - 1)
        text = base64.b64encode(self._stream.report().to_bytes()).decode()
        row = Arrivals([""], np.array([FOREVER]), self._no_features)
        places = np.array([[millis], [latest], [self._address.shard], [REPORT]])
        self._pass_on(Parcel(row, places, named(1, [text])))

    def _rank_members(self) -> None:
        """Only the key's members are an output."""

    def _pass_on(self, parcel: Parcel) -> None:
        keys = named(len(parcel), [self._address.key]) if self._settings.groups else None
        self._output.add(PASSED, [replace(parcel, keys=keys)])


class MergingProcessor(KeyProcessor):
    """Takes what the shards of a key pass on."""

    _stream: MergingStream

    def _count_events(self, count: int) -> None:
        """The shards have counted them."""

    def _report_incidents(self) -> None:
        self._stream.incidents.pop(STALE_REFERENCES, None)  # Shards pass on what is unusual.
        super()._report_incidents()

    def take(self, parcel: Parcel) -> None:
        lines, start = parcel.places[LINE], 0
        for row in [*np.flatnonzero(lines < NO_LINE).tolist(), len(parcel)]:
            if start < row:
                self._take(parcel.between(start, row))
            if row < len(parcel):
                self._take_marked(parcel.between(row, row + 1), lines.item(row))
            start = row + 1

    def _take_marked(self, row: Parcel, mark: int) -> None:
        if mark == REPORT:
            self._take_report(row)
            return
        stream, clocks = self._stream, self._rules.clocks(row.arrivals.features)
        assert isinstance(stream, LivingMergingStream)
        if mark == OWN_STEP:
            self._take(replace(row, arrivals=replace(row.arrivals, times=clocks)))
        elif not stream.holds(row.arrivals.ids[0], clocks.item(0)):
            with stream.silently():
                self._take(row)

    def _take_report(self, row: Parcel) -> None:
        progress, latest_millis = self._progress, row.places.item(RANK, 0)
        if row.millis.item(0) < progress.frontier_millis:
            metrics.warn(
                (self._owner, "late report"),
                "A shard's report came after the snapshot that it was for, so that snapshot's "
                "certificate may leave out some events. The next one covers them. This happens "
                "with late events, and always on BundleBasedDirectRunner",
            )
        with self._lock:
            if windows.is_real(latest_millis):
                self._expire(min(latest_millis * 1000, self._address.last_micros))
            self._snapshot_if_interval_over(latest_millis)
            progress.latest_millis = max(progress.latest_millis, latest_millis)
            data = base64.b64decode(row.files[0])
            self._stream.take_report(row.places.item(POSITION, 0), data, progress.snapshot_seq)

    @property
    def _has_news(self) -> bool:
        return super()._has_news or self._stream.has_report_since(self._progress.snapshot_seq)

    def _snapshot(self) -> None:
        """If only the certificate is new, it takes a step, so that the `seq` is new too."""
        if self._has_news and self._stream.seq == self._progress.snapshot_seq:
            self._stream.seq += 1
        super()._snapshot()


def no_features(oracle_columns: Features, weighted: bool, has_rule_columns: bool) -> Features:
    """Returns every column that an event has, with one empty row."""
    types = [column.values.dtype.type for column in oracle_columns]
    types += [np.float64] * weighted + [np.int64] * has_rule_columns
    return tuple(Column.of_lists([[]], each) for each in types)
