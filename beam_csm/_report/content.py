"""Everything that the page shows, within a budget of bytes however large the run."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from beam_csm._report import wording
from beam_csm._report.history import History, Label
from beam_csm._report.kept import as_cell
from beam_csm._report.page import embed
from beam_csm._report.rejections import tally_rejections
from beam_csm._report.stream import detail, summarize
from beam_csm._report.timeline import Timeline
from beam_csm.records import Rejected

LIST_BYTES = 1_000_000  # These are the budgets for the list of keys and for the charts' data.
DETAIL_BYTES = 2_000_000


def _within_budget(budget: int, items: Iterator[Any]) -> list[Any]:
    """The items up to and including the first that exhausts the budget of bytes."""
    taken = []
    for item in items:
        taken.append(item)
        budget -= len(embed(item))
        if budget <= 0:
            break
    return taken


def _busiest_first(histories: Mapping[Label, History]) -> list[Label]:
    return sorted(
        histories, key=lambda label: (-histories[label].arrivals, label[0] or "", label[1] or "")
    )


def build_content(
    title: str,
    run: Mapping[str, Any],
    histories: Mapping[Label, History],
    rejected: Iterable[Rejected],
    *,
    is_whole: bool = True,
) -> dict[str, Any]:
    """The data that the page's scripts draw.

    Totals cover every key and window. The busiest are listed, and the busiest of those are drawn.

    Args:
        run: what `beam-csm select` recorded about itself. Empty for other pipelines.
        is_whole: False if `histories` are only some of the run's.
    """
    labels = _busiest_first(histories)
    # A timeline is built again for its charts, so that only one is in memory at a time.
    summaries = [summarize(label, Timeline(histories[label])) for label in labels]
    listed = _within_budget(LIST_BYTES, iter(summaries))
    details = (detail(Timeline(histories[label]), run) for label in labels[: len(listed)])
    shares = [summary.share for summary in summaries if summary.share is not None]
    arrivals, rules = sum(summary.arrivals for summary in summaries), run.get("rules", {})
    oracle, rejections = run.get("oracle"), tally_rejections(rejected)
    arrivals_are_input = (
        is_whole and "shards" not in run and not wording.overlap(w for _, w in labels)
    )
    total = rejections["total"]
    accepted_here = arrivals - sum(
        start.seq for history in histories.values() if (start := history.start)
    )
    has_own_steps = "max_age" in rules or any(each.has_refills for each in histories.values())
    left_out = wording.left_out(
        total, accepted_here if arrivals_are_input else None, not has_own_steps
    )
    return {
        "title": as_cell(title),
        "run": {
            "k": run.get("k"),
            "maxChanges": run.get("max_changes"),
            "oracle": as_cell(" + ".join(oracle) if isinstance(oracle, list) else oracle),
            "fields": as_cell(", ".join(run.get("fields") or ())),
            "rules": as_cell(wording.rules_text(rules)),
            "expires": has_own_steps,
            "fades": "half_life" in rules,
            **({"shards": run["shards"]} if "shards" in run else {}),
        },
        "totals": {
            "streams": len(labels),
            "arrivals": arrivals,
            "additions": sum(summary.additions for summary in summaries),
            "peak": max((summary.peak for summary in summaries), default=0),
            "missing": sum(summary.missing for summary in summaries),
            "repeats": sum(history.repeats for history in histories.values()),
            "conflicts": sum(summary.conflicts for summary in summaries),
            "lowestShare": min(shares, default=None),
            "uncertified": len(labels) - len(shares),
        },
        "summaries": listed,
        "details": _within_budget(DETAIL_BYTES, details),
        "rejected": rejections,
        "leftOut": left_out if total else "",
    }
