"""Rejected records, counted by the kind of their reason."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from beam_csm._report.kept import clip
from beam_csm.records import Rejected

MOST_KINDS_COUNTED = 10_000  # This bounds the memory. Further kinds count only in the total.
MOST_KINDS_SHOWN = 20
MOST_EXAMPLES = 3

# A field's name tells kinds apart. Other quoted text, values and numbers differ record by record.
_VARYING_PARTS = re.compile(
    r"""(?P<field>field '[^']*')"""
    r"""|(?<=\bis ).*(?=, not )|(?<=the event has: ).*"""
    r"""|(?<!\w)(?:'[^']*'|"[^"]*"|-?\d+(?:\.\d+)?(?:e[+-]?\d+)?)"""
)


def kind_of(reason: str) -> str:
    """The reason without the values that differ from one record to the next."""
    return _VARYING_PARTS.sub(lambda match: match["field"] or "…", clip(reason))


@dataclass
class _Tally:
    title: str
    count: int = 0
    examples: list[Rejected] = field(default_factory=list)


def _example(rejected: Rejected) -> dict[str, str]:
    place = ":".join(str(part) for part in (rejected.file, rejected.line) if part is not None)
    return {"place": clip(place), "reason": clip(rejected.reason), "record": clip(rejected.record)}


def tally_rejections(records: Iterable[Rejected]) -> dict[str, Any]:
    """The total, and the commonest kinds with a few examples of each."""
    tallies: dict[str, _Tally] = {}
    total = 0
    for rejected in records:
        total += 1
        kind = kind_of(rejected.reason)
        if kind not in tallies and len(tallies) == MOST_KINDS_COUNTED:
            continue
        tally = tallies.setdefault(kind, _Tally(title=rejected.reason))
        tally.count += 1
        if tally.title != rejected.reason:
            tally.title = kind
        if len(tally.examples) < MOST_EXAMPLES:
            tally.examples.append(rejected)
    commonest = sorted(tallies.values(), key=lambda tally: (-tally.count, tally.title))
    kinds = [
        {"reason": clip(t.title), "count": t.count, "examples": list(map(_example, t.examples))}
        for t in commonest[:MOST_KINDS_SHOWN]
    ]
    return {"total": total, "kinds": kinds}
