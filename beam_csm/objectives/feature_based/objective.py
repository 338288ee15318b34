"""Feature-based: f(S) = Σ_j φ(Σ_{x∈S} x_j), where φ is the square root or log(1 + ·)."""

from collections.abc import Iterable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from beam_csm.events.columns import Features, Floats, Integers, Mask
from beam_csm.events.extraction.fields import Problems
from beam_csm.jit.kernels import kernel
from beam_csm.objectives.base import Evaluation, require_types
from beam_csm.objectives.bounds.item_floor import ItemFloor, floors, from_singletons
from beam_csm.objectives.feature_based import bound as feature_bound
from beam_csm.objectives.lengths import Lengths
from beam_csm.objectives.recovered_loss import swaps_by_regains
from beam_csm.objectives.sparse import SparseObjective


class FeatureBased(SparseObjective):
    """Features: item hashes, their amounts, and how many of them came from a dense vector."""

    default_candidates = 2048

    def __init__(self, logarithmic: bool, settings: Mapping[str, Any] | None = None) -> None:
        self._logarithmic = logarithmic
        super().__init__(settings)

    def clear(self) -> None:
        super().clear()
        self._amounts, self._lengths = np.empty(0), Lengths()

    def refusals(self, features: Features) -> Problems:
        return self._lengths.refusals(features[2].values)

    def append(self, features: Features) -> None:
        require_types(features, np.uint64, np.float64, np.int64)
        if not np.array_equal(features[0].offsets, features[1].offsets):
            raise ValueError("items and amounts differ in number")
        super().append(features)
        self._amounts = self.features[1].values
        self._lengths.note_taken(features[2].values)

    @property
    def tables(self) -> tuple[Integers, Integers, Floats, bool]:
        return self.offsets, self.items, self._amounts, self._logarithmic

    def evaluate(self, members: Iterable[int]) -> "FeatureEvaluation":
        return FeatureEvaluation(self, members)

    def ceiling(self) -> float:
        return float(
            _add(*self.tables, np.zeros(self.vocabulary_size), 0.0, np.arange(len(self)))[-1]
        )

    def upgraded(self, outline: Floats, evicted: Floats) -> Floats:
        return from_singletons(evicted)

    def bound(self, k: int, members: tuple[int, ...], evicted: Floats, outline: Floats) -> float:
        solution = self.evaluate(members)
        totals, bound = solution.totals, solution.bound_by_gains(k, evicted)
        for lowest, absent, others in floors(self, evicted, outline):
            base = float(feature_bound.bases(absent, self._logarithmic).sum())
            if base + others.sum() < bound:
                bound = min(
                    bound, base + feature_bound.bound(self.tables, k, totals, lowest, others)
                )
        return bound


class FeatureEvaluation(Evaluation):
    """Knows each item's total over the members."""

    objective: FeatureBased

    def __init__(
        self,
        objective: FeatureBased,
        members: Iterable[int],
        prefix: "FeatureEvaluation | None" = None,
    ) -> None:
        """Going on from the evaluation of a prefix is the same arithmetic as starting afresh."""
        super().__init__(objective, members)
        self.totals: Floats = np.zeros(objective.vocabulary_size)
        earlier: Floats = np.zeros(1)
        if prefix:
            self.totals[: len(prefix.totals)], earlier = prefix.totals, prefix._prefixes
        rows = self.member_rows[len(earlier) - 1 :]
        later = _add(*objective.tables, self.totals, earlier[-1], rows)
        self._prefixes: Floats = np.concatenate([earlier[:-1], later])
        self.value = float(later[-1])

    def plus(self, row: int) -> "FeatureEvaluation":
        return FeatureEvaluation(self.objective, self.members_changed(len(self.members), row), self)

    def gains(self, rows: Integers) -> Floats:
        gains = _gains(*self.objective.tables, self.totals, rows)
        return np.where(self.is_member(rows), 0.0, gains)

    def prefix_values(self) -> Floats:
        return self._prefixes[1:]

    @cached_property
    def _without_each(self) -> tuple[Floats, Floats, Floats, Integers]:
        return _without_each(*self.objective.tables, self.totals, self.member_rows)

    def losses(self) -> Floats:
        return self._without_each[0]

    def most_gains(self, rows: Integers, costs: Floats) -> Floats:
        return _most_gains(*self.objective.tables, *self._without_each[1:], costs, rows)

    def add_regains(self, rows: Integers, slots: Integers, weight: float, table: Floats) -> None:
        leavers = self.member_rows[slots]
        _add_regains(*self.objective.tables, self.totals, leavers, rows, weight, table)

    def swaps(self, rows: Integers, removable: Mask, at_least: float) -> tuple[Floats, Integers]:
        return swaps_by_regains(self, rows, removable, at_least)

    def outline(self, k: int, earlier: Floats, rows: Integers) -> Floats:
        def shared() -> Floats:
            totals = self.objective.evaluate(self.members).totals  # for the whole vocabulary
            return self.objective.shared_by(self.members) * totals

        surpluses = partial(feature_bound.surpluses, self.objective.tables)
        return ItemFloor.read(earlier).plus(self.objective, k, rows, shared, surpluses).flat()


