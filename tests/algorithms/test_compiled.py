"""The compiled loops against the classes that they stand in for."""

import random

import numpy as np
import pytest

from beam_csm import Selector, oracles
from beam_csm.algorithms.check_point.filled import FilledCheckPoint
from beam_csm.algorithms.guarded_swap import GuardedSwap
from beam_csm.objectives import typed
from beam_csm.objectives.coverage.objective import Coverage
from tests.algorithms.test_stalls import stream
from tests.support import ORACLES, rich_events, tagged

TYPED = [name for name, (oracle, _) in ORACLES.items() if typed.is_typed(oracle.objective(), 1)]
PLAIN = FilledCheckPoint, GuardedSwap


def trace(k, oracle, events, batch, **options):
    """The deltas and the algorithm's state after each batch, and which class it was."""
    selector, steps = Selector(k, oracle, **options), []
    for start in range(0, len(events), batch):
        deltas = selector.add_many(events[start : start + batch])
        state = selector._stream._algorithm.export(list)
        state.get("clock", [0]).pop()  # A draw that makes no difference to a move of one tick
        steps.append((deltas, state))
    return [*steps, selector.ranking()], type(selector._stream._algorithm)


def check(monkeypatch, *arguments, **options):
    compiled, kind = trace(*arguments, **options)
    with monkeypatch.context() as patch:
        patch.setattr(typed, "_TYPES", {})
        plain, plain_kind = trace(*arguments, **options)
    assert plain_kind in PLAIN
    assert kind not in PLAIN
    assert compiled == plain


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


@pytest.mark.parametrize("algorithm", ["check-point", "guarded-swap"])
@pytest.mark.parametrize("name", TYPED)
def test_each_objective_gives_the_same_bits(monkeypatch, name, algorithm):
    for seed, k in enumerate([1, 2, 3, 6, 20]):
        events, options = rich_events(120, seed), settings(random.Random(seed), algorithm)
        check(monkeypatch, k, ORACLES[name][0], events, 1 + 15 * seed, **options)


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
    assert not typed.is_typed(type("Own", (Coverage,), {})(), 1)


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
