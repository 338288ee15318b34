"""Builds and runs the pipeline of one `select`."""

import argparse
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import FixedWindows, SlidingWindows, WindowFn

from beam_csm.cli import running, terminal
from beam_csm.cli.flags import beam_flags, option_flags, oracle_flags
from beam_csm.cli.select import destination, kafka, peek, progress, resuming
from beam_csm.cli.select.first_look import FirstLook
from beam_csm.cli.select.summary import Summary
from beam_csm.cli.select.tally import TallyFile
from beam_csm.engine.options import Options
from beam_csm.errors import OptionError
from beam_csm.events import changes
from beam_csm.events.batch import EventBatch
from beam_csm.io import files, outputs
from beam_csm.io.errors import ReadError
from beam_csm.io.read import ReadChanges, ReadEvents
from beam_csm.io.stores.write import WriteShelves
from beam_csm.io.write import WriteSelection, is_streaming
from beam_csm.options import RuleOptions, declared
from beam_csm.transforms import SelectConsistently
from beam_csm.transforms.bounded import batches


def _record_derived(derived: dict[str, float], directory: str, settings: dict[str, Any]) -> None:
    outputs.write_run(directory, settings | {"derived": derived})


def _window(args: argparse.Namespace) -> WindowFn | None:
    if args.window_period is not None:
        return SlidingWindows(args.window, args.window_period)
    return None if args.window is None else FixedWindows(args.window)


