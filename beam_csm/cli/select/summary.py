"""The summary that `select` prints when its run has finished."""

import math
from collections import Counter
from typing import Any

from beam_csm._report import wording
from beam_csm.cli import terminal
from beam_csm.cli.select.tally import Shape, Tally, input_order
from beam_csm.cli.terminal import count, number, percent, safe
from beam_csm.engine import incidents
from beam_csm.io import files, outputs
from beam_csm.io.write import place_in_file
from beam_csm.records import Snapshot
from beam_csm.transforms.outputs import PASSED_ON, SHARDED_EVENTS

_REASONS_SHOWN = 3
_MEMBERS_SHOWN = 25
_KEYS_SHOWN = 10
_TIGHT_SHARE = 0.9
"""A value below this share of its bound gets a note on what may have loosened the bound."""
_EVICTION_NOTE = "evicted events loosen this bound; a larger --max-candidates can tighten it"
_RULES_NOTE = "the best possible is that of the living events, under the rules"
_STALE_NOTE = (
    "this holds only for a reference that no longer describes the events; use --reference follow "
    "(with --retune, if you resume)"
)
_INCIDENTS = {
    incidents.UNKNOWN_DELETES: (
        "Missed",
        "delete",
        "{} of an unknown id changed nothing; check that ids, keys and order match the rows'",
    ),
    incidents.STALE_VERSIONS: (
        "Stale",
        "version",
        "{} came after a newer one, and changed nothing",
    ),
    incidents.OUTLIVED_SUCCESSORS: (
        "Outlived",
        "time",
        "a shelf outlived its retained successors ({}), so evicted events may be better; raise "
        "--max-candidates",
    ),
    incidents.UNSENT_FIELDS: (
        "Unsent",
        "update",
        "{} lacked a kept field that was not held either, so it is null",
    ),
    incidents.FORGOTTEN_BANS: (
        "Forgot",
        "time",
        "a key had more bans than it can remember ({}), so the oldest banned ids may come back",
    ),
}


