"""A reference that follows its stream, and the notice that a fixed one has gone stale."""

import itertools
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beam_csm import Selector, oracles, select_rows
from beam_csm.engine import sampling
from beam_csm.engine.eviction.evicted import Evicted
from beam_csm.events.batch import EventBatch
from beam_csm.objectives.facility_location.objective import FacilityLocation

RULES = {
    "none": {},
    "one change": {"max_changes": 1},
    "swapping": {"algorithm": "swapping"},
    "textbook": {"textbook": True, "epsilon": 0.4},
    "decay": {"half_life": 9, "relevance": "w", "max_changes": 2},
    "expiry": {"max_age": 25, "max_changes": 1},
    "upserts": {"upsert": True, "delete_when": "gone", "caps": {"group": 2}, "id": "name"},
}
ORACLES = {
    "facility": lambda: oracles.FacilityLocation("x"),
    "cosine": lambda: oracles.FacilityLocation("x", metric="cosine", reference="follow"),
    "log-det": lambda: oracles.LogDet("x"),
    "sum": lambda: oracles.Sum((1, oracles.FacilityLocation("x")), (0.1, oracles.Score("w"))),
}


def drifting(count, seed=0, axes=2):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(count, axes)) + np.linspace(0, 8, count)[:, None]
    return [
        {
            "id": str(n),
            "name": str(rng.integers(count // 2 + 1)),
            "x": point.tolist(),
            "t": n,
            "w": float(rng.uniform(0.5, 2)),
            "group": n % 3,
            "gone": bool(rng.random() < 0.1),
        }
        for n, point in enumerate(points)
    ]


def around(centres, count, first=0):
    rng = np.random.default_rng(first)
    return [
        {
            "id": first + n,
            "t": first + n,
            "x": (centre + 0.1 * rng.normal(size=len(centre))).tolist(),
        }
        for n, centre in zip(range(count), itertools.cycle(np.array(centres, float)))
    ]


@pytest.fixture
def tiny(monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLE_SIZE", 6)
    monkeypatch.setattr(sampling, "_SAMPLE_PER_MEMBER", 1)


@pytest.mark.slow
@pytest.mark.usefixtures("tiny", "plain")
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("rules", RULES)
def test_batches_and_restores_change_no_delta_and_the_bounds_hold(rules):
    @settings(max_examples=6)
    @given(st.sampled_from(list(ORACLES)), st.integers(0, 99), st.integers(1, 30))
    def check(oracle, seed, stride):
        events, options = drifting(90, seed), {"time": "t", "max_candidates": 8, **RULES[rules]}
        whole = Selector(4, ORACLES[oracle](), **options)
        deltas, parts, found = whole.add_many(events), Selector(4, ORACLES[oracle](), **options), []
        for start in range(0, len(events), stride):
            found += parts.add_many(events[start : start + stride])
            parts = Selector.from_bytes(parts.to_bytes(), 4, ORACLES[oracle](), **options)
        assert found == deltas
        assert parts.snapshot() == (snapshot := whole.snapshot())
        members = set()
        for delta in deltas:
            assert len(delta.added) <= snapshot.max_changes
            assert set(delta.removed) <= members
            members = members - set(delta.removed) | set(delta.added)
            assert len(members) <= 4
        assert (members, snapshot.floor) == (set(snapshot.members), 0)

    check()


def best_and_bound(oracle, rules, seed, axes):
    """The best pair of all living events under the reference in use, and the certificate."""
    events, options = drifting(60, seed, axes), {"time": "t", "max_candidates": 4, **RULES[rules]}
    selector = Selector(2, ORACLES[oracle](), **options)
    selector.add_many(events)
    stream = selector._stream
    living = events[-25:] if rules == "expiry" else events
    batch = selector._intake.extract_and_admit(
        EventBatch(living), selector._oracle.features
    ).arrivals
    pool = stream._empty_pool()
    pool.extend(batch, np.arange(len(batch)))
    best = max(map(pool.objective.value, itertools.combinations(range(len(batch)), 2)))
    assert not selector.snapshot().history_complete
    return stream._decay.as_of(stream._now, best), selector.snapshot().upper_bound


@pytest.mark.usefixtures("tiny", "plain")
@pytest.mark.parametrize("rules", ["none", "decay", "expiry"])
@pytest.mark.parametrize("oracle", ORACLES)
def test_the_certificate_covers_evicted_events_under_the_present_reference(oracle, rules):
    for seed, axes in enumerate([2, 2, 12]):
        best, bound = best_and_bound(oracle, rules, seed, axes)
        assert best <= bound * (1 + 1e-9) < 100


@pytest.mark.usefixtures("plain")
def test_values_from_before_the_reference_changed_would_break_the_certificate(monkeypatch):
    def bound():
        selector = Selector(1, oracles.FacilityLocation("x", bandwidth=1), max_candidates=4)
        selector.add_many(around([[0] * 12], 3))
        # As if an event had been evicted that was then worth next to nothing.
        selector._stream._evicted = Evicted(1, np.array([1e-9]))
        return selector.snapshot().upper_bound

    assert bound() == pytest.approx(3)
    monkeypatch.setattr(Evicted, "of_unknown_values", lambda self: self)
    assert bound() < 2.9


@pytest.mark.parametrize("rules", [{}, {"max_changes": 1}, {"max_age": 900}, {"half_life": 200}])
def test_new_kinds_of_events_get_members(rules):
    selector = Selector(4, oracles.FacilityLocation("x", bandwidth=1), time="t", **rules)
    selector.add_many(around([[0, 0]], 1000))
    selector.add_many(around([[9, 0], [0, 9], [9, 9]], 1200, first=1000))
    late = [int(member) for member in selector.snapshot().members if int(member) >= 1000]
    assert {member % 3 for member in late} == {0, 1, 2}
    assert len(late) == (4 if rules.keys() & {"max_age", "half_life"} else 3)


def test_every_one_of_a_few_events_is_a_member_at_once():
    selector = Selector(10, oracles.FacilityLocation("x", bandwidth=1), max_changes=1)
    assert [selector.add({"id": n, "x": [99 * n]}).added for n in range(10)] == [
        [str(n)] for n in range(10)
    ]


@pytest.mark.usefixtures("tiny")
def test_the_sample_is_that_of_all_living_events_however_few_are_retained():
    samples = []
    for limit in (4, None):
        options = {"time": "t", "max_age": 100, "max_candidates": limit}
        selector = Selector(2, oracles.FacilityLocation("x"), **options)
        with warnings.catch_warnings(action="ignore"):
            selector.add_many(drifting(400))
        samples.append(selector._stream._reference.seqs.tolist())
        assert (len(selector._stream._pool) < 60) == (limit == 4)
    assert samples[0] == samples[1]
    assert len(samples[0]) == 6
    assert min(samples[0]) > 250


@pytest.mark.parametrize("rules", ["none", "decay", "expiry", "upserts"])
@pytest.mark.parametrize(("metric", "axes"), [("rbf", 3), ("cosine", 3), ("cosine", 80)])
def test_similarities_that_outlast_a_sample_are_those_of_a_fresh_start(
    monkeypatch, rules, metric, axes
):
    monkeypatch.setattr(sampling, "SAMPLE_SIZE", 20)
    options = {"time": "t", "max_candidates": 70, **RULES[rules]}
    selector = Selector(2, oracles.FacilityLocation("x", metric=metric), **options)
    events, compared, compare = drifting(300, axes=axes), set(), FacilityLocation._compare

    def counting(self, points, stale, first_row):
        compared.add(len(stale) < self.tiles.shape[1])
        compare(self, points, stale, first_row)

    monkeypatch.setattr(FacilityLocation, "_compare", counting)
    for start in range(0, len(events), 15):
        selector.add_many(events[start : start + 15])
        objective = selector._stream._pool.objective
        kept = getattr(objective, "inner", objective)
        (fresh := kept.empty()).append(kept.features)
        tiles = -(-len(kept) // kept.tiles.shape[2])
        assert np.array_equal(kept.tiles[:tiles], fresh.tiles[:tiles])
        assert np.array_equal(kept.peaks[:tiles], fresh.peaks[:tiles])
        assert (kept.singletons.tolist(), kept.ceiling()) == (
            fresh.singletons.tolist(),
            fresh.ceiling(),
        )
    assert compared == {True, False}


@pytest.mark.parametrize("oracle", ["facility", "log-det", "sum"])
def test_a_derived_bandwidth_stays_only_while_it_is_about_right(monkeypatch, oracle):
    monkeypatch.setattr(sampling, "SAMPLE_SIZE", 32)
    selector, samples, bandwidths = Selector(2, ORACLES[oracle](), time="t", max_age=64), set(), []
    for event in drifting(640):
        selector.add(event | {"x": [x * 1.004 ** event["t"] for x in event["x"]]})
        reference, resample = selector._stream._reference, selector._stream._unweighted.resample
        samples.add(reference.seqs.tobytes())
        bandwidths.append(np.ravel(reference.derived)[0])
        afresh = np.ravel(resample(reference.features, None).derived)[0]
        assert 1 / 1.25 < bandwidths[-1] / afresh < 1.25
    assert len(set(bandwidths)) < len(samples) / 2
    assert bandwidths[-1] > 5 * bandwidths[64]


def test_an_odd_first_vector_is_rejected_and_one_that_came_alone_shuts_out_no_others():
    events, rejected = [{"id": "odd", "x": [1, 2, 3]}, *around([[0, 0], [5, 5]], 9)], []
    Selector(2, oracles.FacilityLocation("x")).add_many(events, rejected.append)
    assert [each.line for each in rejected] == [1]
    selector, rejected = Selector(3, oracles.FacilityLocation("x")), []
    for event in events:
        selector.add_many([event], rejected.append)
    assert len(rejected) == 1
    assert selector.snapshot().seq == 9


def test_a_failing_function_undoes_a_new_reference():
    def count(events):
        if any(event["id"] == 5 for event in events):
            raise ValueError("no")
        return len(events)

    oracle, events = (
        oracles.Sum((1, oracles.FacilityLocation("x")), (1, count)),
        around([[0, 9]], 12),
    )
    deltas = Selector(3, oracle).add_many(events, on_rejected=lambda _: None)
    assert deltas == Selector(3, oracle).add_many(events[:5] + events[6:])


def test_select_rows_can_follow():
    events = around([[0, 0], [9, 0], [0, 9]], 90)
    ranking = select_rows(events, 3, oracles.FacilityLocation("x", reference="follow", bandwidth=1))
    assert sorted(ranking.positions % 3) == [0, 1, 2]


@pytest.mark.parametrize("metric", ["rbf", "cosine"])
def test_a_fixed_reference_is_called_stale_only_once_the_events_have_moved(metric):
    old, new = [[1, 1, 0, 0], [0, 1, 1, 0]], [[1, 1, 0, 0], [1, 1, 0, 1.5]]
    bandwidth = 2 if metric == "rbf" else None
    oracle = oracles.FacilityLocation(
        "x", reference=around(old, 200), metric=metric, bandwidth=bandwidth
    )
    selector = Selector(2, oracle)
    with warnings.catch_warnings(action="error"):
        selector.add_many(around(old, 3000, first=200))
    with pytest.warns(UserWarning, match="no longer describes the events.*follow"):
        selector.add_many(around(new, 600, first=4000))
