"""Select from files or a Kafka topic, and write deltas, snapshots and rejected records."""

import argparse

from beam_csm.cli import running, startup
from beam_csm.cli.flags import option_flags, oracle_flags, repeats
from beam_csm.cli.flags.option_flags import duration
from beam_csm.cli.select import kafka
from beam_csm.errors import OptionError
from beam_csm.io import files
from beam_csm.io.stores.store import URL_FORMS
from beam_csm.options import TIMED_OPTIONS

_MOST_WINDOWS_OF_AN_EVENT = 10_000
_EPILOG = """\
Beam's own flags work too, such as --runner PrismRunner.

For example, this keeps ten stories of each section that have many points and
many different words in their titles, and changes at most one for each event:

  beam-csm select stories.jsonl --output out -k 10 --max-changes 1 \\
      --key section --keep title \\
      --oracle score --field points --oracle text --field title --term-weight 5
"""


def _add_input_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("input").add_argument
    add(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="a file, folder, glob or URL, or one kafka://HOST:PORT/TOPIC",
    )
    add(
        "--format",
        metavar="NAME",
        help="jsonl, json, csv, tsv, avro, parquet, arrow or npy (default: by content and name)",
    )
    add("--encoding", metavar="NAME", help="of text with no byte-order mark (default: utf-8)")
    add(
        "--records",
        metavar="F",
        help="the field of a JSON object that holds the list of events, such as data",
    )
    add("--column-names", metavar="A,B,C", help="the columns of a CSV or TSV with no header")
    add(
        "--changes",
        choices=("debezium",),
        help="the records are change envelopes; keep the shelves in step with their table",
    )
    for flag, help in (
        ("--id", "the id field (default: id, or else the event's position)"),
        ("--key", "select for each value of this field apart"),
    ):
        add(flag, action=repeats.Combine, metavar="F", help=f"{help}; may be repeated")
    add("--time", metavar="F", help="take events in the order of this field (default: file order)")


def _add_time_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("windows and order").add_argument
    add("--window", type=duration, metavar="SPAN", help="select in fixed windows, such as 1h")
    add(
        "--window-period",
        type=duration,
        metavar="SPAN",
        help="make the windows sliding: a new one starts this often, such as every 10m",
    )
    add(
        "--allowed-lateness",
        type=duration,
        default=0,
        metavar="SPAN",
        help="how long a window takes late events after its end (default: 0)",
    )
    add(
        "--order",
        choices=("event-time", "arrival"),
        default="event-time",
        help="arrival does not wait for the watermark, and is not repeatable",
    )


def _add_output_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--output", required=True, metavar="DIR", help="the folder to write to")
    add("--output-format", choices=("jsonl", "avro"), default="jsonl", help="(default: jsonl)")
    add(
        "--members-format",
        choices=("jsonl", "csv", "parquet"),
        default="jsonl",
        help="of the file of ranked members (default: jsonl)",
    )
    add("--output-shards", type=int, default=1, metavar="N", help="files of each kind (default: 1)")
    add("--store", metavar="URL", help=f"keep each ranked shelf in {URL_FORMS}")
    add("--overwrite", action="store_true", help="replace an earlier run's output and shelves")
    add("--append", action="store_true", help="add to it, for a streaming job that resumes")
    add(
        "--keep",
        action="append",
        default=[],
        metavar="F",
        help="a field to carry with the members, or '*' for all; may be repeated",
    )
    add("--snapshot-every", type=int, metavar="N", help="also snapshot after every N events")
    add("--snapshot-interval", type=duration, metavar="SPAN", help="or after this much event time")
    add("--verbose", action="store_true", help="show Beam's log, and tracebacks")


