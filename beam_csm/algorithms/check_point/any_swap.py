"""Any-Swap: one step from one set towards another."""


def any_swap(base: tuple[int, ...], target: tuple[int, ...], moves: int) -> tuple[int, ...]:
    """Adds at most `moves` of the target's members, and drops as many of the others.

    The paper stops when few members are left to drop. That breaks the bound when `base` is the
    smaller set, as it is early in a stream, so here it is the additions that are counted.
    """
    in_base, in_target = set(base), set(target)
    entering = [row for row in target if row not in in_base]
    if len(entering) <= moves:
        return target
    leaving = set([row for row in base if row not in in_target][:moves])
    return (*(row for row in base if row not in leaving), *entering[:moves])
