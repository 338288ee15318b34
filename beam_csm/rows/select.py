"""Checks the arguments of `select_rows`, and chooses rows for each key."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from beam_csm.engine.options import Options
from beam_csm.errors import InvalidEventError, OptionError
from beam_csm.events.arrivals import Arrivals
from beam_csm.events.columns import Features, Floats, Integers
from beam_csm.events.extraction import identifiers
from beam_csm.events.extraction.fields import Field
from beam_csm.events.tables import adapters
from beam_csm.objectives.function import SetFunction
from beam_csm.options import SelectionOptions
from beam_csm.oracles.base import Oracle, as_oracle
from beam_csm.records import Rejected
from beam_csm.rows import choosing
from beam_csm.rows.given import BeyondGiven
from beam_csm.rows.reading import RowLabels, TableReader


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
    id: Field | Sequence[Field] | None = None,
    key: Field | Sequence[Field] | None = None,
    time: Field | None = None,
    given: Any = None,
    on_rejected: Callable[[Rejected], object] | None = None,
    **options: Unpack[SelectionOptions],
) -> Ranking:
    """Chooses the best `k` rows, or fewer if no other would add anything.

    Plain greedy chooses them. With `id`, `time` or any option but `seed`, `cost` and `budget`, they
    are instead the final members of a selection that takes the rows as events. An oracle that needs
    a reference and has none gets a seeded sample of the table.

    Args:
        table: a pandas, polars or Arrow table, anything else that offers Arrow's C stream (as a
            DuckDB relation does), a numpy array, a scipy sparse matrix or a list of events.
            In an array or a matrix, the field "*" is the whole row.
        id: the field by which rows repeat, replace or delete each other. Without it each row
            stands for itself, except that `upsert` and `delete_when` use the field `id`.
        key: choose `k` rows for each value of this field, such as a class. Both `id` and
            `key` may be lists of fields.
        time: take the rows in the order of this field, which also gives their age.
        given: a table of the rows that you have already. The chosen ones count for what they add
            to these, which take up neither `k` nor the budget. Only the oracle's fields and `key`
            are read, and a bad row always raises.
        on_rejected: gets each row that cannot be taken, and the rest go on. Its `line` is the
            row's position plus 1.
        **options: `max_age`, `caps` and the others in `beam_csm.options`.

    Raises:
        InvalidEventError: a row cannot be taken, and there is no `on_rejected`. Its `index` is
            the row's position.
    """
    table, checked = _indexable(table), Options(k, **options)
    checked.rules.check_time_field(time, "a row")
    key = identifiers.as_field("key", key)
    labels = RowLabels(
        "id" if id is None and checked.rules.revises else id, time, None, checked.time_format
    )
    is_greedy = id is None and time is None and options.keys() <= {"seed", "cost", "budget"}
    reader = TableReader(table, as_oracle(oracle), checked, labels, key, on_rejected)
    given_by_key = {} if given is None else _features_by_key(_indexable(given), reader)
    picks: list[choosing.Pick] = []
    for group in reader.groups():
        objective = reader.oracle.objective(choosing.sample(reader, group, is_greedy))
        if group.key in given_by_key:
            objective = BeyondGiven(objective, given_by_key[group.key])
        needs_stream = not is_greedy or objective.may_fail or objective.resample
        choose = choosing.as_a_stream if needs_stream else choosing.by_greedy
        picks += choose(reader, group, objective)
    picks.sort(key=lambda pick: -pick.gain)
    positions = np.array([pick.position for pick in picks], np.int64)
    gains = np.array([pick.gain for pick in picks], np.float64)
    return Ranking(positions, gains, adapters.take_rows(table, positions))


def _features_by_key(given: Any, reader: TableReader) -> dict[str | None, Features]:
    labels = RowLabels(None, None, None, None)
    reader = replace(reader, table=given, options=Options(1), labels=labels, on_rejected=None)
    try:
        parts = {
            group.key: [rows.arrivals for rows in group.parts(True)] for group in reader.groups()
        }
    except InvalidEventError as error:
        raise InvalidEventError(f"in given, {error}", error.index) from None
    return {key: Arrivals.concat(own).features for key, own in parts.items() if own}


def _indexable(table: Any) -> Any:
    """Returns the table in a form from which the chosen rows can be taken by position."""
    table = adapters.read_arrow_stream(table)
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
