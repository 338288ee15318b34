"""What the compiled loops share. They report changes as flat lists, which are cheap to return."""

from typing import Any, cast

from beam_csm.algorithms.base import Change
from beam_csm.events.columns import Integers, Mask
from beam_csm.objectives.base import Evaluation, Objective, as_members
from beam_csm.objectives.typed.base import At, part
from beam_csm.search.compiled import united

# How many rows are asked about at once: few after a change, since another is likely soon.
LOOK, LONGEST_LOOK = 8, 128


class _Deferred:
    def __init__(self, objective: Objective, rows: Integers) -> None:
        self.objective, self.members, self.member_rows = objective, as_members(rows.tolist()), rows
        self._made: Evaluation | None = None

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # `copy` asks for such names before there are any.
            raise AttributeError(name)
        self._made = self._made or self.objective.evaluate(self.members)
        return getattr(self._made, name)


def deferred(objective: Objective, rows: Integers) -> Evaluation:
    """An evaluation that is made on first use. Saving and the next run need only its members."""
    return cast(Evaluation, _Deferred(objective, rows))


@part
def note(
    log: list[int], values: list[float], row: int, before: Integers, after: At, scratch: Mask
) -> None:
    """Appends the row, how many were added and removed, and those rows; and the value."""
    added = united(before, after.members, scratch)[len(before) :]
    removed = united(after.members, before, scratch)[len(after.members) :]
    if len(added) or len(removed):
        values.append(after.value)
        for number in (row, len(added), len(removed)):
            log.append(number)
        for rows in (added, removed):
            for member in rows:
                log.append(member)


def changes_in(log: list[int], values: list[float]) -> list[Change]:
    changes, start = [], 0
    for value in values:
        middle = start + 3 + log[start + 1]
        end = middle + log[start + 2]
        added, removed = log[start + 3 : middle], log[middle:end]
        added.sort()
        removed.sort()
        changes.append((log[start], added, removed, value))
        start = end
    return changes
