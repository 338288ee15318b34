"""What the page and the terminal's summary say alike about a run."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

from beam_csm.records import Member, Snapshot

_TITLES = ("title", "headline", "name", "subject", "label")
# Numbers, times and addresses tell members apart, but do not say what they are.
_NOT_WORDS = re.compile(r"[\W\d]*([TZeE][\W\d]*){0,2}|\w+://\S*")
_TIME_UNITS = (("d", 86400), ("h", 3600), ("m", 60))


def label_field(members: Sequence[tuple[str, Mapping[str, Any]]]) -> str | None:
    """The kept field that names these members best: a title, or else the most varied text."""
    texts: dict[str, set[str]] = {}
    for member, kept in members:
        for name, value in kept.items():
            if isinstance(value, str) and value != member and not _NOT_WORDS.fullmatch(value[:100]):
                texts.setdefault(name, set()).add(value)

    def merit(name: str) -> tuple[bool, int, bool]:
        is_title = name.lower().rsplit(".", 1)[-1] in _TITLES
        is_varied = 2 * len(texts[name]) > len(members)
        return is_title and is_varied, len(texts[name]), any(" " in text for text in texts[name])

    return max(texts, key=merit, default=None)


def gains_by_rank(snapshot: Snapshot, members: Iterable[Member]) -> dict[str, float]:
    """Each id's gain, best first. Empty unless the members are those of this very snapshot."""
    place = snapshot.key, snapshot.window, snapshot.seq
    ranking = sorted((m.rank, m.id, m.gain) for m in members if (m.key, m.window, m.seq) == place)
    gains = {member: gain for _, member, gain in ranking}
    return gains if gains.keys() == set(snapshot.members) else {}


def _duration_text(seconds: float) -> str:
    unit, size = next(((unit, size) for unit, size in _TIME_UNITS if seconds % size == 0), ("s", 1))
    return f"{seconds / size:.12g}{unit}"


def rules_text(rules: Mapping[str, Any]) -> str:
    """The rules in run.json, by the names of their flags."""
    parts = []
    for name, value in rules.items():
        flag = name.replace("_", "-")
        if name == "caps":
            parts += [f"cap {field}={most}" for field, most in dict(value).items()]
        elif name in ("half_life", "max_age"):
            parts.append(f"{flag} {_duration_text(value)}")
        else:
            parts.append(flag if value is True else f"{flag} {value}")
    return ", ".join(parts)


def limits_nothing(max_changes: int, k: int) -> str:
    """The remark for a limit on changes that is too high to have any effect."""
    return f"--max-changes {max_changes} limits nothing at k = {k:,}"


def resumes_from(first: Snapshot, first_delta_seq: float) -> bool:
    """Whether a resumed run's first snapshot of a selection is what an earlier run left."""
    return first.version > 0 and first.seq < first_delta_seq


def left_out(rejected: int, accepted: int | None, is_exact: bool = True) -> str:
    """Says how many records were rejected, which a certificate does not cover, and their share.

    `accepted` is None where it is not known. Unless `is_exact`, it is an upper bound.
    """
    text = f"{rejected:,} rejected record{'' if rejected == 1 else 's'}"
    if accepted is None or not rejected:
        return text
    percent = 100 * rejected / (rejected + accepted)
    if not is_exact:
        return f"{text} (at least {int(percent)}% of the input)" if percent >= 1 else text
    share = "under 1" if percent < 1 else "over 99" if 99 < percent < 100 else f"{percent:.0f}"
    return f"{text} ({share}% of the input)"


def overlap(windows: Iterable[str | None]) -> bool:
    """Whether an event can be in several of the windows, and so be counted more than once."""
    # Without the Z, a time with a fraction of a second sorts after the whole second.
    spans = sorted({tuple(window.replace("Z", "").split("/")) for window in windows if window})
    return any(later[0] < earlier[-1] for earlier, later in pairwise(spans))
