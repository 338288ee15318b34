"""The inner loops of facility location."""

import numpy as np
from numpy.typing import NDArray

from beam_csm.events.columns import Floats, Integers, Mask
from beam_csm.jit.arrays import row_range
from beam_csm.jit.kernels import kernel
from beam_csm.objectives.swaps import cheapest_slot, no_swaps

Points = NDArray[np.uint32]  # Unsigned, which spares kernels a test for negative indexes.

LANES = 32
_LONG_SCAN = 4 * LANES


@kernel
def store(tiles: Floats, peaks: Floats, points: Integers, block: Floats, first_row: int) -> Floats:
    """Writes a line of `block` for each of these points, and returns each row's value alone."""
    start, values, sums = 0, np.empty(block.shape[1]), np.empty(LANES)
    while start < len(values):
        tile, first_lane = divmod(first_row + start, LANES)
        count, similarities = min(LANES - first_lane, len(values) - start), tiles[tile]
        for place in range(len(points)):
            written = np.uint64(points[place])
            for step in range(count):
                row = np.uint64(start + step)
                similarities[written, np.uint64(first_lane + step)] = block[place, row]
        _find_peaks(similarities, peaks[tile], points)
        sums[:] = 0.0
        for point in range(len(similarities)):
            for lane in range(similarities.shape[1]):
                sums[lane] += max(similarities[point, lane], 0.0)
        for step in range(count):
            values[start + step] = sums[first_lane + step]
        start += count
    return values