def _add_resume_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("going on from an earlier run").add_argument
    add("--save-state", action="store_true", help="leave in --output what a later run needs")
    add("--resume", metavar="DIR", help="go on from the state in DIR; other options need --retune")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s INPUT... --output DIR -k N --oracle NAME --field F [options]"
    parser.epilog = _EPILOG
    _add_input_arguments(parser)
    oracle_flags.add_arguments(parser)
    option_flags.add_arguments(parser)
    _add_time_arguments(parser)
    _add_output_arguments(parser)
    _add_resume_arguments(parser)
    kafka.add_arguments(parser)


def _check_windows(args: argparse.Namespace) -> None:
    size, period = args.window, args.window_period
    if size is None:
        if args.allowed_lateness or period is not None:
            flag = "--allowed-lateness" if period is None else "--window-period"
            raise OptionError(f"{flag} needs --window")
    elif size < 0.001:
        raise OptionError("--window must be at least 1ms")
    elif period is not None and period > size:
        raise OptionError("--window-period is longer than --window, so events would fall between")
    elif period is not None and period < max(0.001, size / _MOST_WINDOWS_OF_AN_EVENT):
        raise OptionError(
            "--window-period must be at least 1ms, and put an event in at most "
            f"{_MOST_WINDOWS_OF_AN_EVENT:,} windows"
        )


def _check(args: argparse.Namespace, from_topic: bool) -> None:
    """Raises `OptionError` for the mistakes that show without a look at the input."""
    if from_topic and len(args.inputs) > 1:
        raise OptionError("a Kafka topic must be the only input")
    _check_windows(args)
    is_dated = from_topic or args.time is not None or args.changes is not None
    for flag in ("window", "snapshot_interval", *TIMED_OPTIONS):
        if getattr(args, flag, None) is not None and not is_dated:
            raise OptionError(f"--{flag.replace('_', '-')} needs --time, to date a file's events")
    if hasattr(args, "time_format") and args.time is None and not hasattr(args, "age_from"):
        raise OptionError("--time-format needs --time, to say which field it is for")
    for flag in ("encoding", "records", "column_names"):
        if from_topic and getattr(args, flag) is not None:
            raise OptionError(f"--{flag.replace('_', '-')} applies to files, not to a Kafka topic")
    of_both = "kafka_config", "kafka_expansion_service"
    for flag in ("kafka_schema", "schema_registry", "kafka_group", *of_both):
        serves_sink = args.kafka_output and flag in of_both
        if getattr(args, flag) and not (from_topic or serves_sink):
            raise OptionError(f"--{flag.replace('_', '-')} applies to a Kafka topic, not to files")
    if args.append and (args.overwrite or not from_topic):
        raise OptionError("--append is for a job that reads a topic, and excludes --overwrite")
    if hasattr(args, "retune") and args.resume is None and not from_topic:
        raise OptionError("--retune is for stored state: give --resume too")
    if args.save_state and from_topic:
        raise OptionError("--save-state is for files; on a topic, use the runner's checkpoints")
    oracle_flags.check(args.terms)


def _is_self_contained(args: argparse.Namespace) -> bool:
    """Says whether the run needs no other runner, no remote file and none of the user's code."""
    texts = [*args.inputs, args.output, args.resume, args.kafka_output]
    texts += oracle_flags.side_files(args.terms)
    names_code = ":" in getattr(args, "routine", "")
    names_code |= not all(term.built_in for term in args.terms)
    return not (args.beam_flags or names_code or any(files.is_url(text or "") for text in texts))


def run(args: argparse.Namespace) -> int:
    from_topic = any(map(kafka.is_topic, args.inputs))
    _check(args, from_topic)
    with running.rare_collections():
        if args.owns_process and _is_self_contained(args):
            startup.import_for_local_run()
        from beam_csm.cli.select.job import Job
        from beam_csm.events.extraction.field_warnings import each_once
        from beam_csm.events.input_warnings import REQUIRED_FIELD

        # A required field that no event has is an error here, so it needs no warning.
        with each_once(REQUIRED_FIELD), startup.notice_of_compiling():
            return Job(args, from_topic).run()
