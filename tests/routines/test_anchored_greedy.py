"""Anchored-Greedy: each step of its proof, and its guarantee where there is no slack."""

import math
from itertools import product

import numpy as np
import pytest
from scipy.optimize import linprog

from beam_csm import oracles
from beam_csm.routines import anchored_greedy
from beam_csm.routines.anchored_greedy import ALPHA, AnchoredGreedy, Anchors, most_picks
from beam_csm.routines.anchored_mix import best_mix
from beam_csm.routines.base import Draws
from beam_csm.routines.local_search import LocalSearch
from tests.routines.exact import Cover, distribution
from tests.support import ORACLES, loaded, rich_events


def solve(instance, size, count=None):
    rows = np.arange(count or len(instance.events))
    return AnchoredGreedy().solve(instance.objective(), rows, size, None)


def chain_of(gains, size):
    """f(G_j) and D_j, where greedy gains this much at each pick."""
    return np.append(0.0, np.cumsum(gains[:-1])), size * np.asarray(gains)


def random_gains(seed, count):
    rng = np.random.default_rng(seed)
    falls = rng.exponential(rng.choice([0.01, 0.1, 1]), count) * (rng.random(count) < 0.6)
    return np.exp(-falls.cumsum())


def most_to_spare(values, deficits, size):
    """By a linear program over every line."""
    bounds = [np.array([[0, v], [1, -d]]) for v, d in zip(values, deficits, strict=True)]
    lines = [*bounds[size]]
    for a, b in product(range(size), range(size + 1, len(values))):
        lines += (x + (size - a) / (b - a) * (y - x) for x in bounds[a] for y in bounds[b])
    slopes, intercepts = np.transpose(lines)
    return -linprog(-intercepts, A_eq=[slopes, np.ones(len(lines))], b_eq=[ALPHA, 1]).fun


@pytest.mark.parametrize("size", [1, 2, 5, 13])
def test_two_lines_are_as_good_as_any_mix_of_all(size):
    for seed in range(30):
        chain = chain_of(random_gains(seed, size + 1 + seed % (size + 1)), size)
        flat, steep, chance, spare = best_mix(*chain, size, ALPHA)
        assert 0 <= chance <= 1
        assert flat.slope + chance * (steep.slope - flat.slope) == pytest.approx(ALPHA)
        assert spare == pytest.approx(most_to_spare(*chain, size), abs=1e-7)


def hardest_gains(size, tilt):
    """They fall in a straight line, so that no chord of the proof is better than another."""
    return 1 - ALPHA - tilt * (np.arange(2 * size + 1) / size - 1)


def test_root_two_times_as_many_picks_always_suffice():
    for size in *range(1, 60), 1000:
        assert most_picks(size) == math.ceil(math.sqrt(2) * size)
        hardest = (hardest_gains(size, tilt) for tilt in np.linspace(0, 1 - ALPHA, 5))
        for gains in *hardest, *(random_gains(seed, 2 * size + 1) for seed in range(5)):
            chain = chain_of(gains[: most_picks(size) + 1], size)
            assert best_mix(*chain, size, ALPHA).spare >= -1e-9


def test_no_fewer_picks_suffice_and_no_more_prove_a_higher_share():
    size = 1000
    fewer = chain_of(np.ones(most_picks(size)), size)
    assert best_mix(*fewer, size, ALPHA).spare < 0
    twice = chain_of(hardest_gains(size, ALPHA / 2), size)
    assert best_mix(*twice, size, ALPHA + 0.001).spare < 0


def nearly_even(seed, count):
    """Disjoint events of falling weight: no one set proves enough, so there is a draw."""
    return Cover(
        np.eye(count), np.exp(-np.random.default_rng(seed).uniform(0, 0.2, count).cumsum())
    )


@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_the_draw_is_the_lottery_that_was_proved(size):
    lotteries = 0
    for seed in range(20):
        certificate = solve(nearly_even(seed, 8), size)
        if mix := certificate.mix:
            expected = np.zeros(8)
            for line, chance in (mix.steep, mix.chance), (mix.flat, 1 - mix.chance):
                expected[: line.kept] += chance
                share = (size - line.kept) / max(line.reach - line.kept, 1)
                expected[line.kept : line.reach] += chance * share
            chances = distribution(certificate)
            drawn = [sum(p for rows, p in chances.items() if row in rows) for row in range(8)]
            assert drawn == pytest.approx(expected)
            lotteries += mix.flat[:2] != mix.steep[:2]
    assert lotteries >= 3


def share_with_arrivals_at_the_bar(seed, size, excess=1.0):
    """The worst ratio once κ new events have come, each as large as may be folded, times this."""
    past = nearly_even(seed, 6)
    certificate = solve(past, size)
    weights = np.append(past.weights, np.full(size, min(certificate.thresholds.values()) * excess))
    later = Cover(np.eye(6 + size), weights)
    held = solve(later, size, 6).classify(np.arange(6, 6 + size))[0]
    assert held.all() if excess > 1 else not held.any()
    return later.worst_ratio(distribution(certificate), range(6 + size), size)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_the_margin_for_folding_is_safe_and_could_be_no_wider(size):
    assert min(share_with_arrivals_at_the_bar(seed, size) for seed in range(20)) >= ALPHA - 1e-9
    assert min(share_with_arrivals_at_the_bar(seed, size, 1.05) for seed in range(20)) < ALPHA


