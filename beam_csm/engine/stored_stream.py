"""Saves a stream, and loads it again under the same options or under others."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

from beam_csm.algorithms.changes import REFILL, Changes
from beam_csm.engine.deltas import DeltaColumns
from beam_csm.engine.eviction.evicted import read_evicted, write_evicted
from beam_csm.engine.following import REFERENCE, Reference
from beam_csm.engine.options import Options
from beam_csm.engine.storage import formats, retuning, validation
from beam_csm.engine.storage.fingerprint import (
    difference,
    difference_in_rules,
    fingerprint,
    migrated,
)
from beam_csm.engine.storage.formats import Saved
from beam_csm.engine.stream_state import StreamState
from beam_csm.errors import StateError
from beam_csm.events.extraction.times import NO_TIME
from beam_csm.events.rules import FOREVER
from beam_csm.objectives.base import Objective
from beam_csm.search.greedy import ranked


class StoredStream(StreamState):
    is_retuned = False
    """It was stored under other options, and has yet to `conform` to these."""

    @property
    def _fingerprint(self) -> dict[str, str]:
        return fingerprint(self.options, self._decision, self._unweighted)

    def save(self) -> Saved:
        """The small live state, and the events retained since the last `save` or `load`."""
        history, replace = self._history()
        head = formats.Head(
            self._fingerprint,
            [self.key, self.window],
            [self.seq, self.version, self._spare, len(self._pool), self._evicted.count],
            self._value,
            self._algorithm.export(lambda rows: list(map(int, rows))),
            self._rules.fingerprint() if self._rules.has_rule_columns else {},
            self._export() if self._rules.has_rule_columns else {},
            None if self._reference is None else self._reference.export(),
        )
        self._saved_rows = len(self._pool)
        return Saved(head.to_bytes(), history, replace)

    def _export(self) -> dict[str, Any]:
        """What the head holds beside the algorithm's state, where there are rules."""
        return {"now": self._now, "epoch": self._decay.epoch}

    def _history(self) -> tuple[list[bytes], bool]:
        """The chunks that the stored history lacks, and whether they replace all that it has."""
        history = formats.write_retained(self._pool, self._saved_rows or 0)
        replace = self._saved_rows is None
        if replace:
            history += write_evicted(self._evicted)
            history += [] if self._reference is None else [self._reference.to_chunk()]
        return history, replace

    def _import(self, stored: Mapping[str, Any], chunks: list[bytes], rows: int) -> list[bytes]:
        """Undoes `_export`, and returns the chunks of history that it has no use for."""
        if self._rules.has_rule_columns:
            self._now, epoch = int(stored["now"]), stored["epoch"]
            self._decay = self._decay._replace(epoch=None if epoch is None else int(epoch))
            validation.check_clock(self._decay, self._now, rows)
        return chunks

    def _forget_what_is_stored(self) -> None:
        """Makes the next save write everything anew."""
        self._saved_rows = None

    def save_whole(self) -> Saved:
        self._forget_what_is_stored()
        return self.save()

    @classmethod
    def load(
        cls,
        options: Options,
        objective: Objective,
        head: bytes,
        history: Iterable[bytes],
        has_first_sample: bool = False,
    ) -> Self:
        """Goes on from `save`.

        Args:
            has_first_sample: the objective has a sample that the stream lacked when it was stored,
                since it had had only deletes.
        """
        chunks = list(history)  # A runner's failure to read them is not damage.
        with formats.HEAD.opened(head) as content:
            validation.check_numbers(content)
            stored = formats.Head.from_content(content)
            stream = cls(options, objective, *stored.labels)
            if has_first_sample and not stored.counters[3]:
                stored.terms["oracle"] = stream._fingerprint["oracle"]
            if changed := stream.difference_from(stored):
                if not options.retune:
                    raise StateError(
                        f"{changed}: use the same options, give retune (--retune) to go on "
                        "under the new ones, or start without the state"
                    )
                stored, chunks = retuning.retuned(stored, chunks, options, stream._fingerprint)
            stream.seq, stream.version, stream._spare, rows, evicted = stored.counters
            chunks = stream._import(stored.progress, chunks, rows)
            if stored.reference is not None:
                contents, chunks = REFERENCE.separate(chunks)
                stream._reference = Reference.restored(stored.reference, contents)
                stream._resample(stream._reference)
            stream._value, stream._evicted = stored.value, read_evicted(chunks, evicted)
            pool = stream._empty_pool()
            if len((retained := formats.retained_events(chunks, rows))[1]):
                pool.extend(*retained)
            stream._adopt(
                validation.checked_pool(pool, bool(options.rules.living)), stored.algorithm
            )
            if changed:
                stream._start_retuned()
            else:
                stream._saved_rows = rows
                stream._validate()
        return stream

    def difference_from(self, stored: formats.Head) -> str | None:
        """Words the first option in which this stream differs from a stored one."""
        terms = migrated(stored.terms, self.options, self._unweighted)
        in_rules = difference_in_rules(stored.rules, self._rules.fingerprint())
        return in_rules or difference(terms, self._fingerprint)

    def _start_retuned(self) -> None:
        self.is_retuned = True
        self._forget_what_is_stored()
        self._reference = self._reference and self._reference.older_by(1)
        self._review_reference(self._living())
        self._renew_algorithm(len(self._pool))
        self._value = self._algorithm.solution.value

    def conform(self) -> DeltaColumns:
        """Must follow `load` if `is_retuned`. One step removes what the new options forbid."""
        deltas, before = self._no_deltas(), set(self._algorithm.solution.members)
        if self.is_retuned:
            self.is_retuned, time = False, self._remove_forbidden_members()
            if removed := sorted(before.difference((after := self._algorithm.solution).members)):
                step = 0, REFILL, time, list[int](), removed, after.value
                self._report(Changes.of([step]), (), (), (), deltas, False)
            self._validate()
        return deltas

    def _remove_forbidden_members(self) -> int:
        """Returns the time of that step."""
        if len(members := self._algorithm.solution.members) > self.options.k:
            best = ranked(self._pool.objective, members)[: self.options.k]
            self._algorithm = self._leader
            self._catch_up_from([row for row, _ in best])
        return self._now if self._now > -FOREVER else NO_TIME

    def _validate(self) -> None:
        validation.check_solution(self._algorithm.solution, self.options.k, self._value)
        self._evicted = self._evicted.checked(self._pool.objective, self.options.k)
