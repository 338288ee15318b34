"""Events from a Kafka topic, and deltas to one.

Both wrap Beam's Kafka connector, which is written in Java. They need a runner that can run Java
beside Python, such as Flink or Dataflow.
"""

import logging
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import apache_beam as beam
from apache_beam.io.kafka import ReadFromKafka, WriteToKafka
from apache_beam.metrics.metric import Metrics
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import Timestamp

from beam_csm import checks
from beam_csm.errors import OptionError
from beam_csm.events.batch import EventBatch
from beam_csm.io import encoding, kafka_messages, kafka_readers
from beam_csm.io.formats.base import BATCH_BYTES, BATCH_EVENTS, Unreadable
from beam_csm.io.kafka_messages import TIMESTAMP_TYPES, Schema
from beam_csm.io.kafka_stalls import WatchForStalls
from beam_csm.records import Delta, Rejected
from beam_csm.transforms.metrics import NAMESPACE
from beam_csm.transforms.step_ids import unnumbered
from beam_csm.transforms.streaming import stalls

__all__ = ["ReadKafkaEvents", "WriteKafkaDeltas"]

_TOPIC = re.compile(r"[A-Za-z0-9._-]{1,249}")
_SERVER = re.compile(r"[^\s,@]+:\d{1,5}")
_CALENDAR_MILLIS = range(-62_135_596_800_000, 253_402_300_800_000)  # The years 1 to 9999.
_MESSAGE_BYTES = 2**20  # The default of the producer's max.request.size, and about the broker's.
_FRAMING_BYTES = 200
_JAVA_MAX_INT = 2**31 - 1
_CUT_DELTAS = Metrics.counter(NAMESPACE, "cut_deltas")
_UNSENT_DELTAS = Metrics.counter(NAMESPACE, "unsent_deltas")
_LOGGER = logging.getLogger(__name__)


class _KafkaTransform(beam.PTransform):  # type: ignore[type-arg]
    def __init__(
        self,
        servers: str,
        topic: str,
        format: str,
        config: Mapping[str, object],
        expansion_service: Any,
    ) -> None:
        super().__init__()
        if not all(_SERVER.fullmatch(server.strip()) for server in str(servers).split(",")):
            raise OptionError("Kafka's servers must be HOST:PORT, with commas between several")
        if not _TOPIC.fullmatch(str(topic)):
            raise OptionError(
                f"{topic!r} is not a topic's name, which has up to 249 of a-z, A-Z, 0-9 and ._-"
            )
        kafka_messages.check_format(format)
        self._topic, self._format, self._expansion_service = topic, format, expansion_service
        self._config = {name: str(value) for name, value in config.items()}
        self._config["bootstrap.servers"] = servers

    def display_data(self) -> dict[str, Any]:
        # The rest of the configuration may hold passwords.
        servers = self._config["bootstrap.servers"]
        return {"servers": servers, "topic": self._topic, "format": self._format}


