"""What is remembered of evicted events covers every one of them, and keeps the bound close."""

from functools import cache
from itertools import combinations
from pathlib import Path

import msgpack
import numpy as np
import pytest

from beam_csm import Selector, oracles
from beam_csm.engine.eviction.evicted import Evicted
from beam_csm.objectives.bounds import boxes, prices
from beam_csm.objectives.bounds.item_floor import ItemFloor
from beam_csm.objectives.facility_location import bound
from tests.engine.evictions import CAP, FUNCTIONS, K, stream
from tests.support import loaded

GOLDEN = Path(__file__).parents[1] / "golden"
SEEDS = range(3)
NEVER_TIGHT = ("log-det-cosine",)


@cache
def optima(name, seed):
    """By brute force, for each number of events."""
    events, best = stream(seed), [0.0]
    for count, last in enumerate(events):
        sets = combinations(events[:count], min(K - 1, count))
        best.append(max(best[-1], *(FUNCTIONS[name][1]([*others, last]) for others in sets)))
    return best


def least_slack(selector, name, seed):
    """Of the bound over the optimum, through the rest of the stream."""
    slacks = []
    for event in stream(seed)[selector.snapshot().seq :]:
        selector.add(event)
        snapshot = selector.snapshot()
        slacks.append(snapshot.upper_bound - optima(name, seed)[snapshot.seq])
    return min(slacks)


def forgetful(name, cap=CAP):
    """Swapping leaves a poor set, so that the optimum lies among the evicted events."""
    return Selector(K, FUNCTIONS[name][0], max_candidates=cap, algorithm="swapping")


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_bound_covers_the_optimum_under_tiny_caps(monkeypatch, name):
    monkeypatch.setattr(
        boxes, "_FEWEST_BOXES", 64 if name in ("facility-both", "facility-cosine") else 4
    )
    for seed in SEEDS:
        for cap in (1, 6):
            assert least_slack(forgetful(name, cap), name, seed) >= -1e-9


@pytest.mark.parametrize("name", [name for name in FUNCTIONS if name not in NEVER_TIGHT])
def test_the_bound_fails_if_the_summary_misses_events(monkeypatch, name):
    plus = Evicted.plus

    def only_the_first(self, *arguments):
        grown = plus(self, *arguments)
        summary = self.summary if self.count else grown.summary
        return Evicted(grown.count, grown.singletons, grown.joint_gain, summary)

    monkeypatch.setattr(Evicted, "plus", only_the_first)
    assert any(least_slack(forgetful(name, 1), name, seed) < -1e-3 for seed in SEEDS)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_stored_record_of_evicted_events_opens_and_still_covers_them(name, version):
    stored = msgpack.unpackb((GOLDEN / f"evicted-v{version}.msgpack").read_bytes())[name]
    options = {"k": K, "oracle": FUNCTIONS[name][0], "max_candidates": CAP, "algorithm": "swapping"}
    selector = Selector.from_bytes(stored["bytes"], **options)
    snapshot = selector.snapshot()
    assert (snapshot.members, snapshot.history_complete) == (stored["members"], False)
    assert optima(name, 0)[snapshot.seq] - 1e-9 <= snapshot.upper_bound
    assert snapshot.upper_bound <= 1.01 * stored["upper_bound"]
    again = Selector.from_bytes(selector.to_bytes(), **options)
    assert again.snapshot() == snapshot
    assert least_slack(selector, name, 0) == least_slack(again, name, 0) >= -1e-9


def evicted_by(oracle, events, k=5, cap=16):
    """The summary, the retained objective, and the places of the evicted events."""
    selector = Selector(k, oracle, max_candidates=cap)
    selector.add_many(events)
    gone = [n for n, event in enumerate(events) if event["id"] not in selector._stream._pool.row_of]
    return selector._stream._evicted.summary, selector._stream._pool.objective, np.array(gone)


