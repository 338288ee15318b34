"""The inner loops of the feature-based function."""

from typing import TypeAlias

import numpy as np

from beam_csm.events.columns import Floats, Integers
from beam_csm.jit.kernels import kernel

Tables: TypeAlias = tuple[Integers, Integers, Floats, bool]
"""The first arguments of each kernel: offsets, items, amounts, and whether φ is the logarithm."""


@kernel
def rise_of(total: float, amount: float, logarithmic: bool) -> float:
    """φ(total + amount) − φ(total)."""
    if logarithmic:
        return float(np.log1p(amount / (1 + total)))
    return float(np.sqrt(total + amount) - np.sqrt(total))


@kernel
def add_to_totals(
    offsets: Integers,
    items: Integers,
    amounts: Floats,
    log: bool,
    totals: Floats,
    value: float,
    members: Integers,
) -> Floats:
    """Adds these rows to the totals. Returns the value before each, and after the last."""
    prefixes = np.full(len(members) + 1, value)
    for slot in range(len(members)):
        gain = 0.0
        for entry in range(offsets[members[slot]], offsets[members[slot] + 1]):
            gain += rise_of(totals[items[entry]], amounts[entry], log)
            totals[items[entry]] += amounts[entry]
        prefixes[slot + 1] = prefixes[slot] + gain
    return prefixes


@kernel
def gains(
    offsets: Integers, items: Integers, amounts: Floats, log: bool, totals: Floats, rows: Integers
) -> Floats:
    gains = np.zeros(len(rows))
    for index in range(len(rows)):
        for entry in range(offsets[rows[index]], offsets[rows[index] + 1]):
            total = totals[items[entry]] if items[entry] < len(totals) else 0.0
            gains[index] += rise_of(total, amounts[entry], log)
    return gains


@kernel
def without_each(
    offsets: Integers,
    items: Integers,
    amounts: Floats,
    log: bool,
    totals: Floats,
    members: Integers,
) -> tuple[Floats, Floats, Floats, Integers]:
    """The losses; and for each item its least total without one member, φ's slope there, and the
    slot of its only holder, or −1. An only holder does not count towards that least total."""
    losses, least, slopes = np.zeros(len(members)), totals.copy(), np.zeros(len(totals))
    owners = np.full(len(totals), -1, np.int64)
    for slot in range(len(members)):
        loss = 0.0
        for entry in range(
            np.uint64(offsets[members[slot]]), np.uint64(offsets[members[slot] + 1])
        ):
            item = np.uint64(items[entry])
            rest = max(totals[item] - amounts[entry], 0.0)
            loss += rise_of(rest, amounts[entry], log)
            if rest == 0 and owners[item] < 0:
                owners[item] = slot
            elif rest < least[item]:
                least[item] = rest
        losses[slot] = loss
    for at in range(len(least)):
        slopes[at] = 1 / (1 + least[at]) if log else 0.5 / np.sqrt(max(least[at], 1e-300))
    return losses, least, slopes, owners


@kernel
def most_gains(
    offsets: Integers,
    items: Integers,
    amounts: Floats,
    log: bool,
    least: Floats,
    slopes: Floats,
    owners: Integers,
    costs: Floats,
    rows: Integers,
) -> Floats:
    most, recovered = np.empty(len(rows)), np.zeros(len(costs))
    touched = np.empty(len(costs), np.int64)
    for index in range(len(rows)):
        gain, count, best = 0.0, 0, 0.0
        for entry in range(np.uint64(offsets[rows[index]]), np.uint64(offsets[rows[index] + 1])):
            item, amount = np.uint64(items[entry]), amounts[entry]
            total = least[item] if item < np.uint64(len(least)) else 0.0
            # For a small amount the tangent is nearly as low, and far quicker.
            rise = amount * slopes[item] if 16 * amount < total else rise_of(total, amount, log)
            gain += rise
            owner = owners[item] if total > 0 else -1
            more = rise_of(0.0, amount, log) - rise if owner >= 0 else 0.0
            if more > 0:
                if recovered[owner] == 0:
                    touched[count], count = owner, count + 1
                recovered[owner] += more
        for place in range(count):
            best = max(best, recovered[touched[place]] - costs[touched[place]])
            recovered[touched[place]] = 0.0
        most[index] = gain + best
    return most


@kernel
def add_recovered_loss(
    offsets: Integers,
    items: Integers,
    amounts: Floats,
    log: bool,
    totals: Floats,
    leaving: Integers,
    rows: Integers,
    weight: float,
    table: Floats,
) -> None:
    # For each item, a linked list of the leaving members that hold it, with the total without each.
    size, node = 0, 0
    for row in leaving:
        size += offsets[row + 1] - offsets[row]
    heads, links = np.full(len(totals), -1, np.int64), np.empty(size, np.int64)
    columns, rests = np.empty(size, np.int64), np.empty(size)
    for column in range(len(leaving)):
        for entry in range(offsets[leaving[column]], offsets[leaving[column] + 1]):
            item = items[entry]
            links[node], columns[node] = heads[item], column
            rests[node] = max(totals[item] - amounts[entry], 0.0)
            heads[item], node = node, node + 1
    for index in range(len(rows)):
        for entry in range(offsets[rows[index]], offsets[rows[index] + 1]):
            item, amount = items[entry], amounts[entry]
            node = heads[item] if item < len(heads) else -1
            counted = rise_of(totals[item], amount, log) if node >= 0 else 0.0
            while node >= 0:
                table[index, columns[node]] += weight * (
                    rise_of(rests[node], amount, log) - counted
                )
                node = links[node]
