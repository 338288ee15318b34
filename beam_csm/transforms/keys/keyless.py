"""Routes the events of a key group when some may be deletes or bans with no key.

Such a removal is sent to every group, where it has its place in the order like any event. A key
takes it only if it holds the id at that moment. For all other keys, present or future, the group's
`Removals` keep out the events that it forbids. So no key's deltas depend on its group.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from beam_csm.engine import incidents
from beam_csm.engine.stream import Stream
from beam_csm.events.columns import Column, Mask
from beam_csm.events.intake import key_hash
from beam_csm.events.rules import BAN, DELETE, END, KIND, MOVE, NOW, PLAIN, TRUNCATE, Rules
from beam_csm.transforms import metrics
from beam_csm.transforms.keys.holders import Holders
from beam_csm.transforms.outputs import REJECTED, Collector, counted
from beam_csm.transforms.shuffle.address import Address
from beam_csm.transforms.shuffle.parcels import Parcel
from beam_csm.transforms.state.removals import Removals

RetainedIds: TypeAlias = Callable[[], Iterable[tuple[str | None, list[str]]]]

_TOO_LATE = "it is too late to tell whether a delete with no key has removed its id since"


def rows_in(parcel: Parcel, rules: Rules) -> list[int]:
    """Finds the removals in one key's parcel that were not addressed to that key."""
    if not rules.removes:
        return []
    kinds = rules.rule_columns(parcel.arrivals.features)[:, KIND]
    return (parcel.is_keyless | (kinds >= MOVE)).nonzero()[0].tolist()


def as_deletes(removal: Parcel, stream: Stream) -> Parcel | None:
    """Returns what one such removal means for a key: a delete or ban of each id that it holds."""
    [event_id], rule_row = removal.arrivals.ids, removal.arrivals.features[-1].values.copy()
    kind, now = rule_row.item(KIND), rule_row.item(NOW)
    if kind == TRUNCATE:
        ids = stream.truncate(now)
    elif stream.holds(event_id, now) and not (
        kind == MOVE and rule_row[END] == key_hash(stream.key)
    ):
        ids = [event_id]
    else:
        return None
    rule_row[KIND] = BAN if kind == BAN else DELETE
    deletes = removal.take(np.zeros(len(ids), np.int64))
    features = *deletes.arrivals.features[:-1], Column.of_matrix(np.tile(rule_row, (len(ids), 1)))
    return replace(deletes, arrivals=replace(deletes.arrivals, ids=ids, features=features))


class KeylessRouter:
    """Holds the two things that a group needs for this. Only `removals` is stored."""

    def __init__(self, removals: Removals | None = None) -> None:
        self.removals, self._holders = removals or Removals(), Holders()

    @property
    def nbytes(self) -> int:
        return self.removals.nbytes + self._holders.nbytes

    def by_key(
        self,
        parcel: Parcel,
        rules: Rules,
        address: Address,
        retained: RetainedIds,
        output: Collector,
    ) -> Iterator[tuple[str | None, Parcel]]:
        """Works like `Parcel.by_key`. A key's part also has the removals that may concern it."""
        if not (self.removals.count or (rules.removes and parcel.is_keyless.any())):
            yield from parcel.by_key(address.key)
            return
        is_keyless = parcel.is_keyless
        is_own = self._allowed(parcel, is_keyless, rules, address, output) & ~is_keyless
        own, keyless = parcel.take(is_own.nonzero()[0]), is_keyless.nonzero()[0].tolist()
        assert own.keys is not None
        if keyless:
            self._holders.prepare(retained)
        self._holders.add(own.arrivals.ids, own.keys)
        if keyless:
            ids = [parcel.arrivals.ids[row] for row in keyless]
            rows_by_key, others = self._holders.rows_by_key(ids, keyless), []
            kinds, ends = rules.rule_columns(parcel.arrivals.features)[:, [KIND, END]].T
            # Most rows have not moved, and each removal cuts a key's events into one more call.
            for key, rows in list(rows_by_key.items()):
                spares = (kinds[rows] == MOVE) & (ends[rows] == key_hash(key))
                rows_by_key[key] = np.array(rows)[~spares].tolist()
                if spares.all():
                    del rows_by_key[key]
            if truncates := (kinds == TRUNCATE).nonzero()[0].tolist():
                rows_by_key = {
                    key: [*{*rows_by_key.get(key, ()), *truncates}] for key in self._holders.keys
                }
            for place, row in enumerate(is_own.nonzero()[0].tolist()):
                if own.keys[place] in rows_by_key:
                    rows_by_key[own.keys[place]].append(row)
                else:
                    others.append(place)
            yield from ((key, parcel.take(np.sort(rows))) for key, rows in rows_by_key.items())
            own = own.take(np.array(others, np.int64))
        if len(own):
            yield from own.by_key(None)

    def _allowed(
        self, parcel: Parcel, is_keyless: Mask, rules: Rules, address: Address, output: Collector
    ) -> Mask:
        """Says which events no earlier removal forbids, and reports the others."""
        events, kinds = parcel.arrivals, np.full(len(parcel), PLAIN)
        if rules.removes:
            kinds = rules.rule_columns(events.features)[:, KIND]
        banned, stale, too_late = self.removals.take(events, kinds, is_keyless)
        if banned:
            metrics.BANNED.inc(len(banned))
        if stale:
            row, time = next(iter(stale.items()))
            warning = incidents.stale_version(events.ids[row], events.times.item(row), time, False)
            output.incident(incidents.STALE_VERSIONS, len(stale), warning)
        if too_late:
            rejected = (parcel.reject(row, _TOO_LATE, address) for row in too_late)
            output.add(REJECTED, list(map(counted, rejected)))
        if self.removals.has_forgotten_bans and address.is_first_group:
            output.incident(incidents.FORGOTTEN_BANS, 1, incidents.FORGOTTEN_BANS_WARNING)
        self.removals.has_forgotten_bans = False
        allowed = np.ones(len(parcel), np.bool_)
        allowed[[*banned, *stale, *too_late]] = False
        return allowed
