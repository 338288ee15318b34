"""Tells new events from repeats and from events that must be refused."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from beam_csm.engine.pool import Pool
from beam_csm.events.arrivals import Arrivals
from beam_csm.events.columns import Integers
from beam_csm.events.extraction.fields import Problems
from beam_csm.events.rules import Rules


class Screened(NamedTuple):
    """A chunk of arrivals, sorted by what becomes of them.

    Attributes:
        counted: the arrivals that take a seq, each with an id: the new ones and the repeats.
        new: the indexes, in `counted`, of the new ones.
    """

    counted: Arrivals
    new: Integers
    refused: Problems


def changed_id(event_id: str) -> str:
    return (
        f"id {event_id!r} was seen before with other features; if it should replace the earlier "
        "event, set upsert (--upsert)"
    )


def screen(
    arrivals: Arrivals, pool: Pool, rules: Rules, last_seq: int, stop_at_refusal: bool
) -> Screened:
    refused = pool.refusals(arrivals.features)
    if not refused:
        ids = arrivals.ids
        if not any(ids):
            ids = list(map(str, range(last_seq + 1, last_seq + 1 + len(ids))))
        if all(ids) and pool.claim(ids):
            named = arrivals if ids is arrivals.ids else replace(arrivals, ids=ids)
            return Screened(named, np.arange(len(ids)), refused)

    counted: list[int] = []
    first_index: dict[str, int] = {}
    ids, new, unnamed = [], [], arrivals.unnamed_mask.tolist()

    def belongs_to_another(name: str, index: int) -> bool:
        """An id can equal the position that names another event. The later gets a prime."""
        if name in first_index:
            holder_is_unnamed = unnamed[first_index[name]]
        elif name in pool.row_of:
            holder_is_unnamed = pool.is_unnamed(pool.row_of[name])
        else:
            return False
        return not arrivals.ids[index] or holder_is_unnamed != unnamed[index]

    for index, given in enumerate(arrivals.ids):
        event_id = given or str(last_seq + len(counted) + 1)
        while belongs_to_another(event_id, index):
            event_id += "'"
        if index not in refused:
            if event_id in first_index:
                original = rules.identity(arrivals.features, first_index[event_id])
            elif event_id in pool.row_of:
                original = rules.identity(pool.features, pool.row_of[event_id])
            else:
                original, first_index[event_id] = None, index
                new.append(len(counted))
            if original is None or original == rules.identity(arrivals.features, index):
                counted.append(index)
                ids.append(event_id)
                continue
            refused[index] = changed_id(event_id)
        if stop_at_refusal:
            refused = {index: refused[index]}
            break
    named = replace(arrivals.take(np.array(counted, np.int64)), ids=ids)
    return Screened(named, np.array(new, np.int64), refused)
