"""The paper's hard instances. Each is a stream whose last event changes what is best."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from beam_csm import checks
from beam_csm.errors import OptionError
from beam_csm.oracles import Coverage

Event = dict[str, Any]


class HardInstance(NamedTuple):
    """Events with an `id` field, their oracle, and the best value of k of them."""

    events: list[Event]
    oracle: Any
    optimum: float


def perfect_alignment(k: int, *, against: Iterable[str] = (), seed: int = 0) -> HardInstance:
    """2k events of one item each, then one that covers k of those (Example 3.3, Theorem 5.7).

    Args:
        against: ids, among the first 2k, whose items the last event covers. Pass what a
            deterministic algorithm holds after those events to make all of it redundant.
        seed: draws the rest of the k items.
    """
    checks.whole("k", k)
    items = [f"u{number}" for number in range(2 * k)]
    aimed = set(against)
    if len(aimed) > k or not aimed.issubset(items):
        raise OptionError(f"against must be at most {k} of the ids u0 to {items[-1]}")
    shuffled = [items[at] for at in np.random.default_rng(seed).permutation(len(items))]
    covered = sorted(shuffled, key=lambda item: item not in aimed)[:k]
    events = [{"id": item, "items": [item]} for item in items]
    return HardInstance([*events, {"id": "r", "items": covered}], Coverage("items"), 2.0 * k - 1)


def lifted_family(k: int, *, groups: int = 10, seed: int = 0) -> HardInstance:
    """Groups of k equal events, then one that goes well with one group only (Theorem 5.6).

    Args:
        seed: the last event favours group `seed % groups`. No earlier event depends on it, so
            `groups` seeds in a row are the whole of the theorem's distribution.
    """
    checks.whole("k", k)
    checks.whole("groups", groups)
    events: list[Event] = [
        {"id": f"a{group}.{copy}", "group": group} for group in range(groups) for copy in range(k)
    ]
    return HardInstance([*events, {"id": "r", "favours": seed % groups}], _Lifted(k), 2 - 1 / k)


@dataclass(frozen=True)
class _Lifted:
    """The expectation of the paper's g when each group is present with chance (its events) / k."""

    k: int

    def __call__(self, events: Sequence[Event]) -> float:
        counts = Counter(event["group"] for event in events if "group" in event)
        favoured = next((event["favours"] for event in events if "favours" in event), None)
        perfect = counts.pop(favoured, 0) / self.k
        # These are the chances that none, one, two, or more of the other groups are present.
        none, one, two, more = 1.0, 0.0, 0.0, 0.0
        for count in sorted(counts.values()):
            p, q = count / self.k, 1 - count / self.k
            none, one, two, more = none * q, one * q + none * p, two * q + one * p, more + two * p
        if favoured is None:
            return one + 5 / 3 * two + 2 * more
        return 2 * perfect + (1 - perfect) * (none + 4 / 3 * one + 5 / 3 * two + 2 * more)
