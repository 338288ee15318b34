"""`WriteShelves`."""

import copy
import logging
from contextlib import closing
from typing import Any

import apache_beam as beam
from apache_beam.metrics.metric import Metrics

from beam_csm import checks
from beam_csm.errors import OptionError
from beam_csm.io.servers import RETRY_SECONDS
from beam_csm.io.state import ReadState
from beam_csm.io.stores.store import Store
from beam_csm.records import Shelf
from beam_csm.transforms import lineage
from beam_csm.transforms.metrics import NAMESPACE
from beam_csm.transforms.step_ids import unnumbered

_ROWS_PER_BATCH = 20_000
_KEPT_BYTES_PER_ROW = 1000  # Kept fields of this size count as one more row.
_RETRY_SECONDS_AT_LAUNCH = 10  # The fault is then more likely a wrong URL than a restart.
_WRITTEN = Metrics.counter(NAMESPACE, "stored_shelves")
_OUTDATED = Metrics.counter(NAMESPACE, "outdated_shelves")
_LOGGER = logging.getLogger(__name__)


class WriteShelves(beam.PTransform):  # type: ignore[type-arg]
    """Keeps `result.shelves` in SQLite, PostgreSQL or Redis, for `read_shelf` or a query.

    Each shelf is replaced as a whole, and never by an earlier one, so records may repeat and come
    in any order. The store is checked, created or cleared when this transform is applied.

    Args:
        url: `sqlite:///FILE`, `postgresql://USER@HOST/DATABASE` or `redis://HOST:PORT`. With
            `?table=NAME` the shelves get another name than "shelves".
        overwrite: a job that starts without state deletes the shelves that are there. By default
            it refuses such a store, whose later versions would keep its own out.
        append: the job goes on from the state that wrote those shelves. This need not be said if
            it has `io.ReadState`, Flink's `--savepoint_path` or Dataflow's `--update`.
        retry_for: how long to wait for a server that is away, before the job fails.
    """

    def __init__(
        self,
        url: str,
        *,
        overwrite: bool = False,
        append: bool = False,
        retry_for: float | str = RETRY_SECONDS,
    ) -> None:
        super().__init__()
        if not (isinstance(overwrite, bool) and isinstance(append, bool)) or (overwrite and append):
            raise OptionError("overwrite and append are True or False, and exclude each other")
        self._store = Store(url, checks.span("retry_for", retry_for, least=0))
        self._overwrite, self._append = overwrite, append
        self.name = self._store.name

    def display_data(self) -> dict[str, Any]:
        return {"store": self.name}

    def _at_launch(self) -> "closing[Store]":
        store = copy.copy(self._store)
        store.retry_seconds = min(store.retry_seconds, _RETRY_SECONDS_AT_LAUNCH)
        return closing(store)

    def check(self, shelves: Any) -> bool:
        """Says whether the job would clear the store, or raises if it must not use it."""
        with self._at_launch() as store:
            if not store.has_shelves() or self._append or _resumes(shelves):
                return False
        if not self._overwrite:
            raise OptionError(
                f"{self.name} already holds shelves, and this job starts without their state; "
                "resume that state, choose another store, or give overwrite (--overwrite)"
            )
        return True

    def expand(self, shelves: Any) -> Any:
        kind = getattr(shelves, "element_type", tuple)
        if kind is not Shelf and isinstance(kind, type) and issubclass(kind, tuple):
            raise OptionError("WriteShelves takes the `shelves` of SelectConsistently's result")
        clears = self.check(shelves)
        with self._at_launch() as store:
            store.prepare(clears)
        with unnumbered(shelves.pipeline):
            return shelves | "Write" >> beam.ParDo(_WriteFn(self._store, shelves.is_bounded))


def _resumes(shelves: Any) -> bool:
    options = shelves.pipeline.options.get_all_options(retain_unknown_options=True)
    is_restored = any(options.get(name) for name in ("savepoint_path", "savepointPath", "update"))
    return is_restored or lineage.passes_through(shelves, ReadState)


class _WriteFn(beam.DoFn):
    """Writes before its bundle ends, so that no checkpoint is ahead of the store."""

    def __init__(self, store: Store, is_bounded: bool) -> None:
        # A stream repeats old shelves after each failure, but a bounded job has only final ones.
        self._store, self._warns = store, is_bounded

    def start_bundle(self) -> None:
        self._latest: dict[tuple[str, str], Shelf] = {}
        self._rows = 0

    def process(self, shelf: Shelf) -> None:
        place = shelf.key or "", shelf.window or ""
        if shelf.seq >= self._latest.get(place, shelf).seq:
            self._latest[place] = shelf
        kept_bytes = sum([len(member.kept_json) for member in shelf.members])
        self._rows += 1 + len(shelf.members) + kept_bytes // _KEPT_BYTES_PER_ROW
        if self._rows >= _ROWS_PER_BATCH:
            self.finish_bundle()

    def finish_bundle(self) -> None:
        if shelves := list(self._latest.values()):
            written = self._store.write(shelves)
            _WRITTEN.inc(written)
            _OUTDATED.inc(len(shelves) - written)
            if self._warns and written < len(shelves):
                self._warns = False
                _LOGGER.warning(
                    f"{self._store.name} has later versions of some shelves than this job, and "
                    "keeps them: another run has gone further from the same state"
                )
        self.start_bundle()

    def teardown(self) -> None:
        self._store.close()
