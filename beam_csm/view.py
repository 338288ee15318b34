"""The consumer's side: current solutions, rebuilt from deltas. It does not need Beam."""

import copy
import zlib
from array import array
from bisect import bisect_right
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from beam_csm.records import Delta, Snapshot

_RECENT_CHANGES = 256  # A repeat of any of this many last changes is checked against the original.


class GapError(ValueError):
    """A delta came before one that it builds on. The view is unchanged.

    Attributes:
        delta: the delta that could not be applied.
        expected: the first missing version.
    """

    def __init__(self, delta: Delta, expected: int) -> None:
        super().__init__(delta, expected)
        self.delta, self.expected = delta, expected

    def __str__(self) -> str:
        delta = self.delta
        return (
            f"version {self.expected} of key {delta.key!r}, window {delta.window!r} is missing: "
            f"the delta at seq {delta.seq} has version {delta.version}"
        )


class ConflictError(ValueError):
    """A delta cannot be from the same run as those before it. The view is unchanged.

    Attributes:
        delta: the delta that could not be applied.
        reason: what does not fit.
    """

    def __init__(self, delta: Delta, reason: str) -> None:
        super().__init__(delta, reason)
        self.delta, self.reason = delta, reason

    def __str__(self) -> str:
        delta = self.delta
        return (
            f"the delta at seq {delta.seq} of key {delta.key!r}, window {delta.window!r} "
            f"{self.reason}: the deltas of two runs may be mixed"
        )


def misfit(delta: Delta, members: Collection[str]) -> str | None:
    """Why the delta cannot be applied to these members, or None if it can.

    An id that is both removed and added is an update of that member.
    """
    added, removed = set(delta.added), set(delta.removed)
    if absent := [member for member in removed if member not in members]:
        return f"removes {sorted(absent)}, which were not members"
    if present := [member for member in added - removed if member in members]:
        return f"adds {sorted(present)}, which were members already"
    if len(added) + len(removed) < len(delta.added) + len(delta.removed):
        return f"names an id twice, adding {list(delta.added)} and removing {list(delta.removed)}"
    return None


def churn(delta: Delta) -> tuple[list[str], list[str]]:
    """The ids that join and those that leave. An updated member does neither."""
    updated = set(delta.added).intersection(delta.removed)
    return (
        [member for member in delta.added if member not in updated],
        [member for member in delta.removed if member not in updated],
    )


def _digest(delta: Delta) -> int:
    """A checksum by which a repeat of this delta is told from another run's delta."""
    # A true repeat may have other kept fields, and on another processor other last digits.
    content = delta.event_id, sorted(delta.added), sorted(delta.removed), f"{delta.value:.6g}"
    return zlib.crc32(ascii(content).encode())


class _Trail:
    """The versions, seqs and checksums of applied changes, by which repeats are checked.

    It keeps the recent changes, and of the older ones versions 1, 2, 4, 8 …, in 20 bytes each.
    """

    def __init__(self) -> None:
        self._versions, self._seqs, self._digests = array("q"), array("q"), array("I")

    def add(self, delta: Delta) -> None:
        self._versions.append(delta.version)
        self._seqs.append(delta.seq)
        self._digests.append(_digest(delta))
        just_aged = len(self._versions) - _RECENT_CHANGES - 1
        if just_aged >= 0 and self._versions[just_aged].bit_count() > 1:
            del self._versions[just_aged], self._seqs[just_aged], self._digests[just_aged]

    def contradiction(self, delta: Delta) -> str | None:
        """Why a delta from the past cannot be among those that were applied, or None if it can."""
        later = bisect_right(self._versions, delta.version)
        if later:
            version, seq = self._versions[later - 1], self._seqs[later - 1]
            if delta.changed and version == delta.version:
                is_same = (delta.seq, _digest(delta)) == (seq, self._digests[later - 1])
                return None if is_same else f"differs from the version {version} that was applied"
            if delta.seq < seq + delta.changed:
                return _out_of_order(delta, version, seq)
        if later < len(self._versions) and delta.seq >= self._seqs[later]:
            return _out_of_order(delta, self._versions[later], self._seqs[later])
        return None


