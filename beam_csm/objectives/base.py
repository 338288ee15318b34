"""The protocol between algorithms and set functions.

An `Objective` holds the features of one stream's retained events, numbered from 0 in order of
arrival. These numbers are called rows. An `Evaluation` is the function at one list of rows, and
answers what a change to that list would be worth, for many rows at once.

Evaluations never change, and their answers depend only on their members and the row asked about:
not on other rows, nor on how the list was reached. This is why neither batching nor a round trip
through bytes can change a delta.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from beam_csm.events.columns import Features, Floats, GrowingArray, GrowingColumn, Integers, Mask
from beam_csm.events.extraction.fields import Problems

TOLERANCE = 1e-10
"""A gain below this share of the value is rounding error."""


_MANY_MEMBERS = 64


class _ManyMembers(tuple[int, ...]):
    """A long list of members that carries its own array, since making one anew would be slow."""

    rows: Integers


def as_rows(rows: Iterable[int]) -> Integers:
    return rows.rows.copy() if type(rows) is _ManyMembers else np.fromiter(rows, np.int64)


def as_members(rows: Iterable[int]) -> tuple[int, ...]:
    if type(rows) is _ManyMembers:
        return rows
    if len(members := tuple(rows)) < _MANY_MEMBERS:
        return members
    many = _ManyMembers(members)
    many.rows = as_rows(members)
    return many


class Incidence(NamedTuple):
    """A weighted coverage function: row r covers `items[offsets[r]:offsets[r + 1]]`."""

    offsets: Integers
    items: Integers
    weights: Floats


class Objective(ABC):
    """A monotone submodular function f, with f(∅) = 0, over a growing list of events."""

    may_fail = True
    """Whether a user's code runs inside. Events are then taken singly, and undone on failure."""
    is_coverage = False
    """Whether `incidence` is available."""
    has_plateaus = False
    """Whether one event can repeat several others, so that many swaps neither gain nor lose.
    `swaps` is then also asked for those, by an `at_least` just below 0."""
    is_additive = False
    """Whether f is the plain sum of `singletons`, so that no gain is rounding error."""
    default_candidates = 2048
    """How many events to retain at small k. Lower it where one evaluation is costly."""
    resample: Callable[[Features, Any], "Objective"] | None = None
    """If the reference follows the stream, this makes the function for a new sample of events.
    `bound` must then hold even though evicted events were valued under an earlier sample."""
    derived: Any = None
    """What `resample` has derived from a sample, such as a bandwidth, as a plain value. Given this
    as its second argument, `resample` keeps it for as long as it suits the sample."""

    def __init__(self, settings: Mapping[str, Any] | None = None) -> None:
        """`settings` are plain values that tell this function from others of its class.

        Stored state opens only under the settings that it was made with.
        """
        self.settings = {"function": type(self).__name__, **(settings or {})}
        self.clear()

    def __len__(self) -> int:
        return self._size

    @abstractmethod
    def evaluate(self, members: Iterable[int]) -> "Evaluation":
        """The function at these distinct rows."""

    def clear(self) -> None:
        """Forgets all events. An override replaces its containers, since copies share them."""
        self._columns: list[GrowingColumn] = []
        self._features: Features | None = ()
        self._singletons = GrowingArray(np.empty(0))
        self._size = 0

    def empty(self) -> Self:
        """The same function, with no events."""
        twin = copy.copy(self)
        twin.clear()
        return twin

    def check_k(self, k: int, events: int = 0) -> None:
        """Raises `OptionError` if k of this many events would take too much memory or time.

        A k far above the number of events is harmless, so before any are known it can only warn.
        """
        return

    def refusals(self, features: Features) -> Problems:
        """Why some of these events cannot join those already here, by index."""
        return {}

    def append(self, features: Features) -> None:
        """Adds events. Override it, and call it first, to keep an index of your own."""
        if self._columns:
            for store, column in zip(self._columns, features, strict=True):
                store.extend(column)
        else:
            self._columns = [GrowingColumn(column) for column in features]
        self._features, self._size = None, self._size + features[0].size

    def expect_rows_of(self, other: Self, rows: Integers) -> None:
        """Says that the next `append` brings these rows of `other`, whose work may be reused.

        Where the reference follows the stream, `other` may have an earlier sample.
        """
        return

    def retire(self) -> None:
        """Says that it is evaluated no more. One that expects its rows may then take its memory."""
        return

    @property
    def features(self) -> Features:
        if self._features is None:
            self._features = tuple(store.view for store in self._columns)
        return self._features

    @property
    def footprint(self) -> int:
        """Roughly the bytes of memory held."""
        return sum(2 * (column.values.nbytes + column.offsets.nbytes) for column in self.features)

    @property
    def has_stale_reference(self) -> bool:
        """Whether the function rests on a fixed reference that many recent events are unlike."""
        return False

    @property
    def singletons(self) -> Floats:
        """f({x}) for every row."""
        known = len(self._singletons.view)
        if known < len(self):
            self._singletons.extend(self.evaluate(()).gains(np.arange(known, len(self))))
        return self._singletons.view

    def value(self, rows: Iterable[int]) -> float:
        """f of the set of these rows."""
        return self.evaluate(dict.fromkeys(rows)).value

    def incidence(self) -> Incidence:
        """All rows as sets of numbered items. An item keeps its number as rows are appended."""
        raise NotImplementedError(f"{type(self).__name__} is not a coverage function")

    def ceiling(self) -> float:
        """f of all rows together if that is cheap, or else infinity."""
        return math.inf

    def outline(self, k: int, earlier: Floats, rows: Integers) -> Floats:
        """Returns the summary of evicted events, once these rows are evicted too.

        The summary holds whatever helps `bound`, in bounded space. `earlier` is the last one, and
        is empty at first.
        """
        return earlier

    def merged(self, k: int, outlines: Sequence[Floats]) -> Floats:
        """One summary that covers all that these do, of which none is empty. It may be empty."""
        return np.empty(0)

    def upgraded(self, outline: Floats, evicted: Floats) -> Floats:
        """Today's summary of evicted events, from that of format version 1 and their values."""
        return outline

    def bound(self, k: int, members: tuple[int, ...], evicted: Floats, outline: Floats) -> float:
        """An upper bound on f of any k events, taken from the rows and from evicted events.

        Args:
            members: a good solution.
            evicted: the k largest singleton values of evicted events, or more than those.
            outline: the summary of all evicted events, which may be empty.
        """
        return self.evaluate(members).bound_by_gains(k, evicted)


