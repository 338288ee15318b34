import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beam_csm import Selector, oracles
from beam_csm.engine.eviction.evicted import Evicted
from beam_csm.objectives.bounds import boxes
from tests.support import MODES, ORACLES, optimum, rich_events, tagged


def least_slack(name, events, k, **options):
    """The least of upper_bound − optimum over all prefixes."""
    oracle, formula = ORACLES[name]
    selector, slacks = Selector(k, oracle, **options), []
    for count, event in enumerate(events, 1):
        selector.add(event)
        snapshot = selector.snapshot()
        assert snapshot.upper_bound >= snapshot.value
        slacks.append(snapshot.upper_bound - optimum(formula, events[:count], k))
    return min(slacks)


@pytest.mark.parametrize("name", ORACLES)
@settings(max_examples=12)
@given(
    st.integers(0, 10**6),
    st.integers(1, 3),
    st.sampled_from([1, 2, 4, None]),
    st.sampled_from(list(MODES.values())),
)
def test_the_bound_covers_the_optimum_evicted_events_included(name, seed, k, cap, mode):
    assert least_slack(name, rich_events(10, seed), k, max_candidates=cap, **mode) >= -1e-9


@pytest.mark.parametrize("name", ["coverage", "facility-rbf"])
def test_the_bound_fails_if_evicted_events_are_forgotten(monkeypatch, name):
    monkeypatch.setattr(Evicted, "plus", lambda self, *arguments: self)
    options = {"algorithm": "swapping", "max_candidates": 1}
    assert min(least_slack(name, rich_events(10, seed), 2, **options) for seed in range(5)) < -0.1


@pytest.mark.parametrize("name", ["weighted-coverage", "facility-rbf"])
def test_prices_certify_nearly_the_true_ratio(name):
    (oracle, formula), events = ORACLES[name], rich_events(30)
    selector = Selector(3, oracle)
    selector.add_many(events)
    assert selector.snapshot().upper_bound <= 1.06 * optimum(formula, events, 3)


def test_boxes_keep_the_bound_valid_and_close_after_many_evictions(monkeypatch):
    points = np.random.default_rng(0).random((3000, 2))
    oracle = oracles.FacilityLocation("at", reference=points[:300], bandwidth=0.2)

    def snapshot(max_candidates):
        selector = Selector(10, oracle, max_candidates=max_candidates, min_gain=0)
        selector.add_many({"at": point} for point in points)
        return selector.snapshot()

    best_known = snapshot(None).value
    assert best_known <= snapshot(20).upper_bound < 1.12 * best_known
    monkeypatch.setattr(boxes, "MOST_AXES", 0)
    assert snapshot(20).upper_bound > 1.2 * best_known


@pytest.mark.parametrize("mode", MODES.values(), ids=MODES)
def test_ever_new_ids_and_items_reach_a_flat_state_size(mode):
    selector, sizes = Selector(10, oracles.Coverage("tags"), max_candidates=50, **mode), []
    rng = random.Random(0)
    events = tagged([f"{n}-{j}" for j in range(rng.randint(1, 3 + n // 300))] for n in range(3000))
    for start in range(0, len(events), 10):
        selector.add_many(events[start : start + 10])
        pool = selector._stream._pool
        sizes.append(len(selector.to_bytes()))
        assert len(pool.row_of) == len(pool) <= 50 + 5 * 10
        assert pool.objective.vocabulary_size <= 12 * len(pool)
    # Events grow from 2 items to 6 on average, and the state with them, but not with their number.
    assert max(sizes[-50:]) < 2.5 * max(sizes[50:100])


def test_the_default_limit_is_finite():
    selector = Selector(5, oracles.Coverage("tags"))
    selector.add_many(tagged([n] for n in range(9000)))
    assert len(selector._stream._pool) <= 4096 + 4 * 5
    assert not selector.snapshot().history_complete


@pytest.mark.parametrize(("count", "complete"), [(8, True), (30, False)])
def test_history_is_complete_until_something_is_evicted(count, complete):
    selector = Selector(2, oracles.Coverage("tags"), max_candidates=8)
    selector.add_many(tagged([n] for n in range(count)))
    assert selector.snapshot().history_complete is complete


def test_eviction_keeps_an_event_that_matters_only_later():
    early = [range(100), range(100, 190), range(200, 280)]
    events = tagged([*early, *([1000 + n] for n in range(200)), range(195)])
    selector = Selector(2, oracles.Coverage("tags"), max_candidates=10, algorithm="guarded-swap")
    selector.add_many(events)
    assert selector.snapshot().members == ["e2", "e203"]
