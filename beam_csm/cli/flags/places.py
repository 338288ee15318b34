"""`--key` and `--window`: which of a folder's selections `replay` and `report` show."""

import argparse
from collections.abc import Collection, Iterable, Iterator
from typing import TypeAlias, TypeVar

from beam_csm.errors import OptionError
from beam_csm.events.extraction.times import as_micros
from beam_csm.records import Delta, Member, Snapshot

Place: TypeAlias = tuple[str | None, str | None]
"""A key and a window, which together name one selection."""
R = TypeVar("R", Delta, Snapshot, Member)

_LATEST = "latest"


def add_arguments(parser: argparse.ArgumentParser, verb: str) -> None:
    parser.add_argument("--key", action="append", help=f"{verb} only this key; may be repeated")
    parser.add_argument(
        "--window",
        metavar="START",
        help=f"{verb} only windows whose start begins like this, such as 2024-01-31T09; "
        f"or {_LATEST}",
    )


def wanted(records: Iterable[R], args: argparse.Namespace) -> Iterator[R]:
    """Filters records by the flags. `--window latest` needs all records, so `choose` applies it."""
    start = "" if args.window in (None, _LATEST) else args.window
    for record in records:
        if (args.key is None or record.key in args.key) and (record.window or "").startswith(start):
            yield record


def _span_micros(window: str) -> tuple[int, int]:
    try:
        start, end = map(as_micros, window.split("/"))
    except ValueError:
        raise OptionError(f"the window {window!r} is not a start and an end in time") from None
    return start, end


def _latest(windows: Collection[str]) -> str:
    """Picks the oldest window that is still open, since the newest sliding one has hardly begun."""
    newest = max(_span_micros(window)[0] for window in windows)
    return min((window for window in windows if _span_micros(window)[1] > newest), key=_span_micros)


def choose(
    found: Collection[Place], args: argparse.Namespace, now: int | None = None
) -> list[Place]:
    """Returns in order those of the `wanted` places to show at `now`, which is in microseconds."""
    if absent := sorted(set(args.key or ()) - {key for key, _ in found}):
        is_narrowed = args.window not in (None, _LATEST)
        within = f" in a window that starts at {args.window!r}" if is_narrowed else ""
        raise OptionError(f"{args.directory} has no key {absent[0]!r}{within}")
    windows = {window for _, window in found if window is not None}
    if args.window is not None and not windows:
        which = "" if args.window == _LATEST else f" that starts at {args.window!r}"
        raise OptionError(f"{args.directory} has no window{which}")
    if now is not None:
        windows = {window for window in windows if _span_micros(window)[0] <= now}
    if args.window == _LATEST and windows:
        windows = {_latest(windows)}
    chosen = [(key, window) for key, window in found if window is None or window in windows]
    return sorted(chosen, key=lambda place: (place[0] or "", place[1] or ""))
