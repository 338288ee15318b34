"""Takes the first records through intake before the run, to warn early and to touch no output.

Early records can be bad and later ones good, so a flag is wrong only if no record at all fits it.
"""

import argparse
from collections.abc import Iterable
from itertools import islice
from typing import Any

from beam_csm.cli import terminal
from beam_csm.events import changes
from beam_csm.events.arrivals import Labels
from beam_csm.events.batch import ChangeBatch, EventBatch
from beam_csm.events.extraction import identifiers
from beam_csm.events.extraction.fields import Problems
from beam_csm.events.intake import Intake
from beam_csm.events.rules import Rules

_EVENTS_READ_BEFORE_A_NOTICE = 100_000


class FirstLook:
    """Checks the input as the workers will, whose log may be out of the user's sight."""

    def __init__(self, args: argparse.Namespace, rules: Rules, oracle: Any) -> None:
        labels = Labels(args.id, args.time, args.keep, rules.time_format)
        read = [field for term in args.terms if term.built_in for field in term.fields]
        key = identifiers.as_field("key", args.key)
        self._intake = Intake(labels, rules, key, read, why_not_keyless=None)
        # A user's oracle may expect what its own earlier steps make, so only ours are tried.
        self._oracle = oracle if all(term.built_in for term in args.terms) else None

    def _events(self, batch: EventBatch) -> EventBatch:
        if isinstance(batch, ChangeBatch):
            return changes.as_events(batch, self._intake.labels, self._intake.key)
        return batch

    def _problems(self, batch: EventBatch) -> Problems:
        if not batch.events:
            return {}
        if self._oracle is None:
            return self._intake.admit(batch, (), {}).problems
        return self._intake.extract_and_admit(batch, self._oracle.features).problems

    def why_unusable(self, batches: Iterable[EventBatch], *, reads_all: bool = False) -> str | None:
        """Returns the first reason for rejection if all events would be rejected, or else None."""
        first, is_usable = None, False
        for batch in map(self._events, batches):
            problems = self._problems(batch)
            is_usable |= len(problems) < len(batch.events)
            if is_usable and not reads_all:
                break
            rejected = [*batch.rejected, *(batch.reject(*p) for p in islice(problems.items(), 1))]
            if rejected and first is None:
                first = f"{rejected[0].file}, line {rejected[0].line}: {rejected[0].reason}"
        return None if is_usable else first or "the input has no records"

    def why_lacking(self, whole: Iterable[EventBatch]) -> str | None:
        """Names a flag whose field no record has. It reads on only while some field is lacking."""
        warnings, remaining, seen = self._intake.warnings, map(self._events, whole), 0
        while (reason := warnings.lacking()) and (batch := next(remaining, None)) is not None:
            if seen < _EVENTS_READ_BEFORE_A_NOTICE <= seen + len(batch.events):
                terminal.warn(f"still looking for a record that can be used, after {reason}")
            seen += len(batch.events)
            warnings.see(batch, self._intake.rules.deletes(batch.events, {}))
        return reason

    def conclude(self) -> None:
        self._intake.warnings.conclude()
