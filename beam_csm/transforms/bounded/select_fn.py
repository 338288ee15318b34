"""The DoFn for a bounded input. One call gets all the events of an address, and selects."""

from collections.abc import Collection, Iterable, Iterator
from itertools import chain
from typing import Any

import apache_beam as beam

from beam_csm.engine.sampling import Sampler
from beam_csm.events.columns import Column
from beam_csm.transforms import metrics, outputs
from beam_csm.transforms.bounded import batches, short_keys
from beam_csm.transforms.keys.dispatcher import KeyDispatcher
from beam_csm.transforms.keys.keyless import KeylessRouter
from beam_csm.transforms.keys.processor import KeyProcessor
from beam_csm.transforms.outputs import KeyOutput, OutputWindow
from beam_csm.transforms.shards import samples
from beam_csm.transforms.shards.spilling import FORMAT as SPILLED
from beam_csm.transforms.shards.spilling import Spilled
from beam_csm.transforms.shuffle import ordering
from beam_csm.transforms.shuffle.address import Address, GroupKey
from beam_csm.transforms.shuffle.parcels import Parcel, Sealed
from beam_csm.transforms.state.key_state import KeyState, Progress
from beam_csm.transforms.state.removals import Removals
from beam_csm.transforms.state.saving import Manifest, SavedRemovals, SavedSelection, read_saved
from beam_csm.transforms.windows import NEVER


class _MemoryStore:
    """A `Store` that lasts for one call of the DoFn.

    Attributes:
        saved: the final state of each key, if the store was given a window to save it under.
    """

    def __init__(self, window_to_save: Any, shard: int | None) -> None:
        self.states: dict[str | None, KeyState] = {}
        self.saved: list[SavedSelection] = []
        self.router, self._window, self._shard = KeylessRouter(), window_to_save, shard

    def histories(self) -> Iterable[tuple[str | None, Iterable[bytes]]]:
        return ((key, state.history()) for key, state in self.states.items())

    def open(self, key: str | None) -> KeyState:
        return self.states.get(key) or self.states.setdefault(key, KeyState(Progress(), list))

    def close(self, key: str | None, state: KeyState, processor: KeyProcessor) -> None:
        if self._window is not None:
            processor.finish()
            saved = SavedSelection.of(key, self._window, state.progress, state.added)
            self.saved.append(saved._replace(shard=self._shard))


class BoundedFn(beam.DoFn):
    """Takes the parcels and saved selections of an address, and emits all of its output.

    Attributes:
        unread_tags: the outputs that are read only in batches, and so need no element per record.
    """

    unread_tags: Collection[str] = ()

    def __init__(self, dispatcher: KeyDispatcher, window_coder: Any) -> None:
        self.dispatcher, self._settings = dispatcher, dispatcher.settings
        self._window_coder = window_coder

    def process(self, group: tuple[GroupKey, Iterable[bytes]], manifest: Manifest) -> Iterator[Any]:
        (address_text, encoded_window), elements = group
        address = Address.from_text(address_text)
        window = self._window_coder.decode(encoded_window)
        output = OutputWindow(window, address.end_millis, address.end_millis)
        saves = self._settings.saves and address.end_millis >= manifest.open_from_millis
        store = _MemoryStore(window if saves else None, address.shard)
        parcels, drawn = list[Sealed](), []
        for data in elements:
            if isinstance(saved := read_saved(data), SavedSelection):
                store.states[saved.key] = saved.opened()
            elif saved:
                store.router.removals = Removals.load(saved.head, saved.history)
            elif data.startswith(samples.FORMAT.tag):
                drawn.append(data)
            else:
                parcels.append((Spilled if data.startswith(SPILLED.tag) else Sealed).of(data))
        if self._settings.shards:
            self._give_samples(store, samples.samplers_of(drawn, self.dispatcher))
        elif self.dispatcher.draws_samples:
            samplers = self.dispatcher.samplers()
            for parcel in self._opened(list(parcels)):
                self.dispatcher.add_to_samples(samplers, address, parcel)
            self._give_samples(store, samplers)
        if derived := self._derived_settings(store, address):
            yield output.element(outputs.DERIVED, derived)
        expire_to_micros = manifest.clock_micros if self._settings.rules.living else None
        of_short_keys, events = self._without_short_keys(address, parcels)
        of_others = self.dispatcher.run(
            store, address, events, list(store.states), NEVER, expire_to_micros
        )
        for batch in chain(of_short_keys, of_others):
            yield from self._elements(batch, output)
        yield from (output.element(outputs.STATE, saved.to_bytes()) for saved in store.saved)
        if saves and address.is_first_group and (removals := store.router.removals.save(True)):
            yield output.element(outputs.STATE, SavedRemovals.of(window, removals).to_bytes())

    def _elements(self, batch: list[KeyOutput], output: OutputWindow) -> Iterator[Any]:
        for tag, batches_tag in batches.TAGS.items():
            if parts := [each.records for each in batch if each.tag == tag]:
                yield output.element(batches_tag, batches.RecordBatch(parts))
        yield from output.elements(each for each in batch if each.tag not in self.unread_tags)

    def _without_short_keys(
        self, address: Address, parcels: list[Sealed]
    ) -> tuple[Iterable[list[KeyOutput]], Iterable[Parcel]]:
        """Only a group that is decoded all at once is known to have no more events for a key."""
        is_small = 0 < sum(each.raw_size for each in parcels) < ordering.SHARED_SLICE_BYTES
        events = self._opened(parcels)
        if is_small and short_keys.are_possible(self.dispatcher):
            return short_keys.select(self.dispatcher, address, Parcel.concat(list(events)))
        return (), events

    def _opened(self, parcels: list[Sealed]) -> Iterator[Parcel]:
        if self._settings.sorts:
            return ordering.merge(parcels, bool(self._settings.groups))
        return map(Sealed.open, parcels)

    def _give_samples(self, store: _MemoryStore, samplers: dict[str | None, Sampler]) -> None:
        """Gives each key its sample, unless it has one from an earlier run."""
        for key, sampler in samplers.items():
            if (state := store.open(key)).progress.sample:
                continue
            state.has_first_sample = True  # It may have been saved when it had had only deletes.
            state.progress.sample = [column.to_wire() for column in sampler.draw()]
            if warning := sampler.warning():
                metrics.warn((self.dispatcher.owner, "sample"), warning)

    def _derived_settings(self, store: _MemoryStore, address: Address) -> dict[str, float]:
        """Returns what the oracle works out from the sample, if the job has only one selection."""
        if (address.window, address.shard) != (None, None) or (
            state := store.states.get(None)
        ) is None:
            return {}
        sample = tuple(map(Column.from_wire, state.progress.sample or ()))
        return self.dispatcher.oracle.derived(sample) if sample else {}
