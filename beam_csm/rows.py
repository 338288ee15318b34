"""The best rows of a table that is in memory.

Nobody watches a table's selection change, so plain greedy chooses, unless an option speaks of
order, rules or an algorithm. Then the rows go through the same `Stream` as a pipeline's events.
"""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Unpack

import numpy as np

from beam_csm import checks
from beam_csm.engine import sampling
from beam_csm.engine.living_stream import stream_class
from beam_csm.engine.options import Options
from beam_csm.errors import InvalidEventError, OptionError
from beam_csm.events import columns
from beam_csm.events.arrivals import Arrivals, Labels, numbered
from beam_csm.events.batch import EventBatch
from beam_csm.events.columns import Features, Floats, GrowingArray, Integers
from beam_csm.events.extraction.fields import Field, Problems
from beam_csm.events.intake import Intake
from beam_csm.events.tables import adapters
from beam_csm.events.values.serialization import to_json
from beam_csm.objectives.base import Objective, as_rows
from beam_csm.objectives.function import SetFunction
from beam_csm.options import SelectionOptions
from beam_csm.oracles.base import Oracle, as_oracle
from beam_csm.records import Rejected
from beam_csm.search.greedy import greedy

_MOST_BYTES, _ROWS_ADDED_AT_ONCE = 2**29, 4096


@dataclass(frozen=True, eq=False)
class Ranking:
    """The rows that `select_rows` chose, best first.

    Attributes:
        positions: in the table, from 0.
        gains: what each row adds to those above it. Their sum is the value of all.
        rows: those rows, as a table of the kind that was given.
    """

    positions: Integers
    gains: Floats
    rows: Any


def select_rows(
    table: Any,
    k: int,
    oracle: Oracle | SetFunction,
    *,
    id: Field | None = None,
    key: Field | None = None,
    time: Field | None = None,
    on_rejected: Callable[[Rejected], object] | None = None,
    **options: Unpack[SelectionOptions],
) -> Ranking:
    """Chooses the best `k` rows, or fewer if no other would add anything.

    They are greedy's. With `id`, `time` or any option but `seed`, they are instead the final
    members of a selection that takes the rows as events. An oracle that needs a reference and has
    none gets a seeded sample of the table.

    Args:
        table: a pandas, polars or Arrow table, a numpy array, a scipy sparse matrix or a list of
            events. In an array or a matrix, the field "*" is the whole row.
        id: the field by which rows repeat, replace or delete each other. Without it each row
            stands for itself, except that `upsert` and `delete_when` use the field `id`.
        key: choose `k` rows for each value of this field, such as a class.
        time: take the rows in the order of this field, which also gives their age.
        on_rejected: gets each row that cannot be taken, and the rest go on. Its `line` is the
            row's position plus 1.
        **options: `max_age`, `caps` and the others in `beam_csm.options`.

    Raises:
        InvalidEventError: a row cannot be taken, and there is no `on_rejected`. Its `index` is
            the row's position.
    """
    table, checked = _indexable(table), Options(k, **options)
    checked.rules.check_time_field(time, "a row")
    if key is not None:
        checks.field("key", key)
    labels = _RowLabels(
        "id" if id is None and checked.rules.revises else id, time, None, checked.time_format
    )
    is_greedy = id is None and time is None and options.keys() <= {"seed"}
    reader = _Reader(table, as_oracle(oracle), checked, labels, key, on_rejected)
    picks: list[_Pick] = []
    for group in reader.groups():
        objective = reader.oracle.objective(_sample(reader, group))
        choose = _greedily if is_greedy and not objective.may_fail else _as_a_stream
        picks += choose(reader, group, objective)
    picks.sort(key=lambda pick: -pick.gain)
    positions = np.array([pick.position for pick in picks], np.int64)
    gains = np.array([pick.gain for pick in picks], np.float64)
    return Ranking(positions, gains, adapters.take_rows(table, positions))


def _indexable(table: Any) -> Any:
    if hasattr(table, "read_all"):  # Arrow's reader of batches
        return table.read_all()
    if (
        adapters.as_table(table) is not None
        or hasattr(table, "shape")
        or hasattr(table, "to_pylist")
    ):
        return table
    if isinstance(table, str | bytes | Mapping) or not isinstance(table, Iterable):
        raise OptionError(
            f"select_rows takes a table or a list of events, not a {type(table).__name__}; "
            "beam_csm.io.read_events reads the events of a file"
        )
    return table if isinstance(table, list) else list(table)


class _Pick(NamedTuple):
    position: int
    gain: float


class _Rows(NamedTuple):
    """Rows that passed the checks."""

    positions: Integers
    arrivals: Arrivals

    def named(self) -> Arrivals:
        """A row with no id is named by its place from 1, as in a file."""
        if self.arrivals.ids[0]:
            return self.arrivals
        return replace(self.arrivals, ids=numbered(self.positions + 1))


