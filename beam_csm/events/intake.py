"""From a batch of events to arrivals, for a selection that runs without a pipeline."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from beam_csm.errors import OptionError, describe
from beam_csm.events import columns
from beam_csm.events.arrivals import Arrivals, Labels
from beam_csm.events.batch import EventBatch
from beam_csm.events.columns import Features
from beam_csm.events.extraction.fields import Problems
from beam_csm.events.rules import Rules
from beam_csm.events.tables.base import Table

FeaturesFn: TypeAlias = Callable[[Sequence[Any], Problems], Features]


def admit(
    batch: EventBatch, features_fn: FeaturesFn, labels: Labels, rules: Rules, problems: Problems
) -> Arrivals:
    """One entry for every event. Those in `problems` hold placeholders."""
    events, unscored = batch.events, Problems()
    features = _features(features_fn, events, rules, unscored)
    arrivals = labels.attach(batch, features, problems)
    return rules.attach(events, arrivals, arrivals.times, problems, unscored)


def _features(
    features_fn: FeaturesFn, events: Sequence[Any], rules: Rules, problems: Problems
) -> Features:
    """The oracle is not shown a delete, unless that would take a table apart into rows."""
    if rules.delete_when is None or isinstance(events, Table):
        return _guarded(features_fn, events, problems)
    indexes, found = (~rules.deletes(events, {})).nonzero()[0], Problems()
    features = _guarded(features_fn, [events[index] for index in indexes.tolist()], found)
    problems.update((int(indexes[place]), reason) for place, reason in found.items())
    return columns.spread(features, indexes, len(events))


def _guarded(features_fn: FeaturesFn, events: Sequence[Any], problems: Problems) -> Features:
    """Finds the events on which a user's `features` raises. If it always does, has no columns."""
    try:
        return features_fn(events, problems)
    except Exception as error:
        is_the_tables = isinstance(error, OptionError) and isinstance(events, Table)
        if is_the_tables or isinstance(error, MemoryError):
            raise
        problems.clear()
        if len(events) <= 1:
            problems.update(
                dict.fromkeys(range(len(events)), f"the oracle raised {describe(error)}")
            )
            return ()
    parts = {}
    for index in range(len(events)):
        found = Problems()
        if part := _guarded(features_fn, events[index : index + 1], found):
            parts[index] = part
        if found:
            problems[index] = found[0]
    return columns.spread(columns.concat(parts.values()), np.array([*parts], int), len(events))