def require_types(features: Features, *types: type) -> None:
    """Kernels do not check their arguments, so features are checked on their way in."""
    if tuple(column.values.dtype.type for column in features) != types:
        raise ValueError("these features were made by another oracle")


def merged_or_empty(objective: Objective, k: int, outlines: Sequence[Floats]) -> Floats:
    """An empty summary says nothing of its events, and so nothing is known of them all."""
    return objective.merged(k, outlines) if all(map(len, outlines)) else np.empty(0)


def largest(k: int, *parts: Floats) -> Floats:
    """The k largest values of all the parts, ascending."""
    return np.sort(np.concatenate(parts))[-k:].copy()


def sum_of_largest(k: int, *parts: Floats) -> float:
    return float(largest(k, *parts).sum())


class Evaluation(ABC):
    """f at one list of members. `value` and `gains` are all that a subclass must supply."""

    value: float

    def __init__(self, objective: Objective, members: Iterable[int]) -> None:
        self.objective = objective
        self.members = as_members(members)

    @abstractmethod
    def gains(self, rows: Integers) -> Floats:
        """f(S + x) − f(S) for each row x; 0 for a member."""

    def plus(self, row: int) -> "Evaluation":
        """With one more member, in the last slot."""
        return self._changed(len(self.members), row)

    def minus(self, slot: int) -> "Evaluation":
        """Without `members[slot]`."""
        return self._changed(slot)

    def swapped(self, slot: int, row: int) -> "Evaluation":
        """`minus(slot).plus(row)`."""
        return self._changed(slot, row)

    def _changed(self, slot: int, *added: int) -> "Evaluation":
        return self.objective.evaluate(self.members_changed(slot, *added))

    def members_changed(self, slot: int, *added: int) -> tuple[int, ...]:
        """Without this slot, if there is one, and with these rows last."""
        old = self.members
        members = old[:slot] + old[slot + 1 :] + added
        if type(old) is not _ManyMembers:
            return members
        many = _ManyMembers(members)
        many.rows = np.concatenate([old.rows[:slot], old.rows[slot + 1 :], as_rows(added)])
        return many

    def prefix_values(self) -> Floats:
        """f of the first member, of the first two, and so on."""
        sizes = range(1, len(self.members) + 1)
        return np.array([self.objective.value(self.members[:size]) for size in sizes])

    def losses(self) -> Floats:
        """f(S) − f(S − y) for each member y."""
        slots = range(len(self.members))
        return np.array([self.value - self._without(slot).value for slot in slots])

    def swaps(self, rows: Integers, removable: Mask, at_least: float) -> tuple[Floats, Integers]:
        """For each row x, the largest f(S − y + x) − f(S) over removable members y, and y's slot.

        Ties go to the first slot. Where the change is below `at_least`, the answer is 0 and slot
        −1, so an implementation may skip what it can bound. `at_least` is positive unless the
        objective `has_plateaus`.
        """
        best, slots = np.zeros(len(rows)), np.full(len(rows), -1)
        if not removable.any():
            return best, slots
        losses, singletons = self.losses(), self.objective.singletons[rows]
        # A swap gains no more than f(x) less the loss, and no more than f(x | S).
        needed = at_least - TOLERANCE * self.value
        hopeful = np.flatnonzero(singletons - losses[removable].min() >= needed)
        hopeful = hopeful[self.gains(rows[hopeful]) >= max(needed, at_least / 2)]
        for slot in np.flatnonzero(removable).tolist() if len(hopeful) else ():
            tried = hopeful[singletons[hopeful] - losses[slot] >= needed]
            if len(tried):
                change = self._without(slot).gains(rows[tried]) - losses[slot]
                wins = (change >= at_least) & ((change > best[tried]) | (slots[tried] < 0))
                best[tried[wins]], slots[tried[wins]] = change[wins], slot
        return best, slots

    def most_gains(self, rows: Integers, costs: Floats) -> Floats:
        """For each row x, at least the largest f(x | S − y) − costs[y]. The least cost is 0."""
        return self.objective.singletons[rows]

    def add_regains(self, rows: Integers, slots: Integers, weight: float, table: Floats) -> None:
        """Adds each recovered loss, times the weight, to a table of these rows by these slots.

        That is f(x | S − y) − f(x | S): how much of a member y's loss a newcomer x makes up for.
        """
        if not self.objective.is_additive:
            gains = self.gains(rows)
            for column, slot in enumerate(slots.tolist()):
                table[:, column] += weight * (self._without(slot).gains(rows) - gains)

    def bound_by_gains(self, k: int, evicted: Floats) -> float:
        """For any S, the optimum is at most f(S) plus the k largest gains. It tries S and ∅."""
        gains = self.gains(np.arange(len(self.objective)))
        alone = sum_of_largest(k, self.objective.singletons, evicted)
        return min(alone, self.value + sum_of_largest(k, gains, evicted))

    def outline(self, k: int, earlier: Floats, rows: Integers) -> Floats:
        """`Objective.outline`, for a function that can use a good solution to make it."""
        return self.objective.outline(k, earlier, rows)

    def is_member(self, rows: Integers) -> Mask:
        return self._membership.take(rows, mode="clip")

    @cached_property
    def member_rows(self) -> Integers:
        return as_rows(self.members)

    @cached_property
    def _membership(self) -> Mask:
        # The last entry stays False and answers for all later rows.
        mask = np.zeros(self.member_rows.max(initial=0) + 2, np.bool_)
        mask[self.member_rows] = True
        return mask

    @cached_property
    def _smaller(self) -> dict[int, "Evaluation"]:
        return {}

    def _without(self, slot: int) -> "Evaluation":
        if slot not in self._smaller:
            self._smaller[slot] = self.minus(slot)
        return self._smaller[slot]