def _out_of_order(delta: Delta, version: int, seq: int) -> str:
    return f"has version {delta.version}, but the version at seq {seq} was {version}"


@dataclass
class Solution:
    """One key and window, as of the last delta applied."""

    # In a slot, the trail goes with a deleted solution and stays out of `vars` and `asdict`.
    __slots__ = ("__dict__", "_trail")

    members: dict[str, dict[str, Any]] = field(default_factory=dict)
    """Each member's kept fields by id, in the order in which they were added."""
    value: float = 0.0
    seq: int = 0
    version: int = 0

    def __post_init__(self) -> None:
        self._trail = _Trail()

    def _apply(self, delta: Delta) -> bool:
        """Applies one delta, without its `earlier` ones. Returns whether anything changed."""
        if delta.seq <= self.seq:
            if reason := self._contradiction(delta):
                raise ConflictError(delta, reason)
            return False
        builds_on = delta.version - delta.changed
        if builds_on > self.version:
            raise GapError(delta, self.version + 1)
        if builds_on < self.version:
            raise ConflictError(delta, _out_of_order(delta, self.version, self.seq))
        if reason := misfit(delta, self.members):
            raise ConflictError(delta, reason)
        if delta.changed:
            kept = delta.kept
            for member in churn(delta)[1]:
                del self.members[member]
            self.members.update((member, kept.get(member, {})) for member in delta.added)
            self._trail.add(delta)
        self.value, self.seq, self.version = delta.value, delta.seq, delta.version
        return delta.changed

    def _contradiction(self, delta: Delta) -> str | None:
        """Why a delta whose seq has passed cannot be a repeat, or None if it can."""
        if delta.version > self.version:
            return _out_of_order(delta, self.version, self.seq)
        if reason := self._trail.contradiction(delta):
            return reason
        # After `restore` there is no trail, but the last change shows in the members.
        inverse = delta._replace(added=delta.removed, removed=delta.added)
        if delta.version == self.version and misfit(inverse, self.members):
            return f"does not lead to the members of version {self.version}"
        return None


class View:
    """Applies deltas of any number of keys and windows, each exactly once.

    Attributes:
        solutions: by (key, window). Delete an entry when you have done with its window.
    """

    def __init__(self) -> None:
        self.solutions: dict[tuple[str | None, str | None], Solution] = {}

    def members(self, key: str | None = None, window: str | None = None) -> list[str]:
        """The ids now selected; none if no delta has come for this key and window."""
        return list(self.solutions.get((key, window), Solution()).members)

    def apply(self, delta: Delta) -> bool:
        """Applies `delta.earlier`, and then the delta.

        Returns whether the members or their kept fields changed: False for a repeat and for an
        empty delta.

        Raises:
            GapError: an earlier delta of this key and window has not been applied.
            ConflictError: the delta cannot be from the same run as those before it.
        """
        place = delta.key, delta.window
        solution = self.solutions.get(place) or Solution()
        steps = [*delta.earlier, delta]
        # The steps are tried on a copy first, so that an error in a later one leaves no trace.
        if delta.earlier:
            trial = Solution(dict(solution.members), solution.value, solution.seq, solution.version)
            trial._trail = copy.deepcopy(solution._trail)
            for step in steps:
                trial._apply(step)
        changes = [solution._apply(step) for step in steps]
        self.solutions[place] = solution
        return any(changes)

    def restore(self, snapshot: Snapshot) -> bool:
        """Starts from a snapshot, to join late or to get past a gap.

        Returns whether it was used: one that is no newer than the view is ignored.
        """
        place = snapshot.key, snapshot.window
        if snapshot.seq <= self.solutions.get(place, Solution()).seq:
            return False
        kept = snapshot.kept
        members = {member: kept.get(member, {}) for member in snapshot.members}
        self.solutions[place] = Solution(members, snapshot.value, snapshot.seq, snapshot.version)
        return True
