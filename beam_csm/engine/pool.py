"""The events that a stream retains."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np

from beam_csm.engine.id_hashes import hashes_of, shared_hashes
from beam_csm.events import columns
from beam_csm.events.arrivals import Arrivals
from beam_csm.events.columns import Column, Features, GrowingArray, Integers, Mask
from beam_csm.events.extraction.fields import Problems
from beam_csm.events.extraction.times import NO_TIME
from beam_csm.events.values.serialization import to_json
from beam_csm.objectives.base import Objective

_BYTES_PER_ROW = 200


class Pool:
    """Ids, positions and kept fields by row, beside the objective that holds the features."""

    def __init__(self, objective: Objective, rule_column_count: int = 0) -> None:
        """If there are rule columns, they come last among an event's features."""
        self.objective = objective.empty()
        self._width, self._rule_columns = rule_column_count, GrowingArray(np.empty(0, np.int64))
        self._unnamed = GrowingArray(np.empty(0, np.bool_))
        self.ids: list[str] = []
        # These indexes of `ids` are brought up to date when they are used. Most plain streams need
        # only the set, which is quicker to fill than the dict, and living ones only the hashes.
        self._row_of: dict[str, int] = {}
        self._claimed: set[str] = set()
        self._mapped_rows = self._claimed_rows = 0
        self._id_hashes = GrowingArray(np.empty(0, np.int64))
        self._kept: list[str] = []
        self._kept_bytes = 0
        self._seqs = GrowingArray(np.empty(0, np.int64))

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def row_of(self) -> dict[str, int]:
        if (first := self._mapped_rows) < len(self.ids):
            self._row_of.update(zip(self.ids[first:], itertools.count(first), strict=False))
            self._mapped_rows = len(self.ids)
        return self._row_of

    def claim(self, ids: list[str]) -> bool:
        """Tells whether these ids are surely distinct and new. If so they must be added next."""
        claimed = self._claimed
        claimed.update(self.ids[self._claimed_rows :])
        expected = len(claimed) + len(ids)
        claimed.update(ids)
        self._claimed_rows = len(self.ids) + (len(ids) if len(claimed) == expected else 0)
        return len(claimed) == expected

    def look_up(self, id_hashes: Integers, among: Mask) -> tuple[dict[str, int], Mask]:
        """Finds some ids among these rows, in which no id may come twice.

        Returns:
            The row of each that has one, and which of them may have one or come twice.
        """
        if (known := len(self._id_hashes.view)) < len(self):
            self._id_hashes.extend(hashes_of(self.ids[known:]))
        rows, may_repeat = shared_hashes(id_hashes, self._id_hashes.view, among)
        return {self.ids[row]: row for row in rows.tolist()}, may_repeat

    @property
    def seqs(self) -> Integers:
        return self._seqs.view

    @property
    def rule_columns(self) -> Integers:
        return self._rule_columns.view.reshape(len(self), self._width)

    @property
    def features(self) -> Features:
        rule_columns = (Column.of_matrix(self.rule_columns),) if self._width else ()
        return self.objective.features + rule_columns

    def is_unnamed(self, row: int) -> bool:
        return bool(self._unnamed.view[row])

    def refusals(self, features: Features) -> Problems:
        return self.objective.refusals(features[:-1] if self._width else features)

    @property
    def footprint(self) -> int:
        return self.objective.footprint + _BYTES_PER_ROW * len(self) + self._kept_bytes

    def extend(self, arrivals: Arrivals, seqs: Integers, id_hashes: Integers | None = None) -> None:
        """Give `id_hashes` if they are at hand, to spare `look_up` the hashing."""
        if id_hashes is not None and len(self._id_hashes.view) == len(self):
            self._id_hashes.extend(id_hashes)
        self.ids += arrivals.ids
        self._kept += arrivals.kept or ["{}"] * len(arrivals)
        self._kept_bytes += sum(map(len, arrivals.kept or ()))
        self._seqs.extend(seqs)
        self._unnamed.extend(arrivals.unnamed_mask)
        features = arrivals.features
        if self._width:
            self._rule_columns.extend(features[-1].values)
        self.objective.append(features[:-1] if self._width else features)

    def arrivals(self, rows: Integers) -> Arrivals:
        """These rows as they came, but without their times."""
        indexes, unnamed = rows.tolist(), self._unnamed.view[rows]
        return Arrivals(
            self.ids_of(indexes),
            np.full(len(rows), NO_TIME),
            columns.take(self.features, rows),
            [self._kept[row] for row in indexes] if self._kept_bytes else None,
            unnamed if unnamed.any() else None,
        )

    def since(self, row: int) -> Arrivals:
        """As `arrivals`, for all rows from this one on. It copies no features."""
        unnamed = self._unnamed.view[row:]
        return Arrivals(
            self.ids[row:],
            np.full(len(unnamed), NO_TIME),
            columns.between(self.features, row, len(self)),
            self._kept[row:] if self._kept_bytes else None,
            unnamed if np.count_nonzero(unnamed) else None,
        )

    def narrowed(self, rows: Integers, objective: Objective | None = None) -> "Pool":
        """A new pool of these rows alone, so that nothing of the others remains."""
        pool = Pool(self.objective if objective is None else objective, self._width)
        if len(rows):
            pool.objective.expect_rows_of(self.objective, rows)
        return pool.filled_from(self, rows)

    def filled_from(self, other: "Pool", rows: Integers) -> Self:
        """Adds these rows of another pool, whose function may differ."""
        if len(rows):
            is_all, hashes = np.array_equal(rows, np.arange(len(other))), other._id_hashes.view
            known = hashes[rows] if len(hashes) == len(other) else None
            self.extend(other.since(0) if is_all else other.arrivals(rows), other.seqs[rows], known)
        return self

    def id_of(self, row: int) -> str:
        return self.ids[row]

    def ids_of(self, rows: Iterable[int]) -> list[str]:
        ids = self.ids
        return [ids[row] for row in rows]

    def kept_of(self, row: int) -> str:
        return self._kept[row]

    def kept_json(self, rows: Sequence[int]) -> str:
        """The kept fields of these rows, as one JSON object by id."""
        if not self._kept_bytes:
            return "{}"
        carrying = (row for row in rows if self._kept[row] != "{}")
        return "{" + ",".join(f"{to_json(self.ids[r])}:{self._kept[r]}" for r in carrying) + "}"
