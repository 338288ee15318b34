"""Gives the short keys of a group to the engine together, where a bounded run allows that."""

from collections.abc import Iterator

import numpy as np

from beam_csm.engine.short_keys import ShortKeys
from beam_csm.events.columns import offsets_of
from beam_csm.records import Shelf
from beam_csm.transforms import metrics
from beam_csm.transforms.keys.dispatcher import BATCH_RECORDS, KeyDispatcher
from beam_csm.transforms.keys.processor import delta_millis
from beam_csm.transforms.outputs import DELTAS, MEMBERS, SHELVES, SNAPSHOTS, Collector, KeyOutput
from beam_csm.transforms.shuffle.address import Address
from beam_csm.transforms.shuffle.parcels import Parcel

FEWEST_KEYS = 8
"""For fewer short keys in a group, the time saved would not pay for compiling one more kernel."""


def are_possible(dispatcher: KeyDispatcher) -> bool:
    """Whether keys start empty, share one objective, and leave nothing but their last records."""
    settings = dispatcher.settings
    return bool(settings.groups and settings.has_whole_input) and not (
        settings.shards
        or settings.rules.living
        or settings.snapshot_every
        or settings.snapshot_interval_millis
        or dispatcher.oracle.needs_sample
    )


def select(
    dispatcher: KeyDispatcher, address: Address, group: Parcel
) -> tuple[Iterator[list[KeyOutput]], list[Parcel]]:
    """Returns the short keys' output in batches, and the other keys' events if there are any."""
    if group.keys is None or len(set(group.keys)) < FEWEST_KEYS:
        return iter(()), [group]
    engine = ShortKeys(dispatcher.options, dispatcher.shared_objective, window=address.window)
    if not engine.has_kernel:
        return iter(()), [group]
    keys, edges, by_key = group.sorted_by_key()
    if (short := engine.can_take(by_key.arrivals, edges)).sum() < FEWEST_KEYS:
        return iter(()), [group]
    sizes = np.diff(edges)
    events, others = (by_key.take(each.repeat(sizes).nonzero()[0]) for each in (short, ~short))

    def batches() -> Iterator[list[KeyOutput]]:
        output, own_edges = Collector(dispatcher.owner, bounded=True), offsets_of(sizes[short])
        own_keys = [keys[place] for place in short.nonzero()[0].tolist()]
        results = engine.select(own_keys, events.arrivals, own_edges)
        for start, (deltas, snapshot, ranking) in zip(own_edges.tolist(), results, strict=False):
            output.events += snapshot.seq
            output.add(SNAPSHOTS, [snapshot])
            if deltas:
                output.add(DELTAS, deltas, delta_millis(deltas, 1 - start, events.millis))
            if ranking:
                output.add(MEMBERS, ranking)
            if ranking and dispatcher.puts_out_shelves:
                output.add(SHELVES, [Shelf(*snapshot[:4], ranking)])
            if output.size >= BATCH_RECORDS:
                yield output.take()
        metrics.CHECK_POINT_MICROS.inc(round(engine.check_point_seconds * 1e6))
        yield output.take()

    return batches(), [others] if len(others) else []
