"""Rebuild the solution at any point from a run's deltas."""

import argparse
import json
import math
from collections import defaultdict
from collections.abc import Iterable
from itertools import chain

from beam_csm._report.wording import resumes_from
from beam_csm.cli import terminal
from beam_csm.cli.flags import places
from beam_csm.cli.flags.places import Place
from beam_csm.errors import OptionError
from beam_csm.events.extraction.times import as_micros, format_time
from beam_csm.records import Delta, Snapshot
from beam_csm.view import ConflictError, Solution, View

_FAULTS_LISTED = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("directory", metavar="DIR", help="the output folder of a run")
    add(
        "--at",
        metavar="SEQ|TIME",
        help="stop at this seq of each key and window, or at a time such as 2024-01-31T09:30Z",
    )
    places.add_arguments(parser, "show")
    add("--json", action="store_true", help="print one JSON object for each key and window")


def _read_stop(text: str | None) -> tuple[int | None, int | None]:
    """Reads --at as a seq or as a time in microseconds. At most one of the two is not None."""
    if text is None:
        return None, None
    try:
        seq = int(text)
    except ValueError:
        try:
            return None, as_micros(text)
        except ValueError:
            raise OptionError(
                f"--at must be a seq or a time such as 2024-01-31T09:30Z, not {text!r}"
            ) from None
    if seq < 0:
        raise OptionError(f"--at must be 0 or more, not {seq}")
    return seq, None


def _time_of(delta: Delta) -> int:
    try:
        return as_micros(delta.event_time)
    except ValueError:
        raise OptionError(
            "--at TIME needs deltas with times, and these have none: select with --time"
        ) from None


def _seq_at(records: list[Delta | Snapshot], at_time: int) -> tuple[int, int | None]:
    """The seqs of the last delta up to `at_time`, and of the first one after it, if any."""
    last = 0
    for delta in (record for record in records if isinstance(record, Delta)):
        if _time_of(delta) > at_time:
            return last, delta.seq
        last = delta.seq
    return last, None


def _describe_gap(solution: Solution, record: Delta | Snapshot) -> str | None:
    """Says which version is missing between the solution and the record, if any is."""
    if record.version - (isinstance(record, Delta) and record.changed) <= solution.version:
        return None
    missing = f"version {solution.version + 1} is missing"
    return f"{missing}, between seq {solution.seq} and seq {record.seq}"


def _apply_record(view: View, solution: Solution, record: Delta | Snapshot) -> str | None:
    """Applies a delta or checks a snapshot. Returns why it must be from another run, if it must."""
    if isinstance(record, Delta):
        try:
            view.apply(record)
        except ConflictError as error:
            return f"the delta at seq {record.seq} {error.reason}"
    elif (record.version, set(record.members)) != (solution.version, set(solution.members)):
        return f"the snapshot at seq {record.seq} does not agree with the deltas"
    else:
        solution.seq, solution.value = record.seq, record.value
    return None


def _replay(
    place: Place,
    records: list[Delta | Snapshot],
    at: int | None,
    at_time: int | None,
    resumed: bool,
) -> tuple[Solution, str | None]:
    """Replays up to the seq `at` or to `at_time`, and returns the solution and any fault.

    At a gap or a conflict it stops early, with the last solution that is certain. Only the snapshot
    that a resumed run starts from gives members. The others show where the stream ends, and so
    reveal a lost last delta.
    """
    view, title = View(), _title(place)
    solution = view.solutions[place] = Solution()
    records = sorted(records, key=lambda record: (record.seq, isinstance(record, Snapshot)))
    # A lost delta's time is unknown, so at a time any gap up to the next delta could matter.
    at, checked_until = (at, at) if at_time is None else _seq_at(records, at_time)
    first_seq = next((record.seq for record in records if isinstance(record, Delta)), math.inf)
    if resumed and isinstance(start := records[0], Snapshot) and resumes_from(start, first_seq):
        view.restore(start)
        solution, records = view.solutions[place], records[1:]
        if at is not None and at < start.seq:
            if at_time is None:
                return solution, f"{title}seq {at} is in the run that this one resumed"
            at = start.seq
    for record in records:
        if (
            checked_until is not None
            and record.seq > checked_until
            and (solution.seq == at or at_time is not None)
        ):
            break
        if gap := _describe_gap(solution, record):
            return solution, f"gap in the deltas: {title}{gap}"
        if at is not None and record.seq > at:
            solution.seq = at
        elif conflict := _apply_record(view, solution, record):
            return solution, f"two runs may share this folder: {title}{conflict}"
    return solution, None