class ReadKafkaEvents(_KafkaTransform):
    """Reads a topic without end, one event a message, in batches for `SelectConsistently`.

    A message's timestamp is its event's time. Equal times are ordered by partition and offset, and
    `PARTITION:OFFSET` serves as the id of an event that has none.
    A message that cannot be read goes to the selection's `rejected`, with `TOPIC/PARTITION` as its
    file and its offset as its line.

    Args:
        servers: `HOST:PORT`, or several with commas between.
        topic: read from its earliest message, or from where `group` left off.
        format: "json", with or without a schema registry's framing, or "avro" for one datum a
            message. The default is "json", unless there is a `schema_registry`.
        schema: the Avro schema that the messages were written with. For messages framed for a
            schema registry, a mapping from each schema's id to the schema. These may refer to one
            another by name.
        schema_registry: the URL of a registry, in which to look up Avro schemas by their ids.
        timestamp_type: the topic's `message.timestamp.type`, "CreateTime" or "LogAppendTime". Or
            "ProcessingTime" to date each message as it is read: then no quiet partition can hold
            events back, but a job that is restored dates them anew.
        on_tombstone: from the key of a message that has no value, in bytes or None, to an event
            such as a delete; or to None, to skip it. By default such a message is rejected, unless
            `ReadChanges` follows.
        group: a consumer group, whose offsets are committed at each checkpoint.
        config: further settings of the Java consumer, such as those for TLS and SASL.
        expansion_service: as for Beam's `ReadFromKafka`. By default Beam downloads and starts one.
    """

    def __init__(
        self,
        servers: str,
        topic: str,
        *,
        format: str | None = None,
        schema: Schema | None = None,
        schema_registry: str | None = None,
        timestamp_type: str = "CreateTime",
        on_tombstone: Callable[[bytes | None], Any] | None = None,
        group: str | None = None,
        config: Mapping[str, object] | None = None,
        expansion_service: Any = None,
    ) -> None:
        settings = {
            "auto.offset.reset": "earliest",
            "enable.auto.commit": "false",
            # An aborted transaction's events could never be taken out of a selection again.
            "isolation.level": "read_committed",
            **(config or {}),
            **({"group.id": group} if group else {}),
        }
        if format is None:
            format = "json" if schema_registry is None else "avro"
        super().__init__(servers, topic, format, settings, expansion_service)
        checks.one_of("timestamp_type", timestamp_type, TIMESTAMP_TYPES)
        if on_tombstone is not None and not callable(on_tombstone):
            raise OptionError(f"on_tombstone must be a function of a key, not {on_tombstone!r}")
        self._timestamp_type = timestamp_type
        self._dates_on_reading = timestamp_type == "ProcessingTime"
        kind = DateAndParseFn if self._dates_on_reading else ParseMessagesFn
        self._parse_fn = kind(format, schema, on_tombstone, schema_registry)

    def expand(self, begin: Any) -> Any:
        read = ReadFromKafka(
            self._config,
            [self._topic],
            with_metadata=True,
            timestamp_policy=self._timestamp_type,
            commit_offset_in_finalize="group.id" in self._config,
            expansion_service=self._expansion_service,
        )
        parse = beam.ParDo(self._parse_fn).with_output_types(EventBatch)
        batches = begin | "Read" >> read | "Parse" >> parse
        kafka_readers.check(read, batches.pipeline)
        # This holds for every timestamp_type, so that a restored job can change its type.
        stalls.SOURCES.add(batches)
        if not self._dates_on_reading:
            with unnumbered(batches.pipeline):
                batches | WatchForStalls(self._topic)
        return batches


class ParseMessagesFn(beam.DoFn):
    """Takes the connector's rows, and emits an `EventBatch` for each partition in a bundle."""

    def __init__(
        self,
        format: str,
        schema: Schema | None,
        on_tombstone: Any = None,
        registry: str | None = None,
    ) -> None:
        self._parse = kafka_messages.Parser(format, schema, registry)
        self._on_tombstone = on_tombstone

    def start_bundle(self) -> None:
        self._held: dict[tuple[str, int], list[Any]] = defaultdict(list)
        self._count = self._bytes = 0

    def process(self, message: Any) -> Iterator[Any]:
        self._held[message.topic, message.partition].append(message)
        self._count += 1
        self._bytes += len(message.value or b"")
        if self._count >= BATCH_EVENTS or self._bytes >= BATCH_BYTES:
            yield from self.finish_bundle()

    def finish_bundle(self) -> Iterator[Any]:
        held = self._held
        self.start_bundle()
        for (topic, partition), messages in held.items():
            # With the earliest timestamp, the batch holds the watermark for all its events.
            earliest = min(*(message.timestamp for message in messages), _CALENDAR_MILLIS.stop)
            timestamp = Timestamp(micros=1000 * max(earliest, _CALENDAR_MILLIS.start))
            yield GlobalWindows.windowed_value(self._batch(topic, partition, messages), timestamp)

    def _event(self, message: Any) -> Any:
        if message.timestamp not in _CALENDAR_MILLIS:
            reason = f"its timestamp, {message.timestamp} ms, lies outside the years 1 to 9999"
            return Unreadable(kafka_messages.as_text(message.value or b""), reason)
        if message.value is None and self._on_tombstone is not None:
            return kafka_messages.from_tombstone(self._on_tombstone, message.key)
        return self._parse(message.value)

    def _batch(self, topic: str, partition: int, messages: list[Any]) -> EventBatch:
        source = f"{topic}/{partition}"
        events, taken, rejected, tombstones = [], [], [], {}
        for message in messages:
            event = self._event(message)
            if isinstance(event, Unreadable):
                rejected.append(Rejected(event.text, event.reason, source, message.offset))
                if message.value is None and message.timestamp in _CALENDAR_MILLIS:
                    origin = self._parse.origin(message.key, None)
                    tombstones[message.offset] = 1000 * message.timestamp, origin
            elif event is not None or message.value is not None:
                events.append(event)
                taken.append(message)
        return EventBatch(
            events,
            source,
            rank=partition,
            positions=[message.offset for message in taken],
            id_prefix=f"{partition}:",
            timestamps=[1000 * message.timestamp for message in taken],
            rejected=rejected,
            origins=self._parse.origins(events, ((each.key, each.value) for each in taken)),
            tombstones=tombstones,
        )


