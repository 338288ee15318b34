"""Files as a PCollection, and a user's own step on their events."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import apache_beam as beam

from beam_csm.errors import OptionError, describe
from beam_csm.events.batch import EventBatch
from beam_csm.events.extraction.fields import field_name
from beam_csm.io import inputs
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
            if (result := fn(event)) is not None:
                events[index] = result
        except MemoryError:
            raise
        except Exception as error:
            reasons[index] = f"{field_name(fn)} raised {describe(error)}"
    return batch.narrowed(events, reasons)


class MapEvents(beam.PTransform):  # type: ignore[type-arg]
    """Applies `fn` to each event from `ReadEvents`, keeping its place in the files.

    `fn` returns the new event, or None to drop it. If it raises, the event is rejected.
    """

    def __init__(self, fn: Callable[[Any], Any]) -> None:
        super().__init__()
        if not callable(fn):
            raise OptionError(f"MapEvents takes a function of one event, not {fn!r}")
        self._fn = fn

    def default_label(self) -> str:
        return f"MapEvents({field_name(self._fn)})"

    def expand(self, batches: Any) -> Any:
        return batches | beam.Map(_map_batch, self._fn).with_output_types(EventBatch)
