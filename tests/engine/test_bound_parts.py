"""The parts of a certificate, each by brute force. A snapshot shows only the least of them."""

import random
from collections import Counter
from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pytest

from beam_csm.engine.certificate import allowing_for_rounding
from beam_csm.engine.eviction.until_expiry import EvictedUntilExpiry
from beam_csm.engine.ruled_bound import ruled_bound
from beam_csm.events.rules import GROUPS, KIND, PIN
from tests.support import ORACLES, loaded, rich_events


@pytest.mark.parametrize("name", ["score", "coverage"])
def test_the_bound_under_caps_and_pins_holds_and_is_exact_for_a_score_under_one_cap(name):
    (oracle, formula), k = ORACLES[name], 4
    for seed in range(40):
        rng, events = np.random.default_rng(seed), rich_events(8, seed)
        caps, pins = [2, 2][: seed % 3], tuple(range(seed % 5 % 3))
        marks = rng.integers(0, 3, (8, GROUPS + len(caps)))
        marks[:, KIND] = PIN * (np.arange(8) < len(pins))
        sets = (pins + more for n in range(k - len(pins) + 1) for more in combinations(range(8), n))
        allowed = [
            rows
            for rows in sets
            if len(set(rows)) == len(rows)
            and all(n <= 2 for group in marks[rows, GROUPS:].T for n in Counter(group).values())
        ]
        best = max(formula([events[row] for row in rows]) for rows in allowed)
        solution = loaded(oracle, events).evaluate(random.Random(seed).choice(allowed))
        bound = ruled_bound(solution, marks, caps, np.empty(0), k)
        assert bound >= best - 1e-9
        if name == "score" and len(caps) < 2:
            assert bound == pytest.approx(best)
        assert ruled_bound(solution, marks, caps, np.array([100.0]), k) >= 100


def test_only_rounding_error_is_taken_for_optimality():
    assert allowing_for_rounding(1 + 1e-13, 1.0) == 1
    assert 1 + 1e-9 < allowing_for_rounding(1 + 1e-9, 1.0) < 1 + 2e-9
    assert allowing_for_rounding(3.0, 1.0) == 3


@pytest.mark.parametrize("seed", range(6))
def test_every_evicted_event_is_remembered_for_as_long_as_it_lives(seed):
    rng, k, max_age = np.random.default_rng(seed), 2, 24
    values, ends = rng.random(60), np.zeros(60, np.int64)
    # A summary that lists its rows.
    solution = SimpleNamespace(
        objective=SimpleNamespace(singletons=values),
        outline=lambda k, earlier, rows: np.append(earlier, rows),
    )
    forgone = EvictedUntilExpiry(max_age)
    for now in range(130):
        if now % 5 == 0 and now < 100:
            rows = now // 5 * 3 + np.arange(3)
            ends[rows] = now + rng.integers(1, max_age + 1, 3)
            forgone = forgone.alive_at(now).plus(solution, rows, ends[rows], k, now)
            forgone = EvictedUntilExpiry.from_chunks(forgone.to_chunks(), True, max_age)
        evicted, alive = forgone.evicted(now), np.flatnonzero(ends > now)
        assert set(alive) <= set(evicted.summary)
        assert all(ends[int(row)] >= now - max_age for row in evicted.summary)
        largest = np.sort(values[alive])[::-1][:k]
        assert (np.sort(evicted.singletons)[::-1][: len(largest)] >= largest).all()
        assert len(forgone.summaries) <= 2
    assert evicted.count == 0
