"""Each search gives the same bits in compiled code as in Python."""

import random

import numpy as np
import pytest

from beam_csm import Selector, oracles
from beam_csm.events import columns
from beam_csm.events.columns import Column
from beam_csm.objectives.coverage.objective import Coverage
from beam_csm.objectives.forms import FORMS, compiled_form
from beam_csm.objectives.score import _sum_as_numpy
from beam_csm.objectives.weighting import Decay, weighted
from beam_csm.search.greedy import greedy
from tests.algorithms.test_stalls import stream
from tests.living_model import with_costs
from tests.support import ORACLES, rich_events, tagged

COMPILED = [name for name, (oracle, _) in ORACLES.items() if compiled_form(oracle.objective(), 1)]
WEIGHTS = {"relevance": "weight", "half_life": 1.5, "time": "time"}


def trace(k, oracle, events, batch, **options):
    """The deltas and the algorithm's state after each batch, and then the ranking."""
    selector, steps = Selector(k, oracle, **options), []
    for start in range(0, len(events), batch):
        deltas = selector.add_many(events[start : start + batch], on_rejected=steps.append)
        state = selector._stream._algorithm.export(list)
        state.get("clock", [0]).pop()  # A draw that makes no difference to a move of one tick
        steps.append((deltas, state))
    return [*steps, selector.ranking()]


def check(monkeypatch, *arguments, **options):
    forms_made = []
    with monkeypatch.context() as patch:
        for kind, forms in FORMS.items():
            patch.setitem(FORMS, kind, forms._replace(compiled=lambda _: forms_made.append(None)))
        plain = trace(*arguments, **options)
    assert forms_made, "nothing would have been compiled"
    assert trace(*arguments, **options) == plain


