"""Turns events into batches of features, since Beam's cost is per element."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
from apache_beam.coders.coders import Coder, PickleCoder
from apache_beam.coders.typecoders import registry
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_csm.events.batch import ChangeBatch, EventBatch
from beam_csm.events.columns import Features
from beam_csm.events.extraction.fields import Problems
from beam_csm.events.intake import FeaturesFn, extract

MOST_HELD_EVENTS = 2048
MOST_HELD_BYTES = 4 * 2**20


@dataclass
class FeatureBatch:
    """Events and their features. An event that is in `problems` has a placeholder for a row."""

    batch: EventBatch
    features: Features
    problems: Problems


class _BatchCoder(Coder):
    """Batches pass between fused steps, where Beam encodes them only to estimate their size."""

    def encode(self, value: Any) -> bytes:
        return bytes(PickleCoder().encode(value))

    def decode(self, encoded: bytes) -> Any:
        return PickleCoder().decode(encoded)

    def estimate_size(self, value: EventBatch | FeatureBatch) -> int:
        events = value.events if isinstance(value, EventBatch) else value.batch.events
        return len(events) * _rough_size(events[0]) if events else 1


registry.register_coder(EventBatch, _BatchCoder)
registry.register_coder(ChangeBatch, _BatchCoder)
registry.register_coder(FeatureBatch, _BatchCoder)


class ExtractFeatures(beam.PTransform):  # type: ignore[type-arg]
    """Turns single events and `EventBatch`es into `FeatureBatch`es.

    Single events are gathered within a bundle and a window, and keep their own timestamps.
    """

    def __init__(self, features_fn: FeaturesFn) -> None:
        super().__init__()
        self._features_fn = features_fn

    def expand(self, events: Any) -> Any:
        return events | beam.ParDo(_ExtractFn(self._features_fn)).with_output_types(FeatureBatch)


class _ExtractFn(beam.DoFn):
    def __init__(self, features_fn: FeaturesFn) -> None:
        self._features_fn = features_fn

    def start_bundle(self) -> None:
        self._held: dict[Any, tuple[list[Any], list[int]]] = {}
        self._count = self._bytes = 0

    def process(
        self,
        element: Any,
        timestamp: Any = beam.DoFn.TimestampParam,
        window: Any = beam.DoFn.WindowParam,
    ) -> Iterator[Any]:
        if isinstance(element, EventBatch):
            yield self._extract(element)
            return
        events, timestamps = self._held.setdefault(window, ([], []))
        events.append(element)
        timestamps.append(timestamp.micros)
        self._count += 1
        self._bytes += _rough_size(element)
        if self._count >= MOST_HELD_EVENTS or self._bytes >= MOST_HELD_BYTES:
            yield from self.finish_bundle()

    def finish_bundle(self) -> Iterator[Any]:
        held = self._held
        self.start_bundle()
        for window, (events, timestamps) in held.items():
            # With the earliest timestamp, the batch holds the watermark for all its events.
            earliest = Timestamp(micros=min(timestamps))
            batch = self._extract(EventBatch(events, timestamps=timestamps))
            yield WindowedValue(batch, earliest, (window,))

    def _extract(self, batch: EventBatch) -> FeatureBatch:
        features, problems = extract(self._features_fn, batch.events) if batch.events else ((), {})
        return FeatureBatch(batch, features, problems)


def _rough_size(event: Any) -> int:
    """Counts the top-level values only, which catches long texts and vectors cheaply."""
    fields = event if isinstance(event, dict | tuple) else getattr(event, "__dict__", (event,))
    return sum(map(sys.getsizeof, dict.values(fields) if isinstance(fields, dict) else fields))