@pytest.mark.parametrize("size", [2, 3])
def test_the_bars_use_up_all_that_the_lines_can_spare(size):
    for seed in range(10):
        instance = nearly_even(seed, 8)
        certificate = solve(instance, size)
        if mix := certificate.mix:
            grown = [
                size * (threshold - instance.weights[j])
                for j, threshold in certificate.thresholds.items()
            ]
            assert grown == pytest.approx([mix.spare * instance.weights[0] / ALPHA] * len(grown))


def test_a_bar_is_for_the_gain_against_its_own_set():
    objective = Cover(np.eye(4)[[0, 1, 2, 3, 0, 3]]).objective()
    leader = LocalSearch().restore(objective, 2, (0, 1), ())
    assert Anchors(leader, (3, 2), {2: 0.5}).holds(np.array([4, 5])).tolist() == [True, False]


def test_the_guarantee_fails_without_the_picks_beyond_kappa(monkeypatch):
    instance = Cover(np.eye(8))
    assert instance.worst_ratio(distribution(solve(instance, 4)), range(8), 4) >= ALPHA
    monkeypatch.setattr(anchored_greedy, "most_picks", lambda size: size)
    assert instance.worst_ratio(distribution(solve(instance, 4)), range(8), 4) == 0.5


@pytest.mark.parametrize(("oracle", "formula"), ORACLES.values(), ids=ORACLES)
def test_the_lines_hold_for_the_candidates_and_all_folded_arrivals(oracle, formula):
    events, size, certificate = rich_events(24, seed=1), 3, None
    objective = loaded(oracle, events)

    def value(rows):
        return formula([events[row] for row in dict.fromkeys(rows)])

    for seen in 2, 6, 10, 14:
        certificate = AnchoredGreedy().solve(objective, np.arange(seen), size, certificate)
        later = np.arange(seen, len(events))
        past = [*range(seen), *later[~certificate.classify(later)[0]]]
        chain = [certificate.chain[:j] for j in range(len(certificate.chain) + 1)]
        values = [value(rows) for rows in chain]
        deficits = [size * (max(value([*rows, x]) for x in past) - value(rows)) for rows in chain]
        if certificate.mix is None:
            assert values[-1] >= ALPHA * (values[-1] + deficits[-1]) - 1e-9
            continue
        (flat, steep, chance, _), slope, intercept = certificate.mix, 0.0, 0.0
        for line, weight in (flat, 1 - chance), (steep, chance):
            share = (size - line.kept) / max(line.reach - line.kept, 1)
            for j, part in (line.kept, weight * (1 - share)), (line.reach, weight * share):
                slope += part * (j in line.rests_on)
                intercept += part * (-deficits[j] if j in line.rests_on else values[j])
        assert slope == pytest.approx(ALPHA)
        assert intercept >= -1e-9


def test_one_set_is_taken_as_it_is_if_it_proves_enough():
    def sets_drawn(third):
        return list(distribution(solve(Cover(np.eye(3), np.array([1, 1, third])), 2)))

    assert sets_drawn(0.70) == [{0, 1}]
    assert len(sets_drawn(0.71)) > 1


def test_an_arrival_that_improves_the_set_is_a_tick_even_if_it_is_folded():
    certificate = solve(Cover(np.eye(5), np.array([9, 1, 1.1, 2, 4])), 2, count=2)
    held, ticks = certificate.classify(np.arange(2, 5))
    assert (held.tolist(), ticks.tolist()) == ([False, False, True], [False, True, True])


def test_greedy_stops_soon_after_its_picks_prove_enough():
    objective = loaded(oracles.Score("s"), [{"s": 0.994**n} for n in range(300)])
    certificate = AnchoredGreedy().solve(objective, np.arange(300), 100, None)
    assert 100 < len(certificate.chain) < 120 < most_picks(100)


def test_draws_differ_by_seed_and_hardly_between_check_points():
    certificate = solve(Cover(np.eye(80)), 40)
    by_seed = {frozenset(certificate.draw(Draws((seed, None, None)))) for seed in range(10)}
    assert len(by_seed) > 1
    assert len({tuple(certificate.draw(Draws(round=at))) for at in range(10)}) == 1


def test_the_lot_is_uniform():
    lots = np.sort([Draws((seed, None, None)).lot() for seed in range(2000)])
    assert lots == pytest.approx(np.linspace(0, 1, 2000), abs=0.04)


def test_the_stored_form_of_a_check_point_never_changes():
    """The leader is rows 0 and 1, the chain 1, 2, 0, with thresholds at its 0th and 2nd set."""
    instance = Cover(np.eye(5), np.array([1, 1, 1, 1.4, 1.6]))
    rows, numbers = (0, 1, 2), (2.0, 2.0, 0.0, 2.0, 3.0, 1.5, 1.0, 2.0, 0.0)
    restored = AnchoredGreedy().restore(instance.objective(), 2, rows, numbers)
    assert (restored.rows, restored.numbers) == (rows, numbers)
    assert (restored.leader.rows, restored.chain) == ((0, 1), (1, 2, 0))
    assert restored.thresholds == {0: 3.0, 2: 1.5}
    assert restored.classify(np.array([3, 4]))[0].tolist() == [False, True]
