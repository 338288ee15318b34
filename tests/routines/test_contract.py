"""What every routine must do. A new routine joins by its name in the registry."""

import subprocess
import sys

import numpy as np
import pytest

from beam_csm import OptionError, Selector, oracles
from beam_csm.events.columns import take
from beam_csm.routines.base import Draws
from beam_csm.routines.registry import ROUTINES, find_routine
from beam_csm.testing import best_value, deltas_apply_in_order, recourse_at_most, size_at_most
from tests.living_model import Model, living_events
from tests.routines.exact import Cover, distribution, lifted_base, random_cover, random_general
from tests.support import ORACLES

ROUNDING = 1e-7


class PlainGreedy:
    """A user's routine. Nothing outside it gains more than its average member, so α = 1/2."""

    def __init__(self, alpha=0.5):
        self.alpha = alpha

    def select(self, objective, candidates, size, rng):
        rows, left = [], candidates.tolist()
        while left and len(rows) < size:
            rows.append(max(left, key=lambda row: objective.value([*rows, row])))
            left.remove(rows[-1])
        return rows


OPTIONS = {name: name for name in ROUTINES} | {"custom": PlainGreedy()}
ALL = list(OPTIONS)
GENERAL = [name for name in ALL if name != "concave-rounding"]
FOLDING = ["local-search", "greedy-with-certificate", "anchored-greedy", "concave-rounding"]


def solved(name, instance, count, size):
    """The routine's α, and its certificate for the first `count` events."""
    routine, objective = find_routine(OPTIONS[name]), instance.objective()
    alpha = routine.guarantee(size, objective.is_coverage)
    return alpha, routine.solve(objective, np.arange(count), size, None)


def assert_robust(routine, instance, size, **definition):
    objective, rows = instance.objective(), range(len(instance.events))
    chances = distribution(routine.solve(objective, np.array(rows), size, None))
    assert all(len(drawn) <= size and drawn <= set(rows) for drawn in chances)
    ratio = instance.worst_ratio(chances, rows, size, **definition)
    alpha = routine.guarantee(size, objective.is_coverage)
    assert ratio >= alpha - ROUNDING, f"claims {alpha:.3f} and keeps {ratio:.3f}"


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_robust_against_every_coverage_future(name, size):
    instances = [Cover(np.eye(2 * size)), *(random_cover(seed) for seed in range(25))]
    for instance in instances:
        assert_robust(find_routine(OPTIONS[name]), instance, size)


@pytest.mark.parametrize("name", GENERAL)
@pytest.mark.parametrize("size", [1, 2, 3])
def test_robust_against_every_submodular_future(name, size):
    for instance in lifted_base(), *(random_general(seed) for seed in range(4)):
        assert_robust(find_routine(OPTIONS[name]), instance, size)


def test_a_false_claim_fails():
    boastful = find_routine(PlainGreedy(alpha=2 / 3))
    with pytest.raises(AssertionError, match=r"claims 0.667 and keeps 0.600"):
        assert_robust(boastful, Cover(np.eye(6)), 3, future_is_free=False)
    with pytest.raises(AssertionError, match=r"claims 0.667 and keeps 0.600"):
        assert_robust(boastful, lifted_base(), 1)


def folded_ratios(name, size, is_held):
    """By instance: how many arrivals fold, and the margin over α with all of them as candidates."""
    for seed in range(40):
        instance, seen = random_cover(seed, events=10), seed % 7
        alpha, certificate = solved(name, instance, seen, size)
        later = np.arange(seen, 10)
        folded = later[~is_held(certificate, later)].tolist()
        ratio = instance.worst_ratio(distribution(certificate), [*range(seen), *folded], size)
        yield len(folded), ratio - alpha


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("size", [1, 3])
def test_folded_arrivals_together_keep_the_guarantee(name, size):
    def is_held(certificate, rows):
        held, ticks = certificate.classify(rows)
        assert not (held & ~ticks).any()
        singly = [certificate.classify(rows[at : at + 1]) for at in range(len(rows))]
        assert np.array_equal(np.hstack(singly), [held, ticks])
        return held

    counts, margins = zip(*folded_ratios(name, size, is_held), strict=True)
    assert min(margins) >= -ROUNDING
    assert (sum(counts) > 40) == (name in FOLDING)


@pytest.mark.parametrize("name", FOLDING)
def test_folding_everything_loses_the_guarantee(name):
    results = list(folded_ratios(name, 3, lambda _, rows: np.zeros(len(rows), bool)))
    # Those instances are left out in which nothing had arrived, where the loss is trivial.
    assert min(margin for count, margin in results if count <= 7) < -0.05