class Job:
    """Checks the flags and the first events when it is made. Nothing is written before `run`."""

    def __init__(self, args: argparse.Namespace, from_topic: bool) -> None:
        self._args, self._from_topic = args, from_topic
        self._changes = None
        if args.changes is not None:
            self._changes, args.time = ReadChanges(args.changes, time=args.time), None
        self._engine_options()  # This checks them before a file opens.
        self._tally_file: TallyFile | None = None
        self._sink = kafka.sink(args)
        self._store = None
        if args.store is not None:
            self._store = WriteShelves(args.store, overwrite=args.overwrite, append=args.append)
        self._beam_options = beam_flags.pipeline_options(args.beam_flags, streaming=from_topic)
        files.use_options(self._beam_options)
        self._shows_progress = terminal.can_redraw() and not args.verbose

        self._source = kafka.source(args) if from_topic else self._file_source()
        self._handover = resuming.Handover(args)
        self._sources = [] if from_topic else self._handover.named(self._source.sources)
        if not from_topic:
            self._source.sources = self._sources
        self._replaced = self._files_to_replace()
        self._first_batches = list(self._rows(peek.first_batches(self._sources)))
        events = peek.first_events(self._first_batches)
        peek.fit_fields(args, events)
        self._handover.fit_id()
        self._options = option_flags.options(args)
        engine_options = self._engine_options()
        self._rules = engine_options.rules
        self._map_fields = peek.map_fields(args.terms, events)
        self._oracle = oracle_flags.build(args.terms)
        self._decision = engine_options.decide(self._oracle.is_coverage)
        self._handover.check(_window(args), engine_options, self._oracle)

    def _engine_options(self) -> Options:
        given = option_flags.options(self._args)
        return Options(self._args.k, **(changes.implied_options(given) if self._changes else given))

    def _rows(self, batches: Iterable[EventBatch]) -> Iterable[EventBatch]:
        return map(self._changes.changes_in, batches) if self._changes else batches

    def _file_source(self) -> Any:
        args = self._args
        return ReadEvents(
            *args.inputs,
            format=args.format,
            encoding=args.encoding,
            records=args.records,
            column_names=args.column_names,
        )

    def _settings(self) -> dict[str, Any]:
        """Returns the content of run.json."""
        args = self._args
        oracles = [term.name for term in args.terms]
        settings = {
            "k": args.k,
            "oracle": oracles if len(oracles) > 1 else oracles[0],
            "fields": [field for term in args.terms for field in term.fields],
            "map_fields": self._map_fields,
            "max_changes": self._decision.max_changes,
            "algorithm": self._decision.algorithm,
            "inputs": args.inputs,
        }
        if rules := {name: v for name, v in self._options.items() if name in declared(RuleOptions)}:
            settings["rules"] = rules
        if args.changes is not None:
            settings["changes"] = args.changes
            settings["rules"] = rules | {"upsert": True}
        if self._store is not None:
            settings["store"] = self._store.name
        if shards := self._options.get("shards"):
            settings["shards"] = shards
        if args.resume is not None:
            settings["resumed"] = args.resume
        if not self._oracle.needs_sample:
            settings["derived"] = self._oracle.derived(None)
        return settings

    def _selection(self, resume: Any) -> SelectConsistently:
        args = self._args
        return SelectConsistently(
            args.k,
            self._oracle,
            id=args.id,
            key=args.key,
            time=args.time,
            keep=list(dict.fromkeys([*args.keep, *self._map_fields])),
            window=_window(args),
            allowed_lateness=args.allowed_lateness,
            order=args.order,
            snapshot_interval=args.snapshot_interval,
            snapshot_every=args.snapshot_every,
            save_state=args.save_state,
            resume=resume,
            **self._options,
        )

    def _pipeline(self) -> tuple[Any, Any]:
        """Returns the pipeline, which does not yet write to the store, and its selection."""
        args = self._args
        try:
            pipeline = beam.Pipeline(options=self._beam_options)
        except ValueError as error:
            raise OptionError(" ".join(str(error).split())) from None
        events = pipeline | "Read" >> self._source
        if self._changes is not None:
            events |= "Changes" >> self._changes
        if self._shows_progress:
            events |= beam.Map(progress.count_batch).with_output_types(events.element_type)
        # Flink finds stored state by this label, so it must never change.
        result = events | "Select" >> self._selection(self._handover.read(pipeline))
        if self._shows_progress:
            batches.if_available(result.deltas) | beam.Map(progress.count_delta)
        if self._sink is not None:
            result.deltas | "Publish" >> self._sink
        result | "Write" >> WriteSelection(
            args.output,
            format=args.output_format,
            shards=args.output_shards,
            members_format=args.members_format,
        )
        if not is_streaming(pipeline, result.deltas):
            self._tally_file = TallyFile(args.output)
            self._tally_file.write_from(result)
        self._handover.write(result, self._sources)
        if self._oracle.needs_sample:
            directory = files.absolute(args.output)
            result.derived | beam.Map(_record_derived, directory, self._settings())
        return pipeline, result

    def _files_to_replace(self) -> list[str]:
        """Checks the output folder, and returns the files that `--overwrite` is to delete."""
        args = self._args
        read = [*(source.path for source in self._sources), *oracle_flags.side_files(args.terms)]
        patterns = [] if self._from_topic else args.inputs
        earlier = destination.check(args.output, args.output_format, patterns, read)
        # A run that failed early leaves only its settings, which need no protection.
        has_records = any(files.name_of(path) != outputs.RUN_FILE for path in earlier)
        if has_records and not (args.overwrite or args.append):
            raise OptionError(
                f"{args.output} already holds the output of a run; choose another --output, or "
                f"give --overwrite{' or --append' if self._from_topic else ''}"
            )
        self._handover.check_output(self._from_topic)
        return earlier if args.overwrite else []

    def _prepare_output(self, result: Any) -> None:
        replaces = bool(self._store and self._store.check(result.shelves)) or bool(self._replaced)
        # A resumed run may have an empty input, since time passes on a day without events too.
        if self._sources and not (self._handover.resumes and peek.is_empty(self._sources)):
            self._check_usable(replaces)
        if replaces:
            peek.open_the_rest(self._sources)
        if self._store is not None:
            result.shelves | "Store" >> self._store  # This may clear it, so it follows all checks.
        if self._replaced:
            files.delete([p for p in self._replaced if files.name_of(p) != outputs.STATE_FILE])
        outputs.write_run(self._args.output, self._settings())

    def _check_usable(self, replaces: bool) -> None:
        """Fails early if every record would be rejected, above all before output is replaced."""
        args, first, fatal = self._args, self._first_batches, None
        look = FirstLook(args, self._rules, self._oracle)
        reason = look.why_unusable(first, reads_all=True)
        if not oracle_flags.prepares_events(self._oracle):
            fatal = look.why_lacking(self._rows(peek.all_batches(self._sources)))
        if reason and not fatal:
            if replaces:
                fatal = look.why_unusable(self._rows(peek.all_batches(self._sources)))
            elif self._shows_progress and first:
                terminal.warn(f"the first records will all be rejected: {reason}")
        if fatal:
            outcome = f"{args.output} is left as it was" if replaces else "nothing was written"
            raise terminal.RunError(f"no record can be used, so {outcome}: {fatal}")
        look.conclude()

    def _run_and_summarize(self, pipeline: Any) -> Summary:
        args, tally_file = self._args, self._tally_file
        try:
            with progress.shown(self._shows_progress):
                running.run(pipeline, args.verbose)
            if tally_file is None:
                return Summary.of(args.output)
            return Summary(args.output, tally_file.read())
        finally:
            if tally_file is not None:
                with suppress(OSError, ReadError):  # A failure here must not hide the run's own.
                    tally_file.delete()

    def run(self) -> int:
        args, (pipeline, result) = self._args, self._pipeline()
        self._prepare_output(result)
        summary = self._run_and_summarize(pipeline)
        took_none = not summary.last or (self._handover.resumes and not summary.events)
        if summary.reasons and took_none:
            raise terminal.RunError(
                f"every record was rejected, and is listed in {args.output}: "
                + "; ".join(summary.top_reasons())
            )
        self._handover.commit(self._replaced)
        if not summary.last:
            terminal.warn("the input has no records")
        summary.print()
        return 0