@pytest.mark.parametrize("name", ["facility-boxes", "facility-both", "facility-cosine"])
def test_every_evicted_point_lies_in_a_box(name):
    oracle, events = FUNCTIONS[name][0], stream(2, 700)
    summary, objective, gone = evicted_by(oracle, events)
    boxed = bound.EvictedSummary.read(summary, objective).boxes
    points = oracle.features(events, {})[0].values.reshape(len(events), 1, -1)[gone]
    assert ((boxed.lows <= points) & (points <= boxed.highs)).all(axis=2).any(axis=1).all()
    assert len(boxed.table) <= 256 < boxed.counts.sum() == len(gone)


@pytest.mark.parametrize("seed", range(3))
def test_the_floor_of_prices_accounts_for_the_largest_surpluses(seed):
    oracle, events = FUNCTIONS["facility-floor"][0], stream(seed, 300)
    summary, objective, gone = evicted_by(oracle, events, k=2)
    peaks, _, floor = bound.EvictedSummary.read(summary, objective)
    everything = loaded(oracle, [events[n] for n in gone])
    actual = np.sort(everything.surpluses(floor.prices, np.arange(len(gone))))
    remembered = np.sort(np.append(floor.dropped_surpluses, floor.surpluses))
    assert floor.prices.any()
    assert (actual[-2:] <= remembered[-2:] + 1e-12).all()
    assert (everything.peaks <= peaks).all()


def test_the_floor_of_items_accounts_for_the_largest_surpluses():
    oracle, events = FUNCTIONS["coverage"][0], stream(0, 300)
    summary, _, gone = evicted_by(oracle, events)
    floor = ItemFloor.read(summary)
    hashes = oracle.features(events, {})[0]
    actual = sorted(np.isin(hashes.row(n), floor.hashes, invert=True).sum() for n in gone)
    assert len(floor.hashes) >= 3
    assert (actual[-5:] <= floor.surpluses).all()


def zipf(rng, count):
    popularity = 1 / np.arange(1, 5001)
    return rng.choice(5000, (count, 60), p=popularity / popularity.sum()).tolist()


RNG = np.random.default_rng(0)
BITS, CUBE = RNG.integers(0, 2, (6000, 32)), RNG.random((6000, 3))
TRACK = np.c_[np.linspace(0, 6, 6000), np.sin(np.linspace(0, 6, 6000))]


@pytest.mark.parametrize(
    ("oracle", "values", "certified"),
    [
        (oracles.FacilityLocation("x", reference=BITS[:128]), BITS, 0.92),
        (oracles.FacilityLocation("x", reference=CUBE[:256], bandwidth=0.2), CUBE, 0.8),
        (oracles.FacilityLocation("x", reference=TRACK[::20], bandwidth=0.2), TRACK, 0.95),
        (oracles.LogDet("x", bandwidth=1, scale=10), TRACK, 0.9),
        (oracles.LogDet("x", bandwidth=12), BITS, 0.8),
        (oracles.FeatureBased("x"), RNG.exponential(size=(6000, 16)), 0.97),
        (oracles.Coverage("x"), zipf(RNG, 6000), 0.8),
    ],
    ids=["bits", "cube", "track", "log-det", "log-det-bits", "feature-based", "common-items"],
)
def test_the_certificate_stays_close_after_many_evictions(oracle, values, certified):
    selector = Selector(20, oracle, max_candidates=600)
    selector.add_many({"x": value} for value in values)
    snapshot = selector.snapshot()
    assert certified <= snapshot.value / snapshot.upper_bound < 1


def test_a_search_for_prices_stops_when_its_work_is_spent(monkeypatch):
    surveys, bound = [], prices._bound
    monkeypatch.setattr(prices, "search", prices.search.__wrapped__)
    monkeypatch.setattr(prices, "_bound", lambda *given: surveys.append(1) or bound(*given))
    selector = Selector(5, oracles.Coverage("x"))
    selector.add_many({"x": items} for items in zipf(np.random.default_rng(1), 200))
    steps, bounds = [], []
    for work in (10**9, 2 * 10**5):
        monkeypatch.setattr(prices, "WORK", work)
        bounds.append(selector.snapshot().upper_bound)
        steps.append(len(surveys) - sum(steps))
    assert steps[1] <= 20 < steps[0]
    assert bounds[0] <= bounds[1]
