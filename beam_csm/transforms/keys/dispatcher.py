"""Splits the events of one address by key, and hands them to a `KeyProcessor` for each key."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from typing import Any, Protocol, cast

from beam_csm.engine.options import Options
from beam_csm.engine.sampling import Sampler
from beam_csm.engine.storage.formats import retained_ids
from beam_csm.events.columns import Column
from beam_csm.objectives.base import Objective
from beam_csm.oracles.base import Oracle
from beam_csm.transforms.keys.keyless import KeylessRouter
from beam_csm.transforms.keys.processor import KeyProcessor
from beam_csm.transforms.outputs import Collector, KeyOutput
from beam_csm.transforms.settings import Settings
from beam_csm.transforms.shuffle.address import Address
from beam_csm.transforms.shuffle.parcels import Parcel
from beam_csm.transforms.state.key_state import KeyState, Progress

BATCH_RECORDS = 10_000
"""Output is handed on once this many records have gathered, which bounds the memory it takes."""


class Store(Protocol):
    """Holds the state of the keys of one address: in memory, or in Beam's state."""

    def open(self, key: str | None) -> KeyState:
        """Returns the state of a key, which is empty if the key is new."""

    def close(self, key: str | None, state: KeyState, processor: KeyProcessor) -> None:
        """Has the processor save into `state`, and keeps that, unless it will not be needed."""


class GroupOfKeys(Store, Protocol):
    """The store of an address that has many keys."""

    @property
    def router(self) -> KeylessRouter: ...

    def histories(self) -> Iterable[tuple[str | None, Iterable[bytes]]]:
        """Returns each key with its history, as it was when the key was last closed."""


class KeyDispatcher:
    """Holds what a DoFn needs to select, and runs the keys of one address at a time.

    Attributes:
        owner: random bytes that tell this transform from others in a worker's caches and warnings.
        puts_out_shelves: whether the pipeline has asked for `Selection.shelves`.
    """

    puts_out_shelves = False

    def __init__(self, settings: Settings, options: Options, oracle: Oracle) -> None:
        self.settings, self.options, self.oracle = settings, options, oracle
        self.owner = os.urandom(16)

    def run(
        self,
        store: Store,
        address: Address,
        parcels: Iterable[Parcel],
        other_keys: Iterable[str | None],
        frontier_millis: int,
        expire_to_micros: int | None = None,
    ) -> Iterator[list[KeyOutput]]:
        """Feeds the parcels to their keys, then advances those keys and `other_keys` in time.

        Yields the output in batches. The last two arguments go to `KeyProcessor.advance`.
        """
        collector = Collector(self.owner, self.settings.bounded, bool(self.settings.shards))
        opened: dict[str | None, tuple[KeyState, KeyProcessor]] = {}

        def open_key(key: str | None) -> tuple[KeyState, KeyProcessor]:
            state, own = store.open(key), Address(key, *address[1:])
            objective = partial(self.objective, state.progress)
            processor = self._processor(
                self.settings, self.owner, self.options, objective, state, own, collector
            )
            if self.puts_out_shelves:
                processor.watch_shelf()
            return state, processor

        group = cast(GroupOfKeys, store)

        def retained() -> Iterator[tuple[str | None, list[str]]]:
            yield from ((key, each.retained_ids) for key, (_, each) in opened.items())
            for key, history in group.histories():
                if key not in opened:
                    yield key, retained_ids(history)

        for parcel in parcels:
            if self.settings.groups:
                parts = group.router.by_key(
                    parcel, self.settings.rules, address, retained, collector
                )
            else:
                parts = parcel.by_key(address.key)
            for key, part in parts:
                if key not in opened:
                    opened[key] = open_key(key)
                opened[key][1].take(part)
                if collector.size >= BATCH_RECORDS:
                    yield collector.take()
        for key in dict.fromkeys([*opened, *other_keys]):
            state, processor = opened.pop(key) if key in opened else open_key(key)
            processor.advance(frontier_millis, expire_to_micros)
            store.close(key, state, processor)
            if collector.size >= BATCH_RECORDS:
                yield collector.take()
        yield collector.take()

    def _processor(self, *args: Any) -> KeyProcessor:
        return KeyProcessor(*args)

    def samplers(self) -> dict[str | None, Sampler]:
        """Returns a dict that has an empty sampler for any key."""
        return defaultdict(partial(Sampler, self.options.seed, self.options.k))

    def add_to_samples(
        self, samplers: dict[str | None, Sampler], address: Address, parcel: Parcel
    ) -> None:
        for key, part in parcel.by_key(address.key):
            if key is not None or not self.settings.groups:  # Others are removals with no key.
                samplers[key].add(self.settings.rules.scored(part.arrivals))

    @property
    def draws_samples(self) -> bool:
        """Whether each key gets one sample of its events. Otherwise a reference follows them."""
        oracle, settings = self.oracle, self.settings
        may_follow = oracle.can_follow and not (settings.has_whole_input or settings.shards)
        return oracle.needs_sample and not may_follow

    def objective(self, progress: Progress) -> Objective:
        """All keys share one objective, unless each builds its own from a sample of its events."""
        if self.draws_samples or (self.oracle.needs_sample and progress.sample):
            return self.oracle.objective(tuple(map(Column.from_wire, progress.sample or ())))
        return self.shared_objective

    @cached_property
    def shared_objective(self) -> Objective:
        return self.oracle.objective()
