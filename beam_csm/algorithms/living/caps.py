"""Which members can make room for a newcomer, when each group may have only so many."""

import numpy as np

from beam_csm.events.columns import Floats, Integers, Mask
from beam_csm.events.rules import GROUPS
from beam_csm.jit.arrays import index_of
from beam_csm.jit.kernels import kernel

# The classes of rows. From 0 on, a class is the rows that the same members can make room for.
FITS, NEEDS_SEVERAL, HOPELESS = -1, -2, -3


@kernel
def classify(
    rule_columns: Integers,
    caps: Integers,
    costs: Floats,
    room: float,
    members: Integers,
    removable: Mask,
    losses: Floats,
    singletons: Floats,
    slack: float,
    rows: Integers,
) -> tuple[Integers, Mask]:
    """Sorts rows by who must leave to let them in.

    A row is `HOPELESS` if it is worth less alone than the cheapest such member loses, by more than
    `slack`. It `NEEDS_SEVERAL` if no one removable member is in all of its full groups. If there
    are `costs`, that member must also free as much as the row costs beyond the `room` that is left.

    Returns:
        Each row's class, and for each class from 0 on a mask of the slots that would make room.
    """
    size = len(members)
    groups = np.empty((len(caps), size), np.int64)
    for cap in range(len(caps)):
        for slot in range(size):
            groups[cap, slot] = rule_columns[members[slot], GROUPS + cap]
    classes, rivals, count = np.empty(len(rows), np.int64), np.empty((4, size), np.bool_), 0
    for place in range(len(rows)):
        row, is_blocked = rows[place], False
        for cap in range(len(caps)):
            group, in_group = rule_columns[row, GROUPS + cap], 0
            for slot in range(size):
                in_group += groups[cap, slot] == group
            if in_group >= caps[cap]:
                for slot in range(size):
                    could = rivals[count, slot] if is_blocked else removable[slot]
                    rivals[count, slot] = could and groups[cap, slot] == group
                is_blocked = True
        if len(costs) and costs[row] > room:
            for slot in range(size):
                could = rivals[count, slot] if is_blocked else removable[slot]
                rivals[count, slot] = could and costs[members[slot]] >= costs[row] - room
            is_blocked = True
        classes[place] = FITS
        if not is_blocked:
            continue
        cheapest = np.inf
        for slot in range(size):
            cheapest = min(cheapest, losses[slot] if rivals[count, slot] else np.inf)
        if singletons[row] < cheapest - slack or index_of(members, row) >= 0:
            needs_several = cheapest == np.inf and len(caps) > 1 and index_of(members, row) < 0
            classes[place] = NEEDS_SEVERAL if needs_several else HOPELESS
            continue
        classes[place] = _first_equal(rivals, count)
        count += classes[place] == count
        if count == len(rivals):
            rivals = _doubled(rivals)
    return classes, rivals[:count]


@kernel
def slots_to_free(
    rule_columns: Integers,
    caps: Integers,
    members: Integers,
    removable: Mask,
    losses: Floats,
    row: int,
) -> Integers:
    """The cheapest member of each of the row's full groups, unless one chosen before is in it too.

    It returns no slots if a full group has no removable member.
    """
    slots, count = np.empty(len(caps), np.int64), 0
    for cap in range(len(caps)):
        column, in_group, cheapest, has_room = GROUPS + cap, 0, -1, False
        for slot in range(len(members)):
            if rule_columns[members[slot], column] == rule_columns[row, column]:
                in_group, has_room = in_group + 1, has_room or index_of(slots[:count], slot) >= 0
                if removable[slot] and (cheapest < 0 or losses[slot] < losses[cheapest]):
                    cheapest = slot
        if in_group >= caps[cap] and not has_room:
            if cheapest < 0:
                return slots[:0]
            slots[count], count = cheapest, count + 1
    return slots[:count]


@kernel
def has_full_group(rule_columns: Integers, caps: Integers, members: Integers, row: int) -> bool:
    for cap in range(len(caps)):
        column, in_group = GROUPS + cap, 0
        for slot in range(len(members)):
            in_group += rule_columns[members[slot], column] == rule_columns[row, column]
        if in_group >= caps[cap]:
            return True
    return False


@kernel
def rule_out_full_groups(
    rule_columns: Integers,
    caps: Integers,
    members: Integers,
    member: int,
    rows: Integers,
    gains: Floats,
) -> None:
    """Sets to 0 the gains of the rows that share a full group with this member."""
    for cap in range(len(caps)):
        column, in_group = GROUPS + cap, 0
        group = rule_columns[member, column]
        for slot in range(len(members)):
            in_group += rule_columns[members[slot], column] == group
        for place in range(len(rows) if in_group >= caps[cap] else 0):
            gains[place] *= rule_columns[rows[place], column] != group


@kernel
def places_of_class(classes: Integers, wanted: int) -> Integers:
    places, count = np.empty(len(classes), np.int64), 0
    for place in range(len(classes)):
        places[count] = place
        count += classes[place] == wanted
    return places[:count]


@kernel
def _first_equal(table: Mask, row: int) -> int:
    for other in range(row):
        column = 0
        while column < table.shape[1] and table[other, column] == table[row, column]:
            column += 1
        if column == table.shape[1]:
            return other
    return row


@kernel
def _doubled(table: Mask) -> Mask:
    longer = np.empty((2 * len(table), table.shape[1]), np.bool_)
    for row in range(len(table)):
        for column in range(table.shape[1]):
            longer[row, column] = table[row, column]
    return longer
