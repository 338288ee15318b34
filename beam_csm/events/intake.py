"""Decides which events of a batch a selection takes, and reduces those to columns.

`Selector`, `select_rows`, the transform and the command's look at its input all come through
here, so a check made here holds for each of them. There are two stages, because a pipeline runs
them in different steps: `extract` asks the oracle for features, and `Intake.admit` does the rest.
What is valid and yet looks like a mistake is left to `InputWarnings`.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import compress
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from beam_csm.errors import OptionError, describe
from beam_csm.events import columns
from beam_csm.events.arrivals import Arrivals, Labels
from beam_csm.events.batch import ChangeBatch, EventBatch
from beam_csm.events.changes import ANYWHERE, ELSEWHERE, EVERYTHING, REMOVES, is_change_log_delete
from beam_csm.events.columns import Features, Integers, Mask
from beam_csm.events.extraction import fields, identifiers, items
from beam_csm.events.extraction.fields import Field, Problems
from beam_csm.events.extraction.times import NO_TIME
from beam_csm.events.input_warnings import InputWarnings
from beam_csm.events.rules import DELETE, END, KIND, MOVE, TRUNCATE, UNSENT, Rules
from beam_csm.events.tables.base import Table
from beam_csm.events.tables.decoded import holds_long_vectors
from beam_csm.events.values.placeholders import PLACEHOLDER, is_unsent, placeholders_among

FeaturesFn: TypeAlias = Callable[[Sequence[Any], Problems], Features]
ClockFn: TypeAlias = Callable[[Integers, Problems], Integers]
"""From the events' own times to those at which they take effect, both in microseconds.

It may correct the events' own times in place, and may note problems.
"""

_WIDE_KINDS = {ANYWHERE: DELETE, ELSEWHERE: MOVE, EVERYTHING: TRUNCATE}


class Admitted(NamedTuple):
    """The events of a batch that passed every check, and why the others did not.

    Attributes:
        arrivals: the events that passed, in their order.
        indexes: where each of them is in the batch.
        keys: the key of each, or None if the selection has no key field. A delete or ban that
            is meant for every key has None as its key.
        effective_micros: when each takes effect.
        problems: the reason for each rejected event, by its index in the batch.
    """

    arrivals: Arrivals
    indexes: Integers
    keys: list[str | None] | None
    effective_micros: Integers
    problems: Problems


class Intake:
    """What a selection reads from each event, besides the oracle's features."""

    def __init__(
        self,
        labels: Labels,
        rules: Rules,
        key: Field | None = None,
        oracle_fields: Sequence[Field] = (),
        why_not_keyless: str | None = "only a pipeline can apply it to every key",
    ) -> None:
        """`why_not_keyless` is None if a delete or ban may lack its key, and so mean every key."""
        self._why_not_keyless = why_not_keyless
        self.labels, self.rules, self.key = labels, rules, key
        self._oracle_fields = oracle_fields
        self.warnings = InputWarnings(labels, rules, key, oracle_fields)
        content = [*oracle_fields, *labels.keep, *(field for field, _ in rules.caps)]
        self._content_fields = [field for field in content if isinstance(field, str)]

    def extract_and_admit(self, batch: EventBatch, features_fn: FeaturesFn) -> Admitted:
        """Runs both stages. The oracle is not shown deletes, unless they are rows of a table."""
        events = batch.events
        if not self.rules.removes or isinstance(events, Table):
            return self.admit(batch, *extract(features_fn, events))
        deletes = self.rules.deletes(events, faults := Problems())
        shown = (~deletes).nonzero()[0]
        features, problems = extract(features_fn, list(compress(events, (~deletes).tolist())))
        problems = {int(shown[place]): reason for place, reason in problems.items()}
        features = columns.spread(features, shown, len(events))
        return self.admit(batch, features, problems, deletes=None if faults else deletes)

    def admit(
        self,
        batch: EventBatch,
        features: Features,
        oracle_problems: Problems,
        clock: ClockFn | None = None,
        deletes: Mask | None = None,
    ) -> Admitted:
        """Reads each event's id, time, key, kept fields and rule columns, and drops bad events.

        Args:
            features, oracle_problems: what `extract` gave for this batch.
            clock: needed only where events do not take effect at their own times.
            deletes: what `Rules.deletes` gave for this batch, if it was asked and found no fault.
        """
        events, key, problems = batch.events, self.key, Problems()
        arrivals = self.labels.attach(batch, features, problems)
        keys = None if key is None else self._keys(events, key, problems)
        is_change_log = is_change_log_delete in fields.listed(self.rules.delete_when)
        wide_deletes = self._wide_deletes(events, arrivals, problems) if is_change_log else {}
        now = arrivals.times if clock is None else clock(arrivals.times, problems)
        if unsent := self._without_features(batch):
            oracle_problems = {n: why for n, why in oracle_problems.items() if n not in unsent}
        if self.rules.revises and not isinstance(batch, ChangeBatch):
            oracle_problems = oracle_problems | self._placeholders(events)
        if self.rules.removes and deletes is None:
            deletes = self.rules.deletes(events, problems)
        arrivals = self.rules.attach(events, arrivals, now, deletes, problems, oracle_problems)
        if self.rules.removes:
            table = self.rules.rule_columns(arrivals.features)
            for index, kind in wide_deletes.items():
                table[index, [KIND, END]] = kind, key_hash(keys[index] if keys else None)
                if keys:
                    keys[index] = None
            deletes = table[:, KIND] >= DELETE
            table[[index for index in unsent if not deletes[index]], KIND] += UNSENT
            self.warnings.about_deletes(batch, deletes, arrivals.times, problems)
        self.warnings.see(batch, deletes)
        indexes = np.arange(len(events))
        if problems:
            indexes = np.delete(indexes, list(problems))
            arrivals, now = arrivals.take(indexes), now[indexes]
            keys = None if keys is None else [keys[index] for index in indexes.tolist()]
        return Admitted(arrivals, indexes, keys, now, problems)

    def _keys(self, events: Sequence[Any], key: Field, problems: Problems) -> list[str | None]:
        """A key is lacking if all its fields are absent or null, and no function of it raised."""
        faults = Problems()
        keys: list[str | None] = [*identifiers.read_keys(events, key, faults)]
        if faults and self.rules.removes:
            raised, deletes = Problems(), self.rules.deletes(events, {})
            parts = [
                fields.read(events, p, raised, required=False) for p in identifiers.parts_of(key)
            ]
            for index in [index for index in faults if deletes[index] and index not in raised]:
                if any(part[index] is not None for part in parts):
                    continue
                if self._why_not_keyless is None:
                    keys[index] = None
                    del faults[index]
                else:
                    faults[index] += f"; it removes an id, and {self._why_not_keyless}"
        for index, reason in faults.items():
            problems.setdefault(index, reason)
        return keys

    def _wide_deletes(
        self, events: Sequence[Any], arrivals: Arrivals, problems: Problems
    ) -> dict[int, int]:
        """Returns the kind of each delete for other keys. Only a move needs a key of its own."""
        kinds: dict[int, int] = {}
        values = fields.read(events, REMOVES, {}, required=False)
        if not (marked := [index for index, value in enumerate(values) if isinstance(value, str)]):
            return kinds
        deletes = self.rules.deletes(events, {})
        for index in (n for n in marked if deletes[n] and values[n] in _WIDE_KINDS):
            kinds[index] = _WIDE_KINDS[values[index]]
            is_dated = self.labels.time is None or arrivals.times[index] != NO_TIME
            if kinds[index] != MOVE and is_dated:
                problems.pop(index, None)
            if kinds[index] == TRUNCATE:
                arrivals.ids[index], arrivals.unnamed_mask[index] = "*", False
            if self._why_not_keyless and (self.key is not None or kinds[index] == TRUNCATE):
                problems.setdefault(index, f"it concerns other keys, and {self._why_not_keyless}")
        return kinds

    def _without_features(self, batch: EventBatch) -> set[int]:
        """Finds the updates in which a change log left out all that the oracle reads."""
        if not isinstance(batch, ChangeBatch):
            return set()
        if is_change_log_delete not in fields.listed(self.rules.delete_when):
            raise OptionError("only MapEvents can stand between ReadChanges and a selection")
        rows, read = enumerate(batch.events), self._oracle_fields
        return {n for n, row in rows if read and all(is_unsent(row, field) for field in read)}

    def _placeholders(self, events: Sequence[Any]) -> Problems:
        """Finds the updates in which a change log left out a column that the selection uses."""
        problems = Problems()
        for field in self._content_fields:
            if isinstance(events, Table) and (
                holds_long_vectors(events.numbers(field)) or events.amounts(field) is not None
            ):
                continue  # These columns hold plain numbers.
            for index in placeholders_among(fields.read_matches(events, field, {}, required=False)):
                problems[index] = (
                    f"field {field!r} is {PLACEHOLDER}, for a column that was not sent; "
                    "set the table's REPLICA IDENTITY to FULL"
                )
        return problems


