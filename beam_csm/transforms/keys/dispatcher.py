"""Gives each key of an address its events and its turn."""

import os
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, Protocol

from beam_csm.engine.options import Options
from beam_csm.events.columns import Column
from beam_csm.objectives.base import Objective
from beam_csm.oracles.base import Oracle
from beam_csm.transforms.keys.processor import KeyProcessor
from beam_csm.transforms.outputs import Stamp
from beam_csm.transforms.settings import Settings
from beam_csm.transforms.shuffle.address import Address
from beam_csm.transforms.shuffle.parcels import Parcel
from beam_csm.transforms.state.key_state import KeyState, Progress


class Store(Protocol):
    """Where the keys of an address have their state."""

    def open(self, key: str | None) -> KeyState: ...

    def close(self, key: str | None, state: KeyState, turn: KeyProcessor) -> None:
        """Finishes the turn, if its state is worth keeping."""


class KeyDispatcher:
    """What one copy of a DoFn selects with."""

    def __init__(self, settings: Settings, options: Options, oracle: Oracle) -> None:
        self.settings, self.options, self.oracle = settings, options, oracle
        self.owner = os.urandom(16)
        self._shared: Objective | None = None

    def run(
        self,
        store: Store,
        address: Address,
        stamp: Stamp,
        parcels: Iterable[Parcel],
        others: Iterable[str | None],
        frontier: int,
        clock: int | None = None,
    ) -> Iterator[Any]:
        """Takes the parcels, and then advances their keys and the others to the frontier."""

        def start(key: str | None) -> list[Any]:
            state, own = store.open(key), Address(key, address.window, address.end)
            objective = partial(self._objective, state.progress)
            turn = KeyProcessor(
                self.settings, self.owner, self.options, objective, state, own, stamp
            )
            started[key] = state, turn
            return turn.begin()

        started: dict[str | None, tuple[KeyState, KeyProcessor]] = {}
        for parcel in parcels:
            for key, part in parcel.by_key(address.key):
                if key not in started:
                    yield from start(key)
                yield from started[key][1].take(part)
        for key in dict.fromkeys([*started, *others]):
            if key not in started:
                yield from start(key)
            state, turn = started.pop(key)
            yield from turn.advance(frontier, clock)
            store.close(key, state, turn)

    def _objective(self, progress: Progress) -> Objective:
        if self.oracle.needs_sample:
            return self.oracle.objective(tuple(map(Column.from_wire, progress.sample or ())))
        if self._shared is None:
            self._shared = self.oracle.objective()
        return self._shared