class _Group(NamedTuple):
    """One key's rows, in order.

    Attributes:
        parts: reads them, and is told whether to report the bad ones.
        end: where the clock stops.
    """

    key: str | None
    parts: Callable[[bool], Iterable[_Rows]]
    end: int | None = None


class _RowLabels(Labels):
    """A column called `id` may mean anything, so it identifies rows only if it is asked to."""

    def _ids(self, batch: EventBatch, problems: Problems) -> tuple[list[str], Any]:
        return (
            ([""] * len(batch.events), None) if self.id is None else super()._ids(batch, problems)
        )


@dataclass
class _Reader:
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

    def groups(self) -> Iterator[_Group]:
        if self.key is None and self.labels.time is None:  # No copy of the whole table is needed.
            yield _Group(None, lambda loud: (r for r, _ in self._read(loud)))
        elif read := list(self._read(True)):
            whole = Arrivals.concat([rows.arrivals for rows, _ in read])
            positions = np.concatenate([rows.positions for rows, _ in read])
            keys = [key for _, keys in read for key in keys]
            by_key = defaultdict(list)
            for row in whole.times.argsort(kind="stable").tolist():
                by_key[keys[row]].append(row)
            until = self.options.rules.until
            end = int(whole.times.max()) if until is None else until
            for key, own in by_key.items():
                parts = [_Rows(positions[own], whole.take(np.array(own)))]
                yield _Group(key, lambda _, parts=parts: parts, end)  # type: ignore[misc]

    def _read(self, loud: bool) -> Iterator[tuple[_Rows, Sequence[str | None]]]:
        intake, start = Intake(self.labels, self.options.rules, self.key), 0
        for events in adapters.batches(self._events):
            admitted = intake.extract_and_admit(EventBatch(events), self.oracle.features)
            if loud:
                self.reject(np.arange(start, start + len(events)), admitted.problems)
            arrivals, positions = admitted.arrivals, start + admitted.indexes
            start += len(events)
            if self.labels.id is not None:  # Only the stream knows which row of an id it holds.
                arrivals.kept = [f'{{"row":{position}}}' for position in positions.tolist()]
            if len(arrivals):
                yield _Rows(positions, arrivals), admitted.keys or [None] * len(arrivals)

    def reject(self, positions: Integers, problems: Problems) -> None:
        for index, reason in sorted(problems.items()):
            position = int(positions[index])
            if self.on_rejected is None:
                raise InvalidEventError(f"the row at position {position}: {reason}", position)
            self.on_rejected(Rejected(to_json(self._events[position]), reason, None, position + 1))


def _sample(reader: _Reader, group: _Group) -> Features | None:
    if not reader.oracle.needs_sample:
        return None
    sampler = sampling.Sampler(reader.options.seed, reader.options.k)
    for part in group.parts(False):
        sampler.add(reader.options.rules.scored(part.named()))
    if doubt := sampler.doubt():
        warnings.warn(doubt, stacklevel=3)
    return sampler.draw()


def _greedily(reader: _Reader, group: _Group, objective: Objective) -> list[_Pick]:
    """Whenever the rows outgrow memory, only greedy's first 2k of them go on."""
    k, held = reader.options.k, GrowingArray(np.empty(0, np.int64))

    def best(count: int) -> tuple[int, ...]:
        objective.check_k(k, len(objective))
        return greedy(objective.evaluate(()), np.arange(len(objective)), count).members

    for part in group.parts(True):
        for start in range(0, len(part.positions), _ROWS_ADDED_AT_ONCE):
            positions = part.positions[start : start + _ROWS_ADDED_AT_ONCE]
            features = columns.between(part.arrivals.features, start, start + len(positions))
            if refused := objective.refusals(features):
                reader.reject(positions, refused)
                good = np.delete(np.arange(len(positions)), list(refused))
                positions, features = positions[good], columns.take(features, good)
            objective.append(features)
            held.extend(positions)
            if objective.footprint > _MOST_BYTES and len(objective) > 4 * k:
                rows = np.sort(as_rows(best(2 * k)))
                features, held = (
                    columns.take(objective.features, rows),
                    GrowingArray(held.view[rows]),
                )
                objective = objective.empty()
                objective.append(features)
    if not len(objective):
        return []
    members = best(k)
    gains = np.diff(objective.evaluate(members).prefix_values(), prepend=0.0)
    return list(map(_Pick, held.view[list(members)].tolist(), gains.tolist()))


def _as_a_stream(reader: _Reader, group: _Group, objective: Objective) -> list[_Pick]:
    options = reader.options
    stream = stream_class(options)(options, objective, group.key)
    for part in group.parts(True):
        _, refused = stream.feed(part.named(), stop_at_refusal=reader.on_rejected is None)
        reader.reject(part.positions, refused)
    if group.end is not None and options.rules.timed:
        stream.advance(group.end)
    if stream.leap:
        warnings.warn(stream.leap, stacklevel=3)
    return [
        _Pick(int(member.id) - 1 if reader.labels.id is None else member.kept["row"], member.gain)
        for member in stream.ranking()
    ]
