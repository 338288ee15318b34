"""Reads a table as checked rows, grouped by key and in order of time."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from beam_csm.engine.options import Options
from beam_csm.errors import InvalidEventError
from beam_csm.events.arrivals import Arrivals, Labels, numbered
from beam_csm.events.batch import EventBatch
from beam_csm.events.columns import Integers
from beam_csm.events.extraction.fields import Field, Problems
from beam_csm.events.intake import Intake
from beam_csm.events.tables import adapters
from beam_csm.events.values.serialization import to_json
from beam_csm.oracles.base import Oracle
from beam_csm.records import Rejected


class CheckedRows(NamedTuple):
    """Rows that passed the checks, each with its position in the table."""

    positions: Integers
    arrivals: Arrivals

    def with_ids(self) -> Arrivals:
        """Gives a row with no id its position from 1 for an id, as in a file."""
        if self.arrivals.ids[0]:
            return self.arrivals
        return replace(self.arrivals, ids=numbered(self.positions + 1))


class RowsOfKey(NamedTuple):
    """One key's rows, in order.

    Attributes:
        parts: reads them in batches. Its argument says whether to report bad rows, since the
            rows may be read twice: once for a sample, and once to choose.
        end_micros: where the clock stops, which is the same for all keys.
    """

    key: str | None
    parts: Callable[[bool], Iterable[CheckedRows]]
    end_micros: int | None = None


class RowLabels(Labels):
    """A column called `id` may mean anything, so it identifies rows only if the caller says so."""

    def ids(self, batch: EventBatch, problems: Problems) -> tuple[list[str], Any]:
        return ([""] * len(batch.events), None) if self.id is None else super().ids(batch, problems)


@dataclass
class TableReader:
    """Takes a table through intake, and reports the rows that are rejected."""

    table: Any
    oracle: Oracle
    options: Options
    labels: Labels
    key: Field | None
    on_rejected: Callable[[Rejected], object] | None

    @cached_property
    def _events(self) -> Sequence[Any]:
        table = adapters.as_table(self.table)
        if table is not None:
            return table
        return list(self.table.to_pylist() if hasattr(self.table, "to_pylist") else self.table)

    @cached_property
    def _intake(self) -> Intake:
        return Intake(self.labels, self.options.rules, self.key, self.oracle.read_fields)

    def groups(self) -> Iterator[RowsOfKey]:
        """Yields the rows of each key, or all rows together if there is no key."""
        if self.key is None and self.labels.time is None:  # No copy of the whole table is needed.
            yield RowsOfKey(None, lambda reports: (rows for rows, _ in self._read(reports)))
        elif read := list(self._read(True)):
            whole = Arrivals.concat([rows.arrivals for rows, _ in read])
            positions = np.concatenate([rows.positions for rows, _ in read])
            keys = [key for _, keys in read for key in keys]
            by_key = defaultdict(list)
            for row in whole.times.argsort(kind="stable").tolist():
                by_key[keys[row]].append(row)
            until = self.options.rules.until
            end_micros = int(whole.times.max()) if until is None else until
            for key, own in by_key.items():
                parts = [CheckedRows(positions[own], whole.take(np.array(own)))]
                yield RowsOfKey(key, lambda _, parts=parts: parts, end_micros)  # type: ignore[misc]

    def _read(self, reports: bool) -> Iterator[tuple[CheckedRows, Sequence[str | None]]]:
        intake, start = self._intake, 0
        for events in adapters.batches(self._events):
            admitted = intake.extract_and_admit(EventBatch(events), self.oracle.features)
            if reports:
                self.reject(np.arange(start, start + len(events)), admitted.problems)
            arrivals, positions = admitted.arrivals, start + admitted.indexes
            start += len(events)
            if self.labels.id is not None:  # Only the stream knows which row of an id it holds.
                arrivals.kept = [f'{{"row":{position}}}' for position in positions.tolist()]
            if len(arrivals):
                yield CheckedRows(positions, arrivals), admitted.keys or [None] * len(arrivals)
        intake.warnings.conclude()

    def reject(self, positions: Integers, problems: Problems) -> None:
        """Hands bad rows to `on_rejected`, or raises. `problems` is by index into `positions`."""
        for index, reason in sorted(problems.items()):
            position = int(positions[index])
            if self.on_rejected is None:
                raise InvalidEventError(f"the row at position {position}: {reason}", position)
            self.on_rejected(Rejected(to_json(self._events[position]), reason, None, position + 1))
