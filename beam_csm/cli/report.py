"""Draw a run's output as one self-contained HTML page."""

import argparse
import os

from beam_csm.cli import terminal
from beam_csm.cli.flags import places
from beam_csm.errors import OptionError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("directory", metavar="DIR", help="the output folder of a run")
    parser.add_argument(
        "--output",
        default="report.html",
        metavar="FILE",
        help="the page to write (default: %(default)s)",
    )
    places.add_arguments(parser, "draw")


def run(args: argparse.Namespace) -> int:
    # Imported here so that `beam-csm --help` stays quick.
    from beam_csm._report.content import build_content
    from beam_csm._report.history import collect
    from beam_csm._report.page import render
    from beam_csm.io import files, outputs

    directory = args.directory
    if not outputs.output_files(directory):
        raise OptionError(f"{directory} is not a folder that holds the output of a run")
    if outputs.is_output(args.output) or os.path.isdir(args.output):
        raise OptionError(f"--output must name the page, such as report.html, not {args.output!r}")

    settings = outputs.read_run(directory) or {}
    found = collect(
        places.wanted(outputs.read_deltas(directory), args),
        places.wanted(outputs.read_snapshots(directory), args),
        places.wanted(outputs.read_members(directory), args),
        resumed=bool(settings.get("resumed")),
    )
    histories = {place: found[place] for place in places.choose(found, args)}

    title = files.name_of(files.absolute(directory).rstrip("/"))
    rejected, is_whole = outputs.read_rejected(directory), args.key is None and args.window is None
    content = build_content(title, settings, histories, rejected, is_whole=is_whole)
    page = render(content)
    with files.create(args.output) as file:
        file.write(page)

    print(f"Wrote {terminal.safe(args.output)} ({len(page) / 1000:,.0f} kB).")
    if missing := content["totals"]["missing"]:
        terminal.warn(f"deltas missing from {directory}: {missing:,}")
    if conflicts := content["totals"]["conflicts"]:
        terminal.warn(f"two runs may share {directory}: deltas that do not fit: {conflicts:,}")
    return 0
