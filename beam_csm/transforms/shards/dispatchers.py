"""The dispatchers of the two stages: the shards', and their keys'."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from beam_csm.engine.shards.narrowing import ShardOptions
from beam_csm.events.columns import Features
from beam_csm.transforms.keys.dispatcher import KeyDispatcher, Store
from beam_csm.transforms.keys.processor import KeyProcessor
from beam_csm.transforms.outputs import PASSED, KeyOutput
from beam_csm.transforms.shards.processors import MergingProcessor, ShardProcessor, no_features
from beam_csm.transforms.shuffle import ordering, packing
from beam_csm.transforms.shuffle.address import Address
from beam_csm.transforms.shuffle.parcels import Parcel


class MergingDispatcher(KeyDispatcher):
    def _processor(self, *args: Any) -> KeyProcessor:
        return MergingProcessor(*args)


class ShardDispatcher(KeyDispatcher):
    """Its output under `PASSED` is sealed parcels, which are addressed to the key or its group."""

    def __init__(self, of_keys: KeyDispatcher) -> None:
        super().__init__(of_keys.settings, ShardOptions(of_keys.options), of_keys.oracle)

    @cached_property
    def _no_features(self) -> Features:
        rules = self.settings.rules
        return no_features(self.oracle.features([], {}), rules.weighted, rules.has_rule_columns)

    def _processor(self, *args: Any) -> KeyProcessor:
        return ShardProcessor(self._no_features, *args)

    def run(
        self, store: Store, address: Address, *args: Any, **kwargs: Any
    ) -> Iterator[list[KeyOutput]]:
        for batch in super().run(store, address, *args, **kwargs):
            parcels = [parcel for each in batch if each.tag == PASSED for parcel in each.records]
            others = [each for each in batch if each.tag != PASSED]
            yield [*others, *self._sealed(parcels, address)] if parcels else others

    def _sealed(self, parcels: list[Any], address: Address) -> Iterable[KeyOutput]:
        settings, pool = self.settings, Parcel.concat(parcels)
        pool, text = pool.take(ordering.sorted_rows(pool)), address._replace(shard=None).to_text()
        for _, part in packing.cut(
            pool, np.zeros(len(pool), np.int64), pool.arrivals.sizes(), settings
        ):
            # On a stream the watermark may be past its events, so it takes the time of the call.
            millis = [part.millis.item(0)] if settings.bounded else None
            yield KeyOutput(PASSED, [(text, part.seal(not settings.bounded))], millis)