@lru_cache(maxsize=4096)
def key_hash(key: str | None) -> int:
    """Names the key that a move spares. It is part of the state format."""
    return int(items.hash_texts([key or ""], 0).view(np.int64)[0])


def extract(features_fn: FeaturesFn, events: Sequence[Any]) -> tuple[Features, Problems]:
    """Returns a row of features for every event, and the reasons why some cannot be scored.

    An event on which a user's `features` raises gets an empty row, and costs no other event its
    place. There are no columns at all only if `features` raises even when it is given no events.
    """
    features, problems = _bisecting(features_fn, events)
    if problems and not features:
        # A delete among these events is still taken, so it needs the oracle's columns.
        features = _empty_rows(_bisecting(features_fn, [])[0], len(events))
    return features, problems


def _bisecting(features_fn: FeaturesFn, events: Sequence[Any]) -> tuple[Features, Problems]:
    """Halves the events for as long as `features` raises. If it always does, gives no columns."""
    problems = Problems()
    try:
        return features_fn(events, problems), problems
    except Exception as error:
        is_about_the_whole_table = isinstance(error, OptionError) and isinstance(events, Table)
        if is_about_the_whole_table or isinstance(error, MemoryError):
            raise
        if len(events) <= 1:
            return (), dict.fromkeys(range(len(events)), f"the oracle raised {describe(error)}")
    middle = len(events) // 2
    first, problems = _bisecting(features_fn, events[:middle])
    second, later_problems = _bisecting(features_fn, events[middle:])
    problems.update((middle + index, reason) for index, reason in later_problems.items())
    first = first or _empty_rows(second, middle)
    second = second or _empty_rows(first, len(events) - middle)
    return columns.concat([first, second]), problems


def _empty_rows(like: Features, count: int) -> Features:
    none = np.empty(0, np.int64)
    return columns.spread(columns.take(like, none), none, count)
