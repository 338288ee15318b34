"""Draws one sample of each key's events, so that the key and all its shards have one function."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows

from beam_csm.engine.sampling import Sampler
from beam_csm.events.wire import Format
from beam_csm.transforms.keys.dispatcher import KeyDispatcher
from beam_csm.transforms.shuffle.address import Address, GroupKey
from beam_csm.transforms.shuffle.parcels import Sealed

FORMAT = Format("sample of a key", b"CSMs", 1)
"""A key and its `Sampler`. It only crosses a shuffle."""

_MOST_HELD_SAMPLES = 64


class DrawSamples(beam.PTransform):  # type: ignore[type-arg]
    """Takes the shards' parcels, and gives each key's sample to that key and to each shard."""

    def __init__(self, dispatcher: KeyDispatcher) -> None:
        super().__init__()
        self._dispatcher = dispatcher

    def expand(self, parcels: Any) -> Any:
        keyed = tuple[GroupKey, bytes]
        return (
            parcels
            | "Draw" >> beam.ParDo(_DrawFn(self._dispatcher)).with_output_types(keyed)
            | "Gather" >> beam.GroupByKey()
            | "Merge" >> beam.FlatMap(_merged, self._dispatcher).with_output_types(keyed)
        )


def samplers_of(elements: Iterable[bytes], dispatcher: KeyDispatcher) -> dict[str | None, Sampler]:
    """Merges the samples among these elements, by key."""
    samplers = dispatcher.samplers()
    for data in elements:
        with FORMAT.opened(data) as (key, wire):
            samplers[key].absorb(wire)
    return samplers


def _merged(
    group: tuple[GroupKey, Iterable[bytes]], dispatcher: KeyDispatcher
) -> Iterator[tuple[GroupKey, bytes]]:
    (text, window), parts = group
    for key, sampler in samplers_of(parts, dispatcher).items():
        data = FORMAT.seal([key, sampler.to_wire()])
        for shard in (None, *range(dispatcher.options.shards)):
            yield (Address.from_text(text)._replace(shard=shard).to_text(), window), data


class _DrawFn(beam.DoFn):
    """Samples a bundle. The lowest hashes of all events are among the lowest of their bundles."""

    def __init__(self, dispatcher: KeyDispatcher) -> None:
        self._dispatcher = dispatcher

    def start_bundle(self) -> None:
        self._held = defaultdict[GroupKey, dict[str | None, Sampler]](self._dispatcher.samplers)

    def process(
        self, element: tuple[GroupKey, bytes], timestamp: Any = beam.DoFn.TimestampParam
    ) -> Iterator[Any]:
        (text, window), data = element
        address, self._timestamp = Address.from_text(text)._replace(shard=None), timestamp
        samplers = self._held[address.to_text(), window]
        self._dispatcher.add_to_samples(samplers, address, Sealed.of(data).open())
        if sum(map(len, self._held.values())) > _MOST_HELD_SAMPLES:
            yield from self.finish_bundle()

    def finish_bundle(self) -> Iterator[Any]:
        held = self._held
        self.start_bundle()
        for group, samplers in held.items():
            stamped = partial(GlobalWindows.windowed_value, timestamp=self._timestamp)
            for key, sampler in samplers.items():
                yield stamped((group, FORMAT.seal([key, sampler.to_wire()])))
