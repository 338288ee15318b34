"""What the page says about one key and window: a row of figures, and the data of its charts."""

import bisect
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from beam_csm._report import thinning
from beam_csm._report.churn import Churn
from beam_csm._report.history import Label
from beam_csm._report.kept import as_cell, clip, find_plane, kept_fields
from beam_csm._report.timeline import Tenure, Timeline
from beam_csm._report.wording import label_field
from beam_csm.events.extraction.times import as_micros

MOST_COLUMNS = 12
MOST_GAPS = 200
LONGEST_LABEL = 80


class Summary(NamedTuple):
    """A row of the page's list of keys.

    Attributes:
        share: the last snapshot's value over its bound. None without a snapshot, and where
            no event is worth anything.
        peak: the most members that one arrival added.
        missing: the number of deltas lost in gaps.
        conflicts: the number of records that seem to be from another run.
    """

    key: str | None
    window: str | None
    arrivals: int
    members: int
    value: float
    share: float | None
    additions: int
    peak: int
    missing: int
    conflicts: int


def _certified_share(timeline: Timeline) -> float | None:
    if not timeline.snapshots or not 0 < timeline.snapshots[-1].upper_bound < math.inf:
        return None
    last = timeline.snapshots[-1]
    share = last.value / last.upper_bound
    # The share is a guarantee, so it is rounded down, after allowing for floating-point error.
    return min(1.0, math.floor(share * 1000 + 1e-6) / 1000)


def summarize(label: Label, timeline: Timeline) -> Summary:
    key, window = (part and clip(part) for part in label)
    added = [step.added for step in timeline.steps]
    return Summary(
        key=key,
        window=window,
        arrivals=timeline.arrivals,
        members=len(timeline.current),
        value=timeline.steps[-1].value,
        share=_certified_share(timeline),
        additions=sum(added),
        peak=max(added),
        missing=sum(gap.missing for gap in timeline.gaps),
        conflicts=timeline.conflicts,
    )


def _rounded(value: float) -> float:
    return float(f"{value:.7g}")


def _event_times_ms(timeline: Timeline, seqs: Iterable[int]) -> list[tuple[int, int]]:
    """For each of `seqs`, the latest event time known by then, in milliseconds.

    It is the latest so far, so that a late event does not turn the axis back.
    """
    deltas = [*timeline.changes, timeline.last_delta]
    timed = [(d.seq, as_micros(d.event_time) // 1000) for d in deltas if d and d.event_time]
    known = [seq for seq, _ in timed]
    latest = list(itertools.accumulate((time for _, time in timed), max))
    indices = {bisect.bisect_right(known, seq) - 1 for seq in seqs} - {-1}
    return [(known[index], latest[index]) for index in sorted(indices)]


def _member_data(
    tenures: Sequence[Tenure], gains: Mapping[str, float], vector_fields: Sequence[str]
) -> dict[str, Any]:
    """The data for the table of members, the map and the chart of tenures."""
    kept = kept_fields(tenures)
    current = [fields for fields, t in zip(kept, tenures, strict=True) if t.end is None]
    label = label_field([(t.member, fields) for t, fields in zip(tenures, kept, strict=True)])
    names = list(dict.fromkeys(itertools.chain.from_iterable(current)))
    names.sort(key=lambda name: name != label)
    plane = find_plane(current or kept, vector_fields)
    rows = [
        (
            clip(tenure.member),
            tenure.start,
            tenure.end,
            int(tenure.exact),
            plane.point(fields) if plane else None,
            [as_cell(fields.get(name)) for name in names[:MOST_COLUMNS] if tenure.end is None],
        )
        for tenure, fields in zip(tenures, kept, strict=True)
    ]
    ranks = {member: (rank, gain) for rank, (member, gain) in enumerate(gains.items(), 1)}
    return {
        "tenures": rows,
        "labels": [clip(as_cell(fields.get(label)), LONGEST_LABEL) for fields in kept]
        if label
        else [],
        "ranks": [ranks.get(t.member) for t in tenures if t.end is None and ranks],
        "columns": [clip(name) for name in names[:MOST_COLUMNS]],
        "columnCount": len(names),
        "plane": {"axes": plane.axes, "geographic": plane.is_geographic} if plane else None,
    }


def _optimum_grows(timeline: Timeline, run: Mapping[str, Any]) -> bool:
    """Whether the optimum never falls, which it can if events leave or decay.

    It can also fall if the reference follows the stream, and such snapshots have no floor. Without
    the run's settings, only a falling value shows that there is decay.
    """
    if any(each.algorithm == "living" or not each.floor for each in timeline.snapshots):
        return False
    if run:
        return "half_life" not in run.get("rules", {})
    return all(a.value <= b.value for a, b in itertools.pairwise(timeline.steps))


def detail(timeline: Timeline, run: Mapping[str, Any]) -> dict[str, Any]:
    """The charts' data. Each `...Count` is a length before thinning."""
    steps = thinning.thin_steps(timeline.steps)
    optimum_grows = _optimum_grows(timeline, run)
    all_bounds = thinning.certified_bounds(timeline.snapshots, optimum_grows)
    bounds = thinning.thin_bounds(all_bounds)
    tenures = thinning.thin_tenures(timeline)
    drawn = [step.seq for step in steps] + [bound.seq for bound in bounds]
    drawn += [seq for tenure in tenures for seq in (tenure.start, tenure.end or timeline.arrivals)]
    last = timeline.snapshots[-1] if timeline.snapshots else None
    churn = Churn()
    for delta in timeline.changes:
        churn.add_delta(delta)
    return {
        "churn": churn.figures(),
        "steps": [step._replace(value=_rounded(step.value)) for step in steps],
        "stepCount": len(timeline.steps),
        "bounds": bounds,
        "boundCount": len(all_bounds),
        "optimumGrows": optimum_grows,
        "tenureCount": len(timeline.current) + len(timeline.former),
        **_member_data(tenures, timeline.gains, run.get("map_fields") or ()),
        "clock": _event_times_ms(timeline, drawn),
        "gaps": sorted(timeline.gaps, key=lambda gap: gap.after - gap.until)[:MOST_GAPS],
        "gapCount": len(timeline.gaps),
        "certain": timeline.certain,
        "start": timeline.start,
        "snapshot": last
        and {
            "seq": last.seq,
            "algorithm": clip(last.algorithm),
            "worthless": last.upper_bound <= 0,
            "floor": last.floor,
            "maxChanges": last.max_changes,
            "historyComplete": last.history_complete,
        },
    }
