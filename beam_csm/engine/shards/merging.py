"""The stream of a key that has shards. It takes what they pass on, and keeps their reports."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from beam_csm.algorithms.changes import NO_ROW
from beam_csm.algorithms.living.search import WAIT
from beam_csm.engine.eviction.evicted import Evicted
from beam_csm.engine.eviction.until_expiry import densities
from beam_csm.engine.living_stream import LivingStream
from beam_csm.engine.pool import Pool
from beam_csm.engine.shards.reports import Report
from beam_csm.engine.storage.validation import check_types
from beam_csm.engine.stream import Stream
from beam_csm.events.arrivals import Arrivals
from beam_csm.events.columns import Floats, Mask
from beam_csm.events.rules import END
from beam_csm.events.wire import Format
from beam_csm.objectives.base import Evaluation

HELD_REPORT = Format("state", b"CSMQ", 1)


class _Held(NamedTuple):
    """A shard's report of this `seq`, which came after the key's snapshot of `snapshot_seq`."""

    shard: int
    seq: int
    snapshot_seq: int
    data: bytes


class MergingStream(Stream):
    def __init__(self, *args: Any) -> None:
        self._reports: dict[int, _Held] = {}
        self._unsaved: set[int] = set()
        self._stored_reports = 0
        super().__init__(*args)

    def take_report(self, shard: int, data: bytes, snapshot_seq: int) -> None:
        """Takes no step. `snapshot_seq` is that of the latest snapshot."""
        report, earlier = Report.from_bytes(data), self._reports.get(shard)
        if earlier is None or earlier.seq < report.seq:
            self._reports[shard] = _Held(shard, report.seq, snapshot_seq, data)
            self._unsaved.add(shard)
            if self._rules.half_life:
                self._now = max(self._now, report.now)
                self._keep_epoch_ahead(self._now)

    def has_report_since(self, snapshot_seq: int) -> bool:
        return any(held.snapshot_seq >= snapshot_seq for held in self._reports.values())

    @property
    def revision(self) -> tuple[int, int]:
        steps, clock = super().revision
        return steps + sum(held.seq for held in self._reports.values()), clock

    @property
    def footprint(self) -> int:
        return super().footprint + sum(len(held.data) for held in self._reports.values())

    def _current_reports(self) -> Iterator[Report]:
        """Their values are at this stream's epoch."""
        for _, held in sorted(self._reports.items()):
            report, factor = Report.from_bytes(held.data), 1.0
            if report.epoch is not None and self._decay.epoch is not None:
                factor = math.ldexp(1.0, report.epoch - self._decay.epoch)
            yield report._replace(
                others=report.others.scaled(factor), density=report.density * factor
            )

    def _covered(self) -> tuple[Pool, Evaluation, Evicted]:
        """It notes `_has_all` and `_reported_costs` for the rest of the certificate."""
        own, solution, evicted = super()._covered()
        pool, parts, known = own.narrowed(np.arange(len(own))), [evicted], set(own.ids)
        self._reported_costs = []
        for _, _, _, best, others, least_cost, density in self._current_reports():
            parts.append(others)
            self._reported_costs.append((least_cost, density))
            if best is not None:
                is_new = self._is_alive(best) & [name not in known for name in best.ids]
                is_new[list(pool.refusals(best.features))] = False
                if len(rows := is_new.nonzero()[0]):
                    pool.extend(best.take(rows), np.zeros(len(rows), np.int64))
        self._has_all = len(pool) == len(own)
        evicted = Evicted.merged(parts, pool.objective, self.options.k)
        return pool, pool.objective.evaluate(solution.members), evicted

    def _is_alive(self, events: Arrivals) -> Mask:
        return np.ones(len(events), np.bool_)

    def _certificate(self) -> tuple[float, bool]:
        bound, is_complete = super()._certificate()
        return bound, is_complete and self._has_all

    def _history(self) -> tuple[list[bytes], bool]:
        if self._stored_reports + len(self._unsaved) > 2 * len(self._reports):
            self._forget_what_is_stored()  # Most of the stored reports are out of date.
        chunks, replaces = super()._history()
        shards, self._unsaved = sorted(self._reports if replaces else self._unsaved), set()
        self._stored_reports = len(shards) + (0 if replaces else self._stored_reports)
        return chunks + [HELD_REPORT.seal(self._reports[shard]) for shard in shards], replaces

    def _import(self, stored: Mapping[str, Any], chunks: list[bytes], rows: int) -> list[bytes]:
        own, others = HELD_REPORT.separate(chunks)
        for content in own:
            check_types(content, int, int, int, bytes)
        self._reports = {held.shard: held for held in sorted(map(_Held._make, own))}
        self._stored_reports = len(own)
        return super()._import(stored, others, rows)


class LivingMergingStream(MergingStream, LivingStream):
    _is_silent = False

    @contextmanager
    def silently(self) -> Iterator[None]:
        """An event that is fed within becomes a spare, and has no effect before the next step."""
        self._is_silent = True
        try:
            yield
        finally:
            self._is_silent = False

    def _take_run(self, run: Any, *rest: Any) -> None:
        super()._take_run(run._replace(steps=run.steps[:0]) if self._is_silent else run, *rest)
        if self._is_silent and run.steps[0, 2] != WAIT:
            algorithm, (old, new) = self._algorithm, run.steps[0, 3:].tolist()
            for row in {old, new} - {NO_ROW}:
                algorithm.held[row] = row == new
            algorithm.settled = False
            algorithm.improver.forget()

    @property
    def _has_versions(self) -> bool:
        """Only the shard can judge versions, since an event comes here at the time of its cause."""
        return False

    def _least_costs(self, evicted: Evicted) -> tuple[float, Floats]:
        least, of_own = super()._least_costs(evicted)
        if not self._rules.budget:
            return least, of_own
        own = self._evicted_living.evicted(self._clock).singletons
        highest = densities(own, of_own).max(initial=np.finfo(float).tiny)
        for least_cost, density in self._reported_costs:
            least, highest = min(least, least_cost), max(highest, density)
        return least, np.maximum(evicted.singletons / highest, least)

    def _note_unknown_delete(self, name: str, time: int) -> None:
        """The shard knew the id."""

    def _is_alive(self, events: Arrivals) -> Mask:
        return self._rules.rule_columns(events.features)[:, END] > self._clock
