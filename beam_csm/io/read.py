"""Files as a PCollection, and the steps that can come between a reader and a selection."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import apache_beam as beam

from beam_csm import checks
from beam_csm.errors import OptionError, describe
from beam_csm.events.batch import ChangeBatch, EventBatch
from beam_csm.events.extraction.fields import field_name
from beam_csm.io import inputs
from beam_csm.io.debezium import DebeziumReader
from beam_csm.io.files import PathLike


class ReadEvents(beam.PTransform):  # type: ignore[type-arg]
    """Reads files of events, in any of the formats below, for `SelectConsistently`.

    Each element is a batch of events that knows its place in the files, so the selection follows
    file order on any runner. Records that cannot be read travel with it, to `rejected`.

    Args:
        patterns: files, folders or globs, local or on one of Beam's filesystems. They are matched
            at once, and one that matches nothing raises `ReadError`.
        format: "jsonl", "json", "csv", "tsv", "avro", "parquet", "arrow" or "npy", if a file's
            name and content do not tell.
        encoding: of text files that have no byte-order mark. The default is UTF-8.
        records: the field or path, in each JSON object, that holds a list of the events.
        column_names: for CSV or TSV files that have no header.
        id_prefix: goes before the positions that serve as ids. A job that resumes another needs
            one of its own, such as its date, unless all events have ids.
    """

    def __init__(
        self,
        *patterns: PathLike,
        format: str | None = None,
        encoding: str | None = None,
        records: str | None = None,
        column_names: str | Sequence[str] | None = None,
        id_prefix: str = "",
    ) -> None:
        super().__init__()
        found = inputs.list_sources(patterns, format, encoding, records, column_names)
        self.sources = [replace(each, id_prefix=f"{id_prefix}{each.id_prefix}") for each in found]
        self._patterns = ", ".join(map(str, patterns))

    def display_data(self) -> dict[str, Any]:
        patterns = self._patterns.encode(errors="backslashreplace").decode()
        return {"patterns": patterns, "files": len(self.sources)}

    def expand(self, begin: Any) -> Any:
        return (
            begin
            | "Files" >> beam.Create(self.sources)
            | "Split" >> beam.FlatMap(inputs.split_source)
            | "Spread" >> beam.Reshuffle()
            | "Read" >> beam.FlatMap(inputs.read_split).with_output_types(EventBatch)
        )


def _map_batch(batch: EventBatch, fn: Callable[[Any], Any]) -> EventBatch:
    events, reasons = {}, {}
    for index, event in enumerate(batch.events):
        try:
            if isinstance(batch, ChangeBatch) and batch.changes[index].removes:
                events[index] = event
            elif (result := fn(event)) is not None:
                events[index] = result
        except MemoryError:
            raise
        except Exception as error:
            reasons[index] = f"{field_name(fn)} raised {describe(error)}"
    return batch.narrowed(events, reasons)


class MapEvents(beam.PTransform):  # type: ignore[type-arg]
    """Applies `fn` to each event from `ReadEvents`, keeping its place in the files.

    `fn` returns the new event, or None to drop it. If it raises, the event is rejected.
    After `ReadChanges` it is given the rows that were inserted or updated, and no deletes.
    """

    def __init__(self, fn: Callable[[Any], Any]) -> None:
        super().__init__()
        if not callable(fn):
            raise OptionError(f"MapEvents takes a function of one event, not {fn!r}")
        self._fn = fn

    def default_label(self) -> str:
        return f"MapEvents({field_name(self._fn)})"

    def expand(self, batches: Any) -> Any:
        kind = ChangeBatch if batches.element_type is ChangeBatch else EventBatch
        return batches | beam.Map(_map_batch, self._fn).with_output_types(kind)


class ReadChanges(beam.PTransform):  # type: ignore[type-arg]
    """Turns the change envelopes that a reader gives into the rows of their table.

    A `SelectConsistently` that follows keeps its shelves in step with that table. It needs no
    `upsert`, `delete_when` or `time`. A row's id is its message's key, or else its field `id`.

    Args:
        format: "debezium".
        time: the field of the envelope that dates a change. By default it is the time at which the
            database made the change.
    """

    def __init__(self, format: str, *, time: str | None = None) -> None:
        super().__init__()
        checks.one_of("changes", format, ("debezium",))
        self.changes_in = DebeziumReader(time).changes_in

    def expand(self, batches: Any) -> Any:
        if batches.element_type is not EventBatch:
            raise OptionError("ReadChanges follows ReadEvents, ReadKafkaEvents or ParseMessages")
        return batches | beam.Map(self.changes_in).with_output_types(ChangeBatch)