def lively(events, seed):
    """With times, weights, repeated ids, groups, deletes and pins."""
    rng = random.Random(seed)
    return [
        event
        | {"time": 1e9 + n, "weight": rng.choice([1, 2, rng.random()]), "note": rng.randrange(2)}
        | {"name": rng.randrange(n // 2, n + 1), "a": rng.randrange(6), "b": rng.randrange(6)}
        | {"gone": rng.random() < 0.1, "pin": rng.random() < 0.03}
        for n, event in enumerate(events)
    ]


def living_rules(rng):
    return {
        "id": "name",
        "time": "time",
        "keep": "note",
        "upsert": True,
        "delete_when": "gone",
        "max_age": rng.choice([None, 10, 60]),
        "caps": rng.choice([{}, {"a": 2}, {"a": 1, "b": 1}]),
        "pin_when": rng.choice([None, "pin"]),
        "max_changes": rng.choice([1, 2, None]),
        "max_candidates": rng.choice([16, None]),
    }


def mixed(seed):
    """Drifting tags, with digests of earlier events and now and then a much larger one."""
    rng, lists = random.Random(seed), []
    for n in range(200):
        tags = rng.sample(range(2 * n, 2 * n + 150), rng.randint(0, 5))
        if lists and rng.random() < 0.1:
            tags = [tag for story in rng.choices(lists, k=rng.randint(2, 9)) for tag in story][:60]
        lists.append(tags if rng.random() < 0.98 else range(1000 * n, 1000 * n + 3 * n))
    return tagged(lists)


def settings(rng, algorithm):
    return {
        "algorithm": algorithm,
        "max_changes": rng.choice([1, 1, 3, None] if algorithm == "guarded-swap" else [30, None]),
        "min_gain": rng.choice([0, 0.05, 0.05, 0.5, 3]),
        "max_candidates": rng.choice([6, 40, None]),
    }


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["check-point", "guarded-swap", "living"])
@pytest.mark.parametrize("weights", [{}, WEIGHTS], ids=["plain", "weighted"])
@pytest.mark.parametrize("name", COMPILED)
def test_each_objective_gives_the_same_bits(monkeypatch, name, weights, algorithm):
    for seed, k in enumerate([1, 2, 3, 6, 20]):
        rng, events = random.Random(seed), lively(rich_events(120, seed), seed)
        options = living_rules(rng) if algorithm == "living" else settings(rng, algorithm)
        if name == "score":  # Without a min_gain, it runs on a heap.
            options["min_gain"] = options.get("min_gain") or 0.05
        check(monkeypatch, k, ORACLES[name][0], events, 1 + 15 * seed, **options | weights)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_digests_and_sidesteps_go_the_same_way_on_a_living_shelf(monkeypatch, seed):
    rng = random.Random(seed)
    k, batch, events = rng.choice([2, 4, 9]), rng.choice([1, 7, 200]), lively(mixed(seed), seed)
    check(monkeypatch, k, oracles.Coverage("tags"), events, batch, **living_rules(rng))


@pytest.mark.slow
def test_a_pace_and_a_budget_go_the_same_way(monkeypatch):
    for seed in range(12):
        rng, events = random.Random(seed), with_costs(lively(mixed(seed), seed))
        options = living_rules(rng) | {"max_swaps": rng.choice(["1/5s", "3/40s"])}
        options |= {"cost": "cost", "budget": rng.choice([0.9, 2, 100])}
        check(monkeypatch, rng.choice([2, 9]), oracles.Coverage("tags"), events, 7, **options)


def test_scores_are_summed_in_numpys_order():
    scores = np.random.default_rng(0).lognormal(0, 5, 128)
    assert [_sum_as_numpy(scores[:n]) for n in range(129)] == [scores[:n].sum() for n in range(129)]


@pytest.mark.parametrize("algorithm", ["check-point", "guarded-swap"])
@pytest.mark.parametrize("seed", range(20))
def test_digests_giants_vetoes_and_evictions_go_the_same_way(monkeypatch, seed, algorithm):
    rng = random.Random(seed)
    k, batch = rng.choice([1, 2, 4, 9, 20, 30]), rng.choice([1, 7, 200])
    check(monkeypatch, k, oracles.Coverage("tags"), mixed(seed), batch, **settings(rng, algorithm))


@pytest.mark.parametrize("options", [{}, {"max_changes": 1}])
@pytest.mark.parametrize("kind", ["digest", "plateau", "pairs", "giant"])
def test_stalls_end_the_same_way(monkeypatch, kind, options):
    check(monkeypatch, 20, oracles.Coverage("tags"), tagged(stream(kind, 20)[0]), 9, **options)


def test_a_subclass_keeps_its_own_evaluation():
    assert compiled_form(Coverage(), 1)
    assert not compiled_form(type("Own", (Coverage,), {})(), 1)


@pytest.mark.parametrize("seed", range(3))
def test_a_scan_that_skips_tiles_answers_as_short_ones_do(seed):
    rng = np.random.default_rng(seed)
    track = rng.integers(-1, 2, (700, 2)).cumsum(axis=0)  # On a grid, where many values tie.
    oracle = oracles.FacilityLocation("at", reference=track[::9], bandwidth=2)
    objective, events = oracle.objective(), [{"at": point} for point in track]
    objective.append(oracle.features(events[:200], {}))
    sets = [objective.evaluate(rng.choice(200, size, replace=False).tolist()) for size in (6, 8, 9)]
    for step in range(200, 700, 4):
        objective.append(oracle.features(events[step : step + 4], {}))
        which, rows = rng.choice(3, p=[0.6, 0.3, 0.1]), np.arange(len(objective))
        solution = sets[which]
        question = rng.random(len(solution.members)) < 0.9, rng.choice([0.01, 0.3])
        changes, slots = solution.swaps(rows, *question)
        parts = [solution.swaps(part, *question) for part in np.array_split(rows, 23)]
        assert changes.tolist() == [change for part in parts for change in part[0]]
        assert slots.tolist() == [slot for part in parts for slot in part[1]]
        row = int(changes.argmax() if step % 5 else rng.choice(rows))
        if row not in solution.members:
            sets[which] = solution.swapped(max(slots[row], 0), row)


@pytest.mark.parametrize(("items", "most"), [(12, 2), (300, 2), (300, 12), (5000, 9)])
def test_greedys_short_cuts_among_ties_change_no_pick(items, most):
    rng, oracle = random.Random(items), oracles.Coverage("tags")
    events = [{"tags": rng.sample(range(items), rng.randint(0, most))} for _ in range(1500)]
    objective = oracle.objective()
    objective.append(oracle.features(events, {}))
    chosen, rows = objective.evaluate(()), np.arange(len(events))
    picked = greedy(chosen, rows, 15).members
    while len(chosen.members) < 15 and (gains := chosen.gains(rows)).max() > 0:
        chosen = chosen.plus(int(gains.argmax()))
    assert picked == chosen.members


@pytest.mark.parametrize("metric", ["rbf", "cosine"])
def test_similarities_do_not_depend_on_how_rows_were_added_moved_or_asked_about(metric):
    rng = np.random.default_rng(0)
    points, weights = rng.normal(size=(300, 5)), rng.random((300, 2))
    oracle = oracles.FacilityLocation("at", reference=points[:40], metric=metric)
    features = *oracle.features([{"at": at} for at in points], {}), Column.of_matrix(weights)

    def holding(rows, step):
        objective = weighted(oracle.objective().empty(), Decay())
        for start in range(0, len(rows), step):
            objective.append(columns.take(features, rows[start : start + step]))
        return objective

    rows = np.sort(rng.choice(300, 170, replace=False))
    whole, singly = holding(np.arange(300), 300), holding(rows, 1)
    scattered = whole.evaluate(rows[:6].tolist()).gains(rows[::7])
    whole.retire()
    (moved := whole.empty()).expect_rows_of(whole, rows)
    moved.append(columns.take(features, rows))
    assert moved.inner.tiles is whole.inner.tiles
    one_by_one = [singly.evaluate(range(6)).gains(np.array([row]))[0] for row in range(170)]
    assert moved.evaluate(range(6)).gains(np.arange(170)).tolist() == one_by_one
    assert scattered.tolist() == one_by_one[::7]
    assert (moved.inner.peaks[:6] == singly.inner.peaks[:6]).all()
    alone = singly.inner.evaluate(()).gains(np.arange(170))
    assert moved.inner.singletons.tolist() == singly.inner.singletons.tolist() == alone.tolist()