@kernel
def copy_rows(source: Floats, rows: Integers, tiles: Floats, peaks: Floats) -> None:
    """Fills the first tiles with these rows of `source`. Ascending rows can move up in place."""
    points, flat, every_point = tiles.shape[1], source.reshape(-1), row_range(0, tiles.shape[1])
    offsets = np.empty(LANES, np.uint64)  # of each row's first similarity in the source
    for tile in range(-(-len(rows) // LANES)):
        own = rows[tile * LANES : (tile + 1) * LANES]
        for lane in range(len(own)):
            offsets[lane] = own[lane] // LANES * points * LANES + own[lane] % LANES
        for point in range(points):
            for lane in range(len(own)):
                tiles[tile, point, lane] = flat[offsets[lane] + np.uint64(point * LANES)]
            for lane in range(len(own), LANES):
                tiles[tile, point, np.uint64(lane)] = 0.0
        _find_peaks(tiles[tile], peaks[tile], every_point)


@kernel
def _find_peaks(tile: Floats, peaks: Floats, points: Integers) -> None:
    """Positive floats compare as their bits do, and only a maximum of integers is vectorised."""
    bits, peak_bits = tile.view(np.int64), peaks.view(np.int64)
    for place in range(len(points)):
        point, peak = np.uint64(points[place]), 0
        for lane in range(bits.shape[1]):
            peak = max(peak, bits[point, lane])
        peak_bits[point] = peak


@kernel
def serve(
    tiles: Floats, cached: Floats, cached_rows: Integers, members: Integers, every_prefix: bool
) -> tuple[Floats, Floats, Points, Floats, Floats]:
    """Assigns each reference point to its most similar member.

    Returns:
        Each point's highest and second highest similarity, and the slot of the highest; the
        members' losses; and the value of each prefix, or only that of the whole set in last place.
    """
    points = tiles.shape[1]
    best, second, owners = np.zeros(points), np.zeros(points), np.zeros(points, np.uint32)
    values, losses = np.zeros(len(members) + 1), np.zeros(len(members))
    for slot in range(len(members)):
        row = members[slot]
        place = row % len(cached)
        if cached_rows[place] != row:
            cached_rows[place] = row
            for point in range(points):
                cached[place, point] = tiles[row // LANES, point, row % LANES]
        for point in range(points):
            similarity = cached[place, point]
            owners[point] = slot if similarity > best[point] else owners[point]
            second[point] = max(second[point], min(similarity, best[point]))
            best[point] = max(best[point], similarity)
        if every_prefix:
            values[slot + 1] = best.sum()
    if len(members):
        total, owner, loss = 0.0, np.uint32(0), 0.0
        for point in range(points):  # Neighbours often share an owner, whose sum stays at hand.
            if owners[point] != owner:
                losses[owner], owner = loss, owners[point]
                loss = losses[owner]
            total, loss = total + best[point], loss + (best[point] - second[point])
        values[-1], losses[owner] = total, loss
    return best, second, owners, losses, values


@kernel
def _reached(peaks: Floats, levels: Floats, points: Points) -> int:
    """Lists the points at which a tile's peak is above the level, without a branch."""
    count = np.uint64(0)
    for point in range(len(levels)):
        points[count] = point
        count += np.uint64(peaks[point] > levels[point])
    return int(count)


@kernel
def lanes_needed(rows: Integers, index: int) -> tuple[np.uint64, np.uint64]:
    """The range of lanes that the rows from this index on need of their tile.

    It is unsigned, so that loops over it are vectorised, and whole vectors unless for one row.
    """
    tile, first = rows[index] // LANES, rows[index] % LANES
    last = first
    while index < len(rows) and rows[index] // LANES == tile:
        first, last = min(first, rows[index] % LANES), max(last, rows[index] % LANES)
        index += 1
    if first < last:
        first, last = first & ~7, last | 7
    return np.uint64(first), np.uint64(last + 1)


@kernel
def gains(tiles: Floats, peaks: Floats, best: Floats, rows: Integers) -> Floats:
    gains, sums, summed = np.empty(len(rows)), np.empty(LANES), -1
    points = np.empty(len(best), np.uint32)
    for index in range(len(rows)):
        tile = rows[index] // LANES
        if tile != summed:
            summed, similarities = tile, tiles[tile]
            first, stop = lanes_needed(rows, index)
            sums[:] = 0.0
            for place in range(_reached(peaks[tile], best, points)):
                point = points[place]
                high = best[point]
                for lane in range(first, stop):
                    sums[lane] += max(similarities[point, lane], high) - high
        gains[index] = sums[rows[index] % LANES]
    return gains


@kernel
def swaps(
    tiles: Floats,
    peaks: Floats,
    last_scan: Floats,
    tile_bests: Floats,
    members: Integers,
    best: Floats,
    second: Floats,
    owners: Points,
    losses: Floats,
    rows: Integers,
    removable: Mask,
    at_least: float,
) -> tuple[Floats, Integers]:
    """A long scan skips the tiles that had no swap last time, if nothing near them has changed.

    Args:
        last_scan: for two sizes of set, that size and each point's state at the last long scan.
        tile_bests: for those, each tile's largest gain and largest change; infinite where unknown.
    """
    changes, slots = no_swaps(len(rows))
    weakest = cheapest_slot(losses, removable)
    if weakest < 0:
        return changes, slots
    points, levels = np.empty(len(best), np.uint32), np.empty(len(best))
    for point in range(len(best)):
        high, low = best[point], second[point]
        levels[point] = low if removable[owners[point]] else high
    is_long, which = len(rows) > _LONG_SCAN, 0
    if is_long:
        which = _forget_changed_tiles(
            peaks, last_scan, tile_bests, members, levels, owners, losses, points
        )

    # By lane: the gain, what comes back of each member's loss, and the cheapest member to lose.
    gains, recovered = np.empty(LANES), np.empty((len(losses), LANES))
    costs, cheapest = np.empty(LANES), np.zeros(LANES, np.int64)
    touched, summed, is_hopeless = np.zeros(len(losses), np.bool_), -1, False
    for index in range(len(rows)):
        tile = rows[index] // LANES
        if tile != summed:
            summed, top_gain, top_change = (
                tile,
                tile_bests[which, tile, 0],
                tile_bests[which, tile, 1],
            )
            is_hopeless = is_long and max(top_change, top_gain - losses[weakest]) < at_least
            if is_hopeless:
                continue
            first, stop = (np.uint64(0), np.uint64(LANES)) if is_long else lanes_needed(rows, index)
            # A member that no row comes near costs its whole loss, so only the weakest counts.
            touched[weakest], similarities = True, tiles[tile]
            for lane in range(first, stop):
                gains[lane], costs[lane], recovered[weakest, lane] = 0.0, np.inf, 0.0
            for place in range(_reached(peaks[tile], levels, points)):
                point = points[place]
                high, low, owner = best[point], second[point], owners[point]
                if not touched[owner]:
                    touched[owner] = True
                    for lane in range(first, stop):
                        recovered[owner, lane] = 0.0
                for lane in range(first, stop):
                    similarity = similarities[point, lane]
                    gains[lane] += max(similarity, high) - high
                    recovered[owner, lane] += min(max(similarity, low), high) - low
            for slot in range(len(losses)):
                if touched[slot] and removable[slot]:
                    loss = losses[slot]
                    for lane in range(first, stop):
                        cost = loss - recovered[slot, lane]
                        cheapest[lane] = slot if cost < costs[lane] else cheapest[lane]
                        costs[lane] = min(cost, costs[lane])
                touched[slot] = False
            if is_long:
                top_gain, top_change = 0.0, -np.inf
                for lane in range(first, stop):
                    top_gain = max(top_gain, gains[lane])
                    top_change = max(top_change, gains[lane] - costs[lane])
                tile_bests[which, tile, 0], tile_bests[which, tile, 1] = top_gain, top_change
        if not is_hopeless:
            lane = rows[index] % LANES
            if gains[lane] - costs[lane] >= at_least:
                changes[index], slots[index] = gains[lane] - costs[lane], cheapest[lane]
    return changes, slots


@kernel
def _forget_changed_tiles(
    peaks: Floats,
    last_scan: Floats,
    tile_bests: Floats,
    members: Integers,
    levels: Floats,
    owners: Points,
    losses: Floats,
    points: Points,
) -> int:
    """Forgets the results of tiles that reach a point which has changed since the last long scan.

    Returns which of the two remembered scans serves a set of this size.
    """
    which = int(last_scan[0, 3, 0] != 0 and last_scan[0, 3, 0] != len(members))
    was, count, lowest = last_scan[which], 0, np.empty(len(levels))
    was[3, 0] = len(members)
    for point in range(len(levels)):
        owner, level, loss = members[owners[point]], levels[point], losses[owners[point]]
        points[count], lowest[count] = point, min(level, was[1, point])
        count += (owner != was[0, point]) | (level != was[1, point]) | (loss < was[2, point])
        was[0, point], was[1, point], was[2, point] = owner, level, loss
    for tile in range(len(peaks)):
        for place in range(count if tile_bests[which, tile, 1] < np.inf else 0):
            if peaks[tile, points[place]] > lowest[place]:
                tile_bests[which, tile, 1] = np.inf
                break
    return which


@kernel
def add_recovered_loss(
    tiles: Floats,
    best: Floats,
    second: Floats,
    rows: Integers,
    columns: Integers,
    weight: float,
    table: Floats,
) -> None:
    """`columns` has that of each reference point's owner, or −1."""
    for index in range(len(rows)):
        tile, lane = divmod(rows[index], LANES)
        for point in range(len(best)):
            if columns[point] >= 0 and tiles[tile, point, lane] > second[point]:
                recovered = min(tiles[tile, point, lane], best[point]) - second[point]
                table[index, columns[point]] += weight * recovered