class Summary:
    """The facts about a run, and their wording.

    Attributes:
        run: the settings in the folder's run.json.
        last: the final snapshot of each selection.
        starts: the snapshot from which each resumed selection went on.
        changes: totals over all deltas, by the names that `_total_changes` gives them.
        reasons: the number of rejections of each kind, which `examples` has one of.
    """

    def __init__(self, directory: str, tally: Tally) -> None:
        self.directory, self.run = directory, outputs.read_run(directory) or {}
        # Sorting makes ties and rounding independent of the order in which records were counted.
        snapshots = sorted(tally.last.values(), key=place_in_file)
        self.last = {(each.key, each.window): each for each in snapshots}
        self.starts = {
            place: snapshot
            for place, snapshot in (tally.first.items() if self.run.get("resumed") else ())
            if wording.resumes_from(snapshot, tally.first_seqs.get(place, math.inf))
        }
        self._incidents, self._churn = tally.incidents, tally.churn
        self.changes, self.examples = _total_changes(tally), tally.examples
        kinds = sorted(tally.reasons, key=lambda kind: input_order(tally.examples[kind]))
        self.reasons = Counter({kind: tally.reasons[kind] for kind in kinds})

    @classmethod
    def of(cls, directory: str) -> "Summary":
        """Works the summary out from the files in an output folder."""
        return cls(directory, Tally.of_folder(directory))

    def _steps(self, snapshot: Snapshot) -> int:
        """Returns how many events and expiries a selection has had in this run."""
        start = self.starts.get((snapshot.key, snapshot.window))
        return snapshot.seq - (start.seq if start else 0)

    @property
    def _rules(self) -> dict[str, Any]:
        return dict(self.run.get("rules", {}))

    @property
    def _expiries(self) -> int | None:
        """How many members expired, or None if deletes or updates make deltas that look alike."""
        if "max_age" not in self._rules or not self.changes["own_event_left"]:
            return 0
        return (
            None
            if self._rules.keys() & {"upsert", "delete_when", "ban_when"}
            else self.changes["own_event_left"]
        )

    @property
    def events(self) -> int:
        if in_shards := self._incidents[SHARDED_EVENTS]:
            return in_shards
        own_steps = (self._expiries or 0) + self.changes["is_refill"]
        return sum(map(self._steps, self.last.values())) - own_steps

    def top_reasons(self) -> list[str]:
        lines = []
        for kind, times in self.reasons.most_common(_REASONS_SHOWN):
            example = self.examples[kind]
            where = "" if example.file is None else f"{example.file}, line {example.line}: "
            lines.append(f"{times:,} like {where}{safe(example.reason, 600)}")
        return lines

    def _worth(self) -> list[str]:
        """Returns a line with the value and its certificate, and then any notes on that."""
        snapshots = list(self.last.values())
        value = sum(snapshot.value for snapshot in snapshots)
        bound = sum(snapshot.upper_bound for snapshot in snapshots)
        if not bound > 0:
            had_members = any(snapshot.version for snapshot in snapshots)
            events = "living event" if had_members and self._rules else "accepted event"
            return [f"0, since no {events} is worth anything"]
        worth = f"{number(value)}, at least {percent(value / bound)} of the best possible"
        shares = [s.value / s.upper_bound for s in snapshots if s.upper_bound > 0]
        if len(snapshots) > 1:
            worth += f" in total, and at least {percent(min(shares))} in each selection"
        if self.reasons:
            accepted = None if wording.overlap(w for _, w in self.last) else self.events
            rejected = wording.left_out(self.reasons.total(), accepted, self._expiries is not None)
            worth += f", leaving out {rejected}"
        notes = [_RULES_NOTE] if snapshots[0].algorithm == "living" else []
        notes += [_STALE_NOTE] if self._incidents[incidents.STALE_REFERENCES] else []
        if worthless := len(snapshots) - len(shares):
            events = "living event" if snapshots[0].algorithm == "living" else "event"
            notes.append(f"no {events} is worth anything in {count(worthless, 'selection')}")
        if value < _TIGHT_SHARE * bound and not all(s.history_complete for s in snapshots):
            notes.append(_EVICTION_NOTE)
        return [worth, *notes]

    def _changes(self, max_changes: int) -> str:
        changes, k = self.changes, self.run.get("k")
        parts = [f"{changes[name]:,} {name}" for name in ("added", "removed")]
        parts += [f"{changes['updated']:,} updated"] if changes["updated"] else []
        limit = f"the bound is {max_changes:,}"
        if k is not None and max_changes >= k:
            limit = wording.limits_nothing(max_changes, k)
        return (
            f"{', '.join(parts[:-1])} and {parts[-1]} in {count(changes['deltas'], 'delta')}; "
            f"at most {changes['most']:,} added at once ({limit})"
        )

    def _selection_rows(self) -> list[tuple[str, str]]:
        first = next(iter(self.last.values()))
        members = sum(len(snapshot.members) for snapshot in self.last.values())
        worth, *notes = self._worth()
        return [
            ("Members", f"{members:,}{self._keys_and_windows()}"),
            ("Value", worth),
            *(("", note) for note in notes),
            ("Changes", self._changes(first.max_changes)),
            *self._churn_rows(),
            *([("Expired", count(self._expiries, "member"))] if self._expiries else []),
            *([("Rules", wording.rules_text(self._rules))] if self._rules else []),
            ("Algorithm", first.algorithm),
        ]

    def _churn_rows(self) -> list[tuple[str, str]]:
        scope = ", in all selections together" if len(self.last) > 1 else ""
        lines = [
            f"{label.lower()}: {value}, {remark}{scope}"
            for label, value, remark in self._churn.figures()
        ]
        return [("" if place else "Churn", line) for place, line in enumerate(lines)]

    def _keys_and_windows(self) -> str:
        keys = {key for key, _ in self.last} - {None}
        windows = {window for _, window in self.last} - {None}
        parts = [count(len(s), noun) for s, noun in ((keys, "key"), (windows, "window")) if s]
        return f" in {' and '.join(parts)}" if parts else ""

    def _print_members(self, snapshot: Snapshot) -> None:
        gains, kept = (
            wording.gains_by_rank(snapshot, outputs.read_members(self.directory)),
            snapshot.kept,
        )
        shown = [(m, kept.get(m, {})) for m in list(gains or snapshot.members)[:_MEMBERS_SHOWN]]
        label = wording.label_field(shown)
        rows = [["rank", "gain", "id", *([safe(label, 60)] if label else []), ""]]
        for rank, (member, fields) in enumerate(shown, 1):
            named = [safe(str(fields.pop(label, None) or ""), 60)] if label else []
            others = safe(terminal.kept_fields(fields), 60 if label else 120)
            rows.append([str(rank), number(gains.get(member, 0)), safe(member, 40), *named, others])
        if gains:
            terminal.print_rows(rows, indent="  ", right=(0, 1))
        else:
            terminal.print_rows([row[2:] for row in rows[1:]], indent="  ")
        _print_more(len(snapshot.members) - len(shown))

    def _print_selections(self) -> None:
        busiest = sorted(self.last.values(), key=self._steps, reverse=True)[:_KEYS_SHOWN]
        labels = [name for name in ("key", "window") if getattr(busiest[0], name) is not None]
        rows = [
            (
                *(safe(getattr(snapshot, name), 56) for name in labels),
                f"{self._steps(snapshot):,}",
                f"{len(snapshot.members):,}",
                number(snapshot.value),
                percent(snapshot.value / snapshot.upper_bound) if snapshot.upper_bound > 0 else "-",
            )
            for snapshot in busiest
        ]
        has_others = "max_age" in self._rules or self.changes["is_refill"] or "shards" in self.run
        steps = "steps" if has_others else "events"
        head = (*labels, steps, "members", "value", "at least")
        terminal.print_rows([head, *rows], indent="  ", right=range(len(labels), len(head)))
        _print_more(len(self.last) - len(rows))

    def print(self) -> None:
        if len(self.last) > 1:
            self._print_selections()
        elif self.last:
            self._print_members(*self.last.values())
        if len(self.last) > 1 or any(snapshot.members for snapshot in self.last.values()):
            print()
        taken = ("Events", f"{self.events:,}")
        if self._incidents[SHARDED_EVENTS]:
            passed = self._incidents[PASSED_ON]
            taken = ("Events", f"{self.events:,}, of which the shards passed on {passed:,}")
        elif "shards" in self.run:
            taken = ("Steps", f"{self.events:,}, for the events that the shards passed on")
        elif self._expiries is None:
            taken = ("Steps", f"{self.events:,}: the events, and each member that expired")
        rows = [taken, ("Rejected", f"{self.reasons.total():,}")]
        rows += [("", reason) for reason in self.top_reasons()]
        rows += self._incident_rows()
        if self.starts:
            earlier = sum(start.seq for start in self.starts.values())
            is_living = any(start.algorithm == "living" for start in self.starts.values())
            steps = count(earlier, "step" if is_living or "shards" in self.run else "event")
            rows.append(("Resumed", f"{count(len(self.starts), 'selection')}, after {steps}"))
        rows += self._selection_rows() if self.last else []
        for name, value in self.run.get("derived", {}).items():
            rows.append((name.capitalize(), f"{value:.6g}, derived from the data"))
        rows += self._ranking_rows()
        terminal.print_rows([*rows, ("Output", self.directory)])
        if self.last and not any(snapshot.version for snapshot in self.last.values()):
            causes = "--oracle, --field and the rules" if self._rules else "--oracle and --field"
            terminal.warn(f"nothing was ever selected; check {causes}")

    def _incident_rows(self) -> list[tuple[str, str]]:
        return [
            (label, text.format(count(self._incidents[kind], noun)))
            for kind, (label, noun, text) in _INCIDENTS.items()
            if self._incidents[kind]
        ]

    def _ranking_rows(self) -> list[tuple[str, str]]:
        paths = outputs.members_files(self.directory)
        if not paths:
            return []
        more = f" and {count(len(paths) - 1, 'more file')}" if len(paths) > 1 else ""
        if files.name_of(paths[0]).startswith(outputs.SPARE_MEMBERS):
            more += ", since a file of yours has the usual name"
        return [("Ranking", paths[0] + more)]


def _total_changes(tally: Tally) -> Counter[str]:
    """Returns the sum of each field of `Shape`, the non-empty "deltas", and the "most" added."""
    totals = Counter[str]()
    for shape, times in tally.shapes.items():
        for name, size in zip(Shape._fields, shape, strict=True):
            totals[name] += size * times
        totals["deltas"] += any(shape) * times
        totals["most"] = max(totals["most"], shape[0])
    return totals


def _print_more(hidden: int) -> None:
    if hidden:
        print(f"  and {hidden:,} more, which `beam-csm replay` lists")