@pytest.mark.parametrize("name", ALL)
def test_other_rows_and_item_numbers_change_nothing(name):
    for seed in range(10):
        routine, objective = find_routine(OPTIONS[name]), random_cover(seed, 40, 60).objective()
        whole = routine.solve(objective, np.arange(10, 18), 3, None)
        narrowed = objective.empty()
        narrowed.append(take(objective.features, np.arange(10, 40)))
        part = routine.solve(narrowed, np.arange(8), 3, None)
        assert ([row - 10 for row in whole.rows], whole.numbers) == (list(part.rows), part.numbers)
        drawn = whole.draw(Draws(id_of=lambda row: str(row - 10)))
        assert [row - 10 for row in drawn] == list(part.draw(Draws()))
        restored = routine.restore(narrowed, 3, part.rows, part.numbers)
        assert np.array_equal(
            restored.classify(np.arange(8, 30)), whole.classify(np.arange(18, 40))
        )


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("factor", [2.0**-70, 2.0**70])
def test_a_power_of_two_changes_no_decision(name, factor):
    for seed in range(10):
        instance, later = random_cover(seed, 40, 60), np.arange(8, 40)
        plain = solved(name, instance, 8, 3)[1]
        scaled = solved(name, Cover(instance.covers, instance.weights * factor), 8, 3)[1]
        assert (scaled.rows, scaled.numbers) == (plain.rows, plain.scaled_numbers(factor))
        assert list(scaled.draw(Draws())) == list(plain.draw(Draws()))
        assert np.array_equal(scaled.classify(later), plain.classify(later))


@pytest.mark.parametrize("name", GENERAL)
@pytest.mark.parametrize("max_changes", [2, 9])
def test_a_new_epoch_of_decay_changes_no_delta(name, max_changes, monkeypatch):
    def run():
        options = {"algorithm": "check-point", "routine": OPTIONS[name], "max_candidates": 4}
        selector = Selector(6, oracle, time="t", half_life=9, max_changes=max_changes, **options)
        return selector.add_many(event | {"t": at} for at, event in enumerate(events))

    events, oracle = rising_stream(12 if name == "min-max-sampling" else 80, 2)
    expected = run()
    monkeypatch.setattr("beam_csm.objectives.weighting.decay._LEAD", 1)
    assert run() == expected


@pytest.mark.parametrize("name", GENERAL)
@pytest.mark.parametrize("oracle", ["coverage", "log-det-rbf"])
def test_the_mean_is_above_the_floor_under_relevance_and_decay(name, oracle, monkeypatch):
    monkeypatch.setattr("beam_csm.objectives.weighting.decay._LEAD", 1)
    (oracle, formula), rules = ORACLES[oracle], {"relevance": "votes", "half_life": 2}
    options = {"algorithm": "check-point", "routine": OPTIONS[name], "time": "t", **rules}
    runs = [Selector(4, oracle, seed=seed, **options) for seed in range(2)]
    model = Model(4, formula, rules)
    for event in living_events(9, seed=3):
        model.take(event)
        mean = np.mean([run.add(event).value for run in runs])
        assert mean >= runs[0].snapshot().floor * model.optimum()
    assert runs[0].snapshot().floor > 0.24


@pytest.mark.parametrize("name", ALL)
def test_no_candidates_or_worthless_ones(name):
    instance = Cover([[0, 0], [0, 0], [1, 0]])
    for count in 0, 2:
        _, certificate = solved(name, instance, count, 2)
        assert set(certificate.draw(Draws())) <= set(range(count))
        assert certificate.classify(np.array([2]))[0].all()


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("scale", [5e-324, 1e-200, 1e140])
def test_extreme_weights(name, scale):
    instance = Cover(np.eye(6), np.full(6, scale))
    assert len(solved(name, instance, 6, 3)[1].draw(Draws())) == 3


def rising_stream(count, seed):
    """Weighted, with later events larger, so that check-points keep changing."""
    rng = np.random.default_rng(seed)
    weights = dict(enumerate(rng.uniform(0.1, 1, 4 * count).tolist()))
    sets = (rng.choice(8 + 3 * at, 2 + at // 4).tolist() for at in range(count))
    return [{"items": items} for items in sets], oracles.Coverage("items", weights=weights)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("textbook", [False, True])
class TestInsideCheckPoint:
    @pytest.fixture
    def options(self, name, textbook):
        return {"algorithm": "check-point", "routine": OPTIONS[name], "textbook": textbook}

    def test_the_mean_is_above_the_floor_at_every_prefix(self, options):
        events, oracle = rising_stream(10, 0)
        values = []
        for seed in range(4):
            selector = Selector(5, oracle, max_changes=4, seed=seed, keep_empty=True, **options)
            values.append([delta.value for delta in selector.add_many(events)])
        optima = [best_value(events[:count], 5, oracle) for count in range(1, 11)]
        assert (np.mean(values, axis=0) / optima).min() >= selector.snapshot().floor > 0.25

    def test_bounds_hold_and_bytes_and_batches_change_nothing(self, options):
        events, oracle = rising_stream(50, 1)
        options |= {"epsilon": 0.3, "max_candidates": 4}
        selector = Selector(7, oracle, **options)
        deltas = selector.add_many(events)
        assert not selector.snapshot().history_complete
        for matcher in deltas_apply_in_order(), size_at_most(7), recourse_at_most(4):
            matcher(deltas)
        restored, singly = Selector(7, oracle, **options), []
        for event in events:
            singly += restored.add_many([event])
            restored = Selector.from_bytes(restored.to_bytes(), 7, oracle, **options)
        assert singly == deltas


def test_concave_rounding_refuses_other_oracles_before_any_event():
    with pytest.raises(OptionError, match="needs a coverage or text oracle"):
        Selector(5, oracles.Score("s"), routine="concave-rounding")


def test_planning_imports_no_heavy_library():
    program = (
        "import sys; from beam_csm.routines.registry import *\n"
        "for name in ROUTINES: find_routine(name).guarantee(3, True)\n"
        "import beam_csm.routines.custom\n"
        "print([name for name in ('numba', 'scipy', 'apache_beam') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "[]\n"
