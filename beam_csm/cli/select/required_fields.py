"""Checks that the input has the fields that the flags name, before any output is touched.

Early records can be bad and later ones good, so a flag is wrong only if no record at all fits it.
"""

import argparse
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

from beam_csm.cli import terminal
from beam_csm.cli.select import peek
from beam_csm.events.arrivals import Labels
from beam_csm.events.batch import EventBatch
from beam_csm.events.extraction import fields
from beam_csm.events.extraction.fields import Problems
from beam_csm.events.extraction.times import NO_TIME, read_times
from beam_csm.events.intake import Intake
from beam_csm.events.rules import Rules

_EVENTS_READ_BEFORE_A_NOTICE = 100_000


class _RequiredField(NamedTuple):
    """A field that events must have, and the flag that names it."""

    flag: str
    field: str

    def met_by(self, events: list[Any], rules: Rules, problems: Problems) -> bool:
        if self.flag in ("--time", "--age-from"):
            times = read_times(events, self.field, problems, rules.time_format)
            return bool((times != NO_TIME).any())
        read = fields.read_matches if self.flag == "--field" else fields.read
        return any(map(peek.is_something, read(events, self.field, problems)))

    @property
    def applies_to_deletes(self) -> bool:
        return self.flag in ("--id", "--key", "--time")


def _required_fields(args: argparse.Namespace, rules: Rules) -> list[_RequiredField]:
    named = [
        *(("--field", field) for term in args.terms if term.built_in for field in term.fields),
        *(("--id", args.id), ("--key", args.key), ("--time", args.time)),
        *(("--relevance", rules.relevance), ("--age-from", rules.age_from)),
        *(("--cap", field) for field, _ in rules.caps),
    ]
    return [_RequiredField(flag, field) for flag, field in named if isinstance(field, str)]


def _unmet(
    needs: list[_RequiredField], batches: Iterable[EventBatch], rules: Rules
) -> dict[_RequiredField, str]:
    """The fields that some events lack and none has, each with the first such event's reason."""
    reasons: dict[_RequiredField, str] = {}
    waiting = dict.fromkeys(needs)
    for batch in batches:
        deletes = rules.deletes(batch.events, {}).nonzero()[0].tolist()
        for need in list(waiting):
            problems: Problems = {}
            if need.met_by(batch.events, rules, problems):
                del waiting[need]
            elif lacking := problems.keys() - (() if need.applies_to_deletes else deletes):
                reasons.setdefault(
                    need, _with_file_and_line(batch, min(lacking), problems[min(lacking)])
                )
        if not waiting:
            break
    return {need: reasons[need] for need in waiting if need in reasons}


def _with_file_and_line(batch: EventBatch, index: int, reason: str) -> str:
    return f"{batch.source}, line {batch.line(index)}: {reason}"


def _announced(batches: Iterable[EventBatch], first_reason: str) -> Iterator[EventBatch]:
    """A search through a large input takes a while, so it says what it is looking for."""
    seen = 0
    for batch in batches:
        if seen < _EVENTS_READ_BEFORE_A_NOTICE <= seen + len(batch.events):
            terminal.warn(f"still looking for a record that can be used, after {first_reason}")
        seen += len(batch.events)
        yield batch


def why_unmet(
    args: argparse.Namespace, rules: Rules, first: list[EventBatch], whole: Iterable[EventBatch]
) -> str | None:
    """Names a flag whose field no record has. `whole` is read only if `first` lack a field."""
    if unmet := _unmet(_required_fields(args, rules), first, rules):
        unmet = _unmet(list(unmet), _announced(whole, next(iter(unmet.values()))), rules)
    return next((f"{need.flag}: {reason}" for need, reason in unmet.items()), None)


def _problems(batch: EventBatch, oracle: Any, args: argparse.Namespace, rules: Rules) -> Problems:
    intake = Intake(Labels(args.id, args.time, None, rules.time_format), rules, args.key)
    # A user's oracle may expect what its own earlier steps make, so only built-in ones are tried.
    if all(term.built_in for term in args.terms):
        return intake.extract_and_admit(batch, oracle.features).problems
    return intake.admit(batch, (), {}).problems


def why_unusable(
    batches: Iterable[EventBatch], oracle: Any, args: argparse.Namespace, rules: Rules
) -> str | None:
    """Returns the first reason for rejection if all events would be rejected, or else None."""
    first = None
    for batch in batches:
        problems = _problems(batch, oracle, args, rules) if batch.events else {}
        if len(problems) < len(batch.events):
            return None
        rejected = [*batch.rejected, *(batch.reject(*p) for p in islice(problems.items(), 1))]
        if rejected and first is None:
            first = f"{rejected[0].file}, line {rejected[0].line}: {rejected[0].reason}"
    return first or "the input has no records"
