"""A reference that follows its stream: a sample of the living events, renewed as they change.

Each event has a priority that never changes, and the sample is the living events of least priority.
The stream reviews it now and then, and adopts it as the reference once enough of it differs.
Reviews are due at points that depend on the events alone, so batching changes no delta.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from beam_csm.engine.eviction.successors import GOLDEN_RATIO, outclassed_by
from beam_csm.engine.options import Options
from beam_csm.engine.pool import Pool
from beam_csm.engine.sampling import sample_size
from beam_csm.events import columns
from beam_csm.events.columns import Column, Features, Floats, Integers
from beam_csm.events.rules import END, FOREVER
from beam_csm.events.wire import Format
from beam_csm.jit.hash_table import numbered_alike

REFERENCE = Format("state", b"CSMF", 1)

# A sample is adopted when one of so many parts of it has changed. Until then that part is not
# represented. With only a few samples' worth alive that would be too often, so it waits for more.
_PARTS, _AGEING_PARTS = 16, 8
_FEW = 64  # While there are fewer events than this and than k, each one changes the reference.
_FRESH_HALF_LIVES = 2  # Up to this age every event may be drawn, and after it ever fewer.


class Reference(NamedTuple):
    """The sample that is in use, and when to review it.

    Attributes:
        seqs, features: those of its events, which the pool may no longer have.
        age: the events since it was adopted.
        review_age, review_micros: a review is due at this age, or at an event of this time.
        derived: the objective's `derived`, which may be from an earlier sample.
    """

    seqs: Integers = np.empty(0, np.int64)
    features: Features = ()
    age: int = 0
    review_age: int = 1
    review_micros: int = FOREVER
    derived: Any = None

    def events_before_review(self, options: Options, ahead: Features) -> int:
        """How many of these events come before the one at which a review is due."""
        count = max(self.review_age - self.age - 1, 0)
        if count and self.review_micros < FOREVER:
            is_due = options.rules.clocks(ahead)[:count] >= self.review_micros
            return int(is_due.argmax()) if is_due.any() else count
        return count

    def older_by(self, events: int) -> Self:
        return self._replace(age=self.age + events)

    def reviewed(self, options: Options, pool: Pool, living: Integers, now: int) -> "Reference":
        """Schedules the next review. If it adopts a new sample, the result has age 0."""
        rules = options.rules
        rows, staying = self._in_place(pool, _sample(options, pool, living, now))
        size, is_small = max(len(rows), len(self.seqs)), len(rows) <= min(options.k, _FEW)
        changed, reference = size - staying, self
        needed = 1 if is_small else math.ceil(size / _PARTS)
        if len(rows) and changed >= needed:
            scored = pool.objective.features[: -1 if rules.weighted else None]
            reference = Reference(pool.seqs[rows], columns.take(scored, rows), derived=self.derived)
        # The next review comes when enough will have changed at the present rate.
        lacking, most = (needed - changed, self.age // 2) if reference.age else (needed, self.age)
        wait = max(1, min(self.age * lacking // max(changed, 1), most), self.age // 8)
        if rules.max_age or rules.half_life:
            wait = max(wait, min(len(living), 2 * size) // _AGEING_PARTS)
        due = now + rules.half_life // 4 if rules.half_life else FOREVER
        if rules.max_age and len(rows):
            due = min(due, int(np.sort(pool.rule_columns[rows, END])[len(rows) // _AGEING_PARTS]))
        review_age = reference.age + (1 if is_small else wait)
        return reference._replace(review_age=review_age, review_micros=due)

    def _in_place(self, pool: Pool, rows: Integers) -> tuple[Integers, int]:
        """Orders the rows of a new sample, and counts those that are in this one too.

        Those keep their places if they can, so that their similarities need not be computed again.
        """
        _, places = numbered_alike(self.seqs, pool.seqs[rows])  # No seq comes twice.
        stays = places >= 0
        if len(rows) == len(self.seqs):
            ordered = np.full_like(rows, -1)
            ordered[places[stays]] = rows[stays]
            ordered[ordered < 0] = rows[~stays]
            rows = ordered
        return rows, int(stays.sum())

    def export(self) -> dict[str, Any]:
        """What changes with every event. The sample itself is in `to_chunk`."""
        return dict(zip(self._fields[2:], self[2:], strict=True))

    def to_chunk(self) -> bytes:
        wires = [column.to_wire() for column in self.features]
        return REFERENCE.seal([self.seqs.astype("<i8").tobytes(), wires])

    @classmethod
    def restored(cls, exported: Mapping[str, Any], contents: Sequence[Any]) -> Self:
        """Takes what `export` gave, and the contents of the history's chunks of this format."""
        if len(contents) != 1:
            raise ValueError("its reference is missing or doubled")
        seqs, wires = contents[0]
        features = tuple(map(Column.from_wire, wires))
        schedule = (int(exported[name]) for name in ("age", "review_age", "review_micros"))
        seqs = np.frombuffer(seqs, "<i8").astype(np.int64)
        return cls(seqs, features, *schedule)._replace(derived=exported.get("derived"))


def _sample(options: Options, pool: Pool, living: Integers, now: int) -> Integers:
    priorities, size = _priorities(options, pool, living, now), sample_size(options.k)
    first_left_out = np.partition(priorities, size)[size] if len(living) > size else np.inf
    return living[priorities < first_left_out]


def rows_to_retain(options: Options, pool: Pool, living: Integers, now: int) -> Integers:
    """The rows that are in the sample, or will be once those ahead of them have left."""
    rules, priorities = options.rules, _priorities(options, pool, living, now)
    depth = sample_size(options.k) * (2 if rules.revises else 1)  # Any event may be deleted.
    if rules.max_age:
        ahead = outclassed_by(-priorities, pool.rule_columns[living, END])
    else:
        ahead = priorities.argsort(kind="stable").argsort()
    return living[(ahead < depth) & (priorities < np.inf)]


def _priorities(options: Options, pool: Pool, rows: Integers, now: int) -> Floats:
    """Heavier events come first. One that has faded away has infinity."""
    rules = options.rules
    draws: Floats = (pool.seqs[rows] + options.seed % 2**20) * GOLDEN_RATIO % 1
    if not rules.weighted or not len(rows):
        return draws
    relevances, born = pool.objective.features[-1].values.reshape(-1, 2)[rows].T
    half_lives = (now - born) / rules.half_life if rules.half_life else np.zeros(len(rows))
    with np.errstate(divide="ignore"):
        faded = np.log2(draws) + half_lives
        return np.where(faded > _FRESH_HALF_LIVES, np.inf, faded - np.log2(relevances))