@kernel
def _rise(total: float, amount: float, logarithmic: bool) -> float:
    if logarithmic:
        return float(np.log1p(amount / (1 + total)))
    return float(np.sqrt(total + amount) - np.sqrt(total))


@kernel
def _add(
    offsets: Integers,
    items: Integers,
    amounts: Floats,
    log: bool,
    totals: Floats,
    value: float,
    members: Integers,
) -> Floats:
    """Adds these rows to the totals. Returns the value before each, and after the last."""
    prefixes = np.full(len(members) + 1, value)
    for slot in range(len(members)):
        gain = 0.0
        for entry in range(offsets[members[slot]], offsets[members[slot] + 1]):
            gain += _rise(totals[items[entry]], amounts[entry], log)
            totals[items[entry]] += amounts[entry]
        prefixes[slot + 1] = prefixes[slot] + gain
    return prefixes


@kernel
def _gains(
    offsets: Integers, items: Integers, amounts: Floats, log: bool, totals: Floats, rows: Integers
) -> Floats:
    gains = np.zeros(len(rows))
    for index in range(len(rows)):
        for entry in range(offsets[rows[index]], offsets[rows[index] + 1]):
            total = totals[items[entry]] if items[entry] < len(totals) else 0.0
            gains[index] += _rise(total, amounts[entry], log)
    return gains


@kernel
def _without_each(
    offsets: Integers,
    items: Integers,
    amounts: Floats,
    log: bool,
    totals: Floats,
    members: Integers,
) -> tuple[Floats, Floats, Floats, Integers]:
    """The losses; and for each item its least total without one member, φ's slope there, and the
    slot of its only holder, or −1. An only holder does not count towards that least total."""
    losses, least, slopes = np.zeros(len(members)), totals.copy(), np.zeros(len(totals))
    owners = np.full(len(totals), -1, np.int64)
    for slot in range(len(members)):
        loss = 0.0
        for entry in range(
            np.uint64(offsets[members[slot]]), np.uint64(offsets[members[slot] + 1])
        ):
            item = np.uint64(items[entry])
            rest = max(totals[item] - amounts[entry], 0.0)
            loss += _rise(rest, amounts[entry], log)
            if rest == 0 and owners[item] < 0:
                owners[item] = slot
            elif rest < least[item]:
                least[item] = rest
        losses[slot] = loss
    for at in range(len(least)):
        slopes[at] = 1 / (1 + least[at]) if log else 0.5 / np.sqrt(max(least[at], 1e-300))
    return losses, least, slopes, owners


@kernel
def _most_gains(
    offsets: Integers,
    items: Integers,
    amounts: Floats,
    log: bool,
    least: Floats,
    slopes: Floats,
    owners: Integers,
    costs: Floats,
    rows: Integers,
) -> Floats:
    most, regained = np.empty(len(rows)), np.zeros(len(costs))
    touched = np.empty(len(costs), np.int64)
    for index in range(len(rows)):
        gain, count, best = 0.0, 0, 0.0
        for entry in range(np.uint64(offsets[rows[index]]), np.uint64(offsets[rows[index] + 1])):
            item, amount = np.uint64(items[entry]), amounts[entry]
            total = least[item] if item < np.uint64(len(least)) else 0.0
            # For a small amount the tangent is nearly as low, and far quicker.
            rise = amount * slopes[item] if 16 * amount < total else _rise(total, amount, log)
            gain += rise
            owner = owners[item] if total > 0 else -1
            more = _rise(0.0, amount, log) - rise if owner >= 0 else 0.0
            if more > 0:
                if regained[owner] == 0:
                    touched[count], count = owner, count + 1
                regained[owner] += more
        for place in range(count):
            best = max(best, regained[touched[place]] - costs[touched[place]])
            regained[touched[place]] = 0.0
        most[index] = gain + best
    return most


@kernel
def _add_regains(
    offsets: Integers,
    items: Integers,
    amounts: Floats,
    log: bool,
    totals: Floats,
    leavers: Integers,
    rows: Integers,
    weight: float,
    table: Floats,
) -> None:
    # For each item, a linked list of the leavers that hold it, with the total without each.
    size, node = 0, 0
    for row in leavers:
        size += offsets[row + 1] - offsets[row]
    heads, links = np.full(len(totals), -1, np.int64), np.empty(size, np.int64)
    columns, rests = np.empty(size, np.int64), np.empty(size)
    for column in range(len(leavers)):
        for entry in range(offsets[leavers[column]], offsets[leavers[column] + 1]):
            item = items[entry]
            links[node], columns[node] = heads[item], column
            rests[node] = max(totals[item] - amounts[entry], 0.0)
            heads[item], node = node, node + 1
    for index in range(len(rows)):
        for entry in range(offsets[rows[index]], offsets[rows[index] + 1]):
            item, amount = items[entry], amounts[entry]
            node = heads[item] if item < len(heads) else -1
            counted = _rise(totals[item], amount, log) if node >= 0 else 0.0
            while node >= 0:
                table[index, columns[node]] += weight * (_rise(rests[node], amount, log) - counted)
                node = links[node]
