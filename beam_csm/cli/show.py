"""Print a shelf from a store, also while a job is writing to it."""

import argparse
import json

from beam_csm.cli import terminal
from beam_csm.io.stores.store import URL_FORMS, read_shelf


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("url", metavar="URL", help=URL_FORMS)
    add("--key", metavar="K", help="the shelf's key, if the job has one")
    add(
        "--window",
        metavar="START",
        help="the last window whose start begins like this, such as 2024-01-31T09 "
        "(default: the last of all)",
    )
    add("--json", action="store_true", help="print one JSON object")


def run(args: argparse.Namespace) -> int:
    shelf = read_shelf(args.url, args.key, None if args.window == "latest" else args.window)
    if shelf is None:
        key = "without a key; give --key" if args.key is None else f"for the key {args.key!r}"
        window = f"in a window that starts at {args.window!r} " if args.window else ""
        raise terminal.RunError(f"the store has no shelf {window}{key}")
    if args.json:
        members = [
            {"rank": each.rank, "id": each.id, "gain": each.gain, "kept": each.kept}
            for each in shelf.members
        ]
        print(json.dumps(shelf._asdict() | {"members": members}))
        return 0
    named = zip(("key", "window", "seq", "version"), shelf, strict=False)
    title = ", ".join(f"{label} {value}" for label, value in named if value is not None)
    print(terminal.safe(f"{title}: {terminal.count(len(shelf.members), 'member')}"))
    rows = [
        (str(each.rank), each.id, terminal.number(each.gain), terminal.kept_fields(each.kept))
        for each in shelf.members
    ]
    terminal.print_rows(rows, indent="  ", right=(0, 2))
    return 0