def _title(place: Place) -> str:
    key, window = place
    named = (("key", key), ("window", window))
    return "".join(f"{label} {text}, " for label, text in named if text is not None)


def _print(place: Place, solution: Solution, as_json: bool) -> None:
    if as_json:
        fields = {"key": place[0], "window": place[1], **vars(solution)}
        print(json.dumps(fields | {"members": list(solution.members), "kept": solution.members}))
        return
    print(
        terminal.safe(
            f"{_title(place)}seq {solution.seq}, version {solution.version}: "
            f"{terminal.count(len(solution.members), 'member')}, "
            f"value {terminal.number(solution.value)}"
        )
    )
    rows = [(member, terminal.kept_fields(kept)) for member, kept in solution.members.items()]
    terminal.print_rows(rows, indent="  ")


def _warn_if_before_the_start(records: Iterable[Delta | Snapshot], at_time: int) -> None:
    if all(_time_of(record) > at_time for record in records if isinstance(record, Delta)):
        terminal.warn(
            "no delta is that early, so these are the members that the run resumed from; "
            "for a time within the earlier run, replay that one"
        )


def _warn_if_past_the_end(records: Iterable[Delta | Snapshot], at_time: int) -> None:
    """Nothing expires once the run's clock has stopped, and only deltas tell the time."""
    last = max(
        (_time_of(record) for record in records if isinstance(record, Delta)), default=at_time
    )
    if last < at_time:
        terminal.warn(
            f"the last delta is from {format_time(last)}; "
            "if the run's clock stopped before --at, members may have expired since"
        )


def run(args: argparse.Namespace) -> int:
    from beam_csm.io import outputs

    at, at_time = _read_stop(args.at)
    if not outputs.output_files(args.directory):
        raise OptionError(f"{args.directory} is not a folder that holds the output of a run")
    records: dict[Place, list[Delta | Snapshot]] = defaultdict(list)
    # Snapshots are read first, or a running job's newest would be ahead of the deltas read.
    snapshots = places.wanted(outputs.read_snapshots(args.directory), args)
    deltas = places.wanted(outputs.read_deltas(args.directory), args)
    everything: Iterable[Delta | Snapshot] = chain(snapshots, deltas)
    for record in everything:
        records[record.key, record.window].append(record)
    chosen = places.choose(records, args, at_time)
    if not chosen:
        terminal.warn(f"{args.directory} has no deltas{f' by {args.at}' if records else ''}")
    settings = outputs.read_run(args.directory) or {}
    if at_time is not None and settings.get("resumed"):
        _warn_if_before_the_start(chain.from_iterable(records.values()), at_time)
    if at_time is not None and "max_age" in settings.get("rules", {}):
        _warn_if_past_the_end(chain.from_iterable(records.values()), at_time)

    faults = []
    for place in chosen:
        solution, fault = _replay(place, records[place], at, at_time, bool(settings.get("resumed")))
        _print(place, solution, args.json)
        if fault:
            faults.append(f"{fault}; shown as of seq {solution.seq}")
    for fault in faults[:_FAULTS_LISTED]:
        terminal.error(fault)
    if len(faults) > _FAULTS_LISTED:
        terminal.error(f"and {len(faults) - _FAULTS_LISTED:,} more gaps or conflicts")
    return 1 if faults else 0
