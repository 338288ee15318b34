"""Events from messages of any source, such as Pub/Sub."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import Timestamp

from beam_csm.errors import OptionError
from beam_csm.events.batch import EventBatch
from beam_csm.io import kafka_messages
from beam_csm.io.formats.base import BATCH_BYTES, BATCH_EVENTS, Unreadable
from beam_csm.io.kafka_messages import Schema
from beam_csm.records import Rejected


class ParseMessages(beam.PTransform):  # type: ignore[type-arg]
    """Parses bytes, one event a message, into batches for `SelectConsistently`.

    A message that cannot be read goes to the selection's `rejected`. With a plain `json.loads`,
    Beam's own coders would fail on some valid JSON, such as half of a surrogate pair.

    Args:
        format, schema: as for `ReadKafkaEvents`.
    """

    def __init__(self, format: str = "json", schema: Schema | None = None) -> None:
        super().__init__()
        self._parse_fn = _ParseFn(format, schema)

    def expand(self, messages: Any) -> Any:
        if not isinstance(messages.windowing.windowfn, GlobalWindows):
            raise OptionError("a batch spans many windows: pass window= to SelectConsistently")
        return messages | beam.ParDo(self._parse_fn).with_output_types(EventBatch)


class _ParseFn(beam.DoFn):
    def __init__(self, format: str, schema: Schema | None) -> None:
        self._parse = kafka_messages.Parser(format, schema)

    def start_bundle(self) -> None:
        self._held: list[tuple[Any, int, bytes]] = []
        self._bytes = 0

    def process(self, message: bytes, timestamp: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:
        self._held.append((self._parse(message), timestamp.micros, message))
        self._bytes += len(message)
        if len(self._held) >= BATCH_EVENTS or self._bytes >= BATCH_BYTES:
            yield from self.finish_bundle()

    def finish_bundle(self) -> Iterator[Any]:
        held = self._held
        self.start_bundle()
        if not held:
            return
        good = [each for each in held if not isinstance(each[0], Unreadable)]
        events = [event for event, _, _ in good]
        batch = EventBatch(
            events,
            timestamps=[micros for _, micros, _ in good],
            rejected=[
                Rejected(bad.text, bad.reason) for bad, *_ in held if type(bad) is Unreadable
            ],
            origins=self._parse.origins(events, ((None, value) for _, _, value in good)),
        )
        # With the earliest timestamp, the batch holds the watermark for all its events.
        yield GlobalWindows.windowed_value(batch, Timestamp(micros=min(each[1] for each in held)))