class DateAndParseFn(ParseMessagesFn):
    """For "ProcessingTime": dates each row like its element, in place of its message's time."""

    def process(self, message: Any, timestamp: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:
        yield from super().process(message._replace(timestamp=timestamp.micros // 1000))


class WriteKafkaDeltas(_KafkaTransform):
    """Writes a selection's `deltas` to a topic, one a message, at least once.

    A message's key is the delta's key in UTF-8, so each key's deltas go to one partition, and on
    Flink they arrive there in order. After a failure some may come again: `View` drops those.
    The topic must not be compacted, since every delta builds on the one before. A delta that
    is over the producer's `max.request.size` goes without its kept fields, with a warning.
    One whose ids alone are that long is left out, with an error in the log.

    Args:
        servers: `HOST:PORT`, or several with commas between.
        topic: where the deltas go.
        format: "json", or "avro" for one datum of `avro_schema(Delta)` with no header.
        config: further settings of the Java producer, such as those for TLS and SASL.
        expansion_service: as for Beam's `WriteToKafka`. By default Beam downloads and starts one.
    """

    def __init__(
        self,
        servers: str,
        topic: str,
        *,
        format: str = "json",
        config: Mapping[str, object] | None = None,
        expansion_service: Any = None,
    ) -> None:
        settings = {
            # Without idempotence a retried request can overtake a later one.
            "enable.idempotence": "true",
            "acks": "all",
            # A producer that gives up on a delta goes on to send the later ones. Beam's connector
            # would give up after three retries, which a broker's restart can use up.
            "retries": _JAVA_MAX_INT,
            "delivery.timeout.ms": _JAVA_MAX_INT,
            **(config or {}),
        }
        super().__init__(servers, topic, format, settings, expansion_service)
        most = self._config.get("max.request.size", str(_MESSAGE_BYTES)).strip()
        if not most.isdecimal():
            raise OptionError(f"max.request.size must be a number of bytes, not {most!r}")
        self._most_bytes = int(most)

    def expand(self, deltas: Any) -> Any:
        encode = beam.FlatMap(to_messages, self._format, self._most_bytes)
        encode = encode.with_output_types(tuple[bytes, bytes])
        write = WriteToKafka(self._config, self._topic, expansion_service=self._expansion_service)
        return deltas | "Encode" >> encode | "Write" >> write


def to_messages(
    delta: Delta, format: str, most_bytes: int = _MESSAGE_BYTES
) -> list[tuple[bytes, bytes]]:
    """Returns the key and value of the delta's message, or nothing if it cannot be made to fit.

    A message that is too large would fail the job at every restart.
    """
    # The key is never null, since the producer would spread such messages over all partitions.
    key, whole = (delta.key or "").encode(), encoding.encode(delta, format)
    room = most_bytes - len(key) - _FRAMING_BYTES
    if len(whole) <= room:
        return [(key, whole)]
    fault = (
        f"delta {delta.seq} of key {delta.key!r:.200} has {len(whole):,} bytes, which is over "
        "max.request.size"
    )
    bare = {id: dict[str, Any]() for id in delta.kept}
    cut = encoding.encode(delta._replace(kept_json=encoding.dump_json(bare)), format)
    if len(cut) <= room:
        _CUT_DELTAS.inc()
        _LOGGER.warning(f"{fault}, so it goes to Kafka without its kept fields")
        return [(key, cut)]
    _UNSENT_DELTAS.inc()
    _LOGGER.error(f"{fault} by its ids alone, so the topic has a gap in that key's versions")
    return []
