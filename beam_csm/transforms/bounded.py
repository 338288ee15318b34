"""Selects from a bounded input: a `GroupByKey`, and then a DoFn with no state and no timers.

A runner may fire a timer while earlier steps still have output to come, but it groups only once
they have none. So the deltas are the same whatever is upstream.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, TypeAlias

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows, TimestampCombiner

from beam_csm.engine.sampling import Sampler
from beam_csm.events.columns import Column
from beam_csm.transforms import metrics, outputs, schemas
from beam_csm.transforms.keys.dispatcher import KeyDispatcher
from beam_csm.transforms.keys.processor import KeyProcessor
from beam_csm.transforms.outputs import Stamp
from beam_csm.transforms.shuffle import ordering
from beam_csm.transforms.shuffle.address import Address, Addressed
from beam_csm.transforms.shuffle.parcels import Parcel, Sealed
from beam_csm.transforms.state.buffer import NEVER
from beam_csm.transforms.state.key_state import KeyState, Progress
from beam_csm.transforms.state.saving import Manifest, SavedSelection

GROUPS = 256
"""Enough to share out among workers, and few enough for parcels to stay large."""

_Place: TypeAlias = tuple[str, bytes]
"""An address, and its window as the window's coder writes it."""


def select(parcels: Any, saved: Any, manifest: Any, work: KeyDispatcher) -> dict[str, Any]:
    """Args:
    saved: the selections to go on from, or None.
    manifest: where this input's clock stops, perhaps as a side input.
    """
    windowing = parcels.windowing
    coder = windowing.windowfn.get_window_coder()
    # In the global window no runner can take a parcel for late, and with the earliest timestamp
    # the watermark waits for the deltas, which go back to their events' times.
    unwindow = partial(
        beam.WindowInto, GlobalWindows(), timestamp_combiner=TimestampCombiner.OUTPUT_AT_EARLIEST
    )
    placed = parcels | "Place" >> beam.Map(_placed, coder) | "Unwindow" >> unwindow()
    if saved is not None:
        saved = saved | "PlaceResumed" >> beam.Map(_placed, coder) | "UnwindowResumed" >> unwindow()
        placed = (placed, saved) | "WithResumed" >> beam.Flatten()
    types = {**outputs.TYPES, outputs.DERIVED: dict[str, float], outputs.STATE: bytes}
    step = _IntoWindows(windowing, BoundedFn(work, coder), manifest)
    groups = placed | "Group" >> beam.GroupByKey()
    named = dict(zip(types, schemas.typed_outputs(groups, "Select", step, **types), strict=True))
    named[outputs.DERIVED] |= "Derived" >> beam.WindowInto(GlobalWindows())
    return named


def _placed(
    element: Addressed, coder: Any, window: Any = beam.DoFn.WindowParam
) -> tuple[_Place, bytes]:
    text, data = element
    if SavedSelection.holds(data):
        window = SavedSelection.from_bytes(data).window
    return (text, coder.encode(window)), data


class _IntoWindows(beam.ParDo):
    """A `ParDo` whose DoFn gives each output its window."""

    def __init__(self, windowing: Any, fn: beam.DoFn, *args: Any) -> None:
        super().__init__(fn, *args)  # type: ignore[no-untyped-call]
        self._output_windowing = windowing

    def get_windowing(self, inputs: Any) -> Any:
        return self._output_windowing

    def default_label(self) -> str:
        return "ParDo(BoundedFn)"


class _InMemory:
    """A `Store` for one call. It keeps saved selections only if it is given their window."""

    def __init__(self, window: Any, needs_sample: bool) -> None:
        self.states: dict[str | None, KeyState] = {}
        self.saved: list[SavedSelection] = []
        self._window, self._needs_sample = window, needs_sample

    def open(self, key: str | None) -> KeyState:
        return self.states.get(key) or self.states.setdefault(key, KeyState(Progress(), list))

    def close(self, key: str | None, state: KeyState, turn: KeyProcessor) -> None:
        # A key that has had only deletes has no sample yet, and nothing else worth keeping.
        if self._window is not None and (state.progress.sample or not self._needs_sample):
            turn.finish()
            self.saved.append(SavedSelection.of(key, self._window, state.progress, state.added))


class BoundedFn(beam.DoFn):
    def __init__(self, work: KeyDispatcher, window_coder: Any) -> None:
        self._work, self._settings, self._window_coder = work, work.settings, window_coder

    def process(self, group: tuple[_Place, Iterable[bytes]], manifest: Manifest) -> Iterator[Any]:
        (text, encoded_window), elements = group
        work, address = self._work, Address.from_text(text)
        window = self._window_coder.decode(encoded_window)
        stamp = Stamp(window, address.end, address.end)
        saves = self._settings.saves and address.end >= manifest.open_from
        store, parcels = _InMemory(window if saves else None, work.oracle.needs_sample), []
        for data in elements:
            if SavedSelection.holds(data):
                saved = SavedSelection.from_bytes(data)
                store.states[saved.key] = saved.opened()
            else:
                parcels.append(Sealed.of(data))
        resumed = list(store.states)
        if work.oracle.needs_sample:
            yield from self._draw_samples(store, address, self._opened(list(parcels)), stamp)
        clock = manifest.clock if self._settings.rules.max_age else None
        yield from work.run(store, address, stamp, self._opened(parcels), resumed, NEVER, clock)
        yield from (stamp(outputs.STATE, saved.to_bytes()) for saved in store.saved)

    def _opened(self, parcels: list[Sealed]) -> Iterator[Parcel]:
        if self._settings.sorts:
            return ordering.merge(parcels, bool(self._settings.groups))
        return map(Sealed.open, parcels)

    def _draw_samples(
        self, store: _InMemory, address: Address, parcels: Iterable[Parcel], stamp: Stamp
    ) -> Iterator[Any]:
        """For each key that has none from an earlier run."""
        options = self._work.options
        samplers = defaultdict[str | None, Sampler](partial(Sampler, options.seed, options.k))
        for key, part in (each for parcel in parcels for each in parcel.by_key(address.key)):
            if key not in store.states:
                samplers[key].add(self._settings.rules.scored(part.arrivals))
        for key, sampler in samplers.items():
            store.open(key).progress.sample = [column.to_wire() for column in sampler.draw()]
            if doubt := sampler.doubt():
                metrics.warn((self._work.owner, "sample"), doubt)
        if address.key is None and address.window is None:
            sample = tuple(map(Column.from_wire, store.open(None).progress.sample or ()))
            if sample and (derived := self._work.oracle.derived(sample)):
                yield stamp(outputs.DERIVED, derived)
