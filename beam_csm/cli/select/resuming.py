"""`--resume` and `--save-state`: what one run of the command hands to the next."""

import argparse
import dataclasses
import json
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import GlobalWindows, WindowFn

from beam_csm.cli import terminal
from beam_csm.engine.options import Options
from beam_csm.errors import OptionError, StateError
from beam_csm.events.arrivals import Labels
from beam_csm.events.extraction.identifiers import as_field
from beam_csm.io import files, state
from beam_csm.io.formats import detect, text
from beam_csm.io.formats.base import Source
from beam_csm.io.outputs import STATE_FILE
from beam_csm.oracles import Oracle
from beam_csm.transforms.keys.dispatcher import KeyDispatcher
from beam_csm.transforms.settings import Settings
from beam_csm.transforms.state import census
from beam_csm.transforms.state.layout import check_layout, layout_of
from beam_csm.transforms.state.saving import Manifest, SavedSelection
from beam_csm.transforms.step_ids import unnumbered

_FILES_MARKED = 20


@dataclasses.dataclass
class Notes:
    """What the runs so far have read. It is stored in the state's file, and so changes with it.

    Attributes:
        runs: how many runs have led to this state.
        prefixes: the prefixes that have been used to make ids of positions. It is None if a
            pipeline saved the state, since they are then unknown.
        marks: the size and a checksum of each of the first files that the last run read.
    """

    version: int = 1
    runs: int = 0
    prefixes: list[str] | None = None
    marks: list[str] = dataclasses.field(default_factory=list)

    @classmethod
    def of(cls, stored: Any) -> "Notes":
        if stored is None:
            return cls(runs=1)
        known = {field.name for field in dataclasses.fields(cls)}
        if not (isinstance(stored, dict) and stored.keys() == known and stored["version"] == 1):
            raise StateError("the state is damaged, or comes from a newer beam-csm")
        return cls(**stored)

    def named(self, sources: list[Source]) -> list[Source]:
        """Gives each file an id prefix: its name, made unique if an earlier run has used that."""
        used, renamed = set(self.prefixes or ()), []
        for source in sources:
            stem = detect.stem_and_extension(source.path)[0].encode(errors="backslashreplace")
            prefix = source.id_prefix or f"{stem.decode()}:"
            if self.runs and (self.prefixes is None or prefix in used):
                prefix = f"{prefix[:-1]}~{self.runs + 1}:"
            renamed.append(dataclasses.replace(source, id_prefix=prefix))
        return renamed

    def after(self, sources: list[Source], has_ids: bool) -> "Notes":
        """Returns the notes that follow this run. Warns of a file that seems to be read again."""
        marks = {mark: s.name for s in sources[:_FILES_MARKED] if (mark := _mark(s))}
        if again := [name for mark, name in marks.items() if mark in self.marks]:
            terminal.warn(f"the resumed run has read {again[0]} already, by its size and its start")
        runs, prefixes = self.runs + 1, self.prefixes if self.runs else []
        if prefixes is not None and not has_ids:
            fresh = (s.id_prefix for s in sources if not s.id_prefix.endswith(f"~{runs}:"))
            prefixes = [*prefixes, *fresh]
        return Notes(runs=runs, prefixes=prefixes, marks=list(marks))


def _mark(source: Source) -> str | None:
    """Returns what identifies a file's content, or None if it is empty, as many files are."""
    head = text.read_head(source)
    return f"{files.size_of(source.path)}:{zlib.crc32(head):08x}" if head.strip() else None


class Handover:
    """Reads and checks the state to resume, and saves the new one. It may have neither to do."""

    def __init__(self, args: argparse.Namespace) -> None:
        """Reads the state whole, so that any damage shows before an output is touched."""
        self._args, self._names_id = args, args.id is not None
        self.resumes = args.resume is not None
        self._notes = Notes()
        if self.resumes:
            path = state.existing_state(args.resume)
            with self._refusing():
                self._manifest, self._example = _look_through(path)
                self._notes = Notes.of(state.read_notes(path))

    @contextmanager
    def _refusing(self) -> Iterator[None]:
        """Reports a state that does not fit as a mistake in the flags."""
        try:
            yield
        except StateError as error:
            raise OptionError(f"--resume {self._args.resume}: {error}") from None

    def named(self, sources: list[Source]) -> list[Source]:
        return self._notes.named(sources) if self.resumes or self._args.save_state else sources

    def fit_id(self) -> None:
        """Without --id, what the first run saw in its events holds for all later ones."""
        if self.resumes and not self._names_id:
            stored = json.loads(self._manifest.layout["id"])
            if (stored or "id").casefold() == "id":
                self._args.id = stored

    def check(self, window: WindowFn | None, options: Options, oracle: Oracle) -> None:
        """Refuses options other than those of the state, as the pipeline would."""
        if not self.resumes:
            return
        args, windowing = self._args, Windowing(window or GlobalWindows())
        settings = Settings(as_field("key", args.key), shards=options.shards, resumes=True)
        layout = layout_of(settings, Labels(args.id, args.time, None), windowing)
        with self._refusing():
            check_layout(self._manifest.layout, layout)
            if saved := self._example:
                opened = saved.opened()
                objective = KeyDispatcher(settings, options, oracle).objective(opened.progress)
                opened.load(b"check", options, lambda: objective, saved.address)

    def check_output(self, from_topic: bool) -> None:
        args = self._args
        in_place = self.resumes and state.state_path(args.resume) == state.state_path(args.output)
        if in_place and not (args.save_state or from_topic):
            raise OptionError(
                "--resume is also the --output, whose state would then be behind its deltas; add "
                "--save-state, or choose another --output"
            )

    def read(self, pipeline: Any) -> Any:
        with unnumbered(pipeline):
            return (
                pipeline | "Resume" >> state.ReadState(self._args.resume) if self.resumes else None
            )

    def write(self, selection: Any, sources: list[Source]) -> None:
        if self.resumes or self._args.save_state:
            notes = self._notes.after(sources, has_ids=self._args.id is not None)
            self._draft = state.WriteDraft(self._args.output, dataclasses.asdict(notes))
        if self._args.save_state:
            selection.state | "Save" >> self._draft

    def commit(self, replaced: list[str]) -> None:
        """Only a run that has succeeded replaces the folder's state, or deletes it as outdated."""
        if self._args.save_state:
            self._draft.commit()
        elif outdated := [path for path in replaced if files.name_of(path) == STATE_FILE]:
            files.delete(outdated)
            state.delete_unused_shards(outdated[0])


def _look_through(path: str) -> tuple[Manifest, SavedSelection | None]:
    """Returns the manifest, and any one selection, since all have the same options."""
    counts, example = [], None
    for data in state.read_state(path):
        counts.append(census.count(data))
        if SavedSelection.holds(data):
            example = SavedSelection.from_bytes(data)  # Decoding verifies its checksum.
    return census.whole_manifest(counts), example
