"""Check-Point's schedule and floor."""

import random
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beam_csm import Selector, oracles
from beam_csm.algorithms.check_point.filled import FilledCheckPoint
from beam_csm.algorithms.check_point.textbook import CheckPoint
from beam_csm.routines.base import Draws
from tests.support import covered, optimum, rising, solutions, tag_streams, tagged

COVERAGE, SCORE = oracles.Coverage("tags"), oracles.Score("score")
both_modes = pytest.mark.parametrize("textbook", [False, True])


def pseudocode(count, block, size, moves, sub_block, draw):
    """The paper's lines 3 to 17, for a stream whose best events are its newest."""
    recent, old, new = set(), [], []
    for t in range(count):
        if t and t % block == 0:
            old, new = new, list(range(t - 1, max(t - size, 0) - 1, -1))
            recent -= set(range(t - block))
        if t >= block and t % block // sub_block == draw(t // block):
            entering = [x for x in new if x not in old][:moves]
            leaving = [x for x in old if x not in new][:moves]
            old = [x for x in old if x not in leaving] + entering
        recent.add(t)
        yield {f"e{x}" for x in recent.union(old)}


@pytest.mark.parametrize("seed", range(4))
def test_textbook_mode_follows_the_block_and_sub_block_schedule(seed):
    # ε = 1/4 and k = 128: Δ = 32, κ = 64, ℓ = 16, so there are 8 sub-blocks of 4 ticks.
    selector = Selector(128, SCORE, textbook=True, epsilon=0.25, seed=seed)
    actual = list(solutions(selector.add_many(rising(400, 1.01))))

    def draw(block):
        return Draws((seed, None, None), round=block).sub_block(8)

    assert actual == list(pseudocode(400, 32, 64, 16, 4, draw))
    assert actual != list(pseudocode(400, 32, 64, 16, 4, lambda block: (draw(block) + 1) % 8))


def test_sub_blocks_are_drawn_uniformly_by_seed_key_window_and_block():
    for draws in (
        (Draws((n, None, None)) for n in range(2000)),
        (Draws((0, str(n), None)) for n in range(2000)),
        (Draws((0, None, str(n))) for n in range(2000)),
        (Draws(round=n) for n in range(2000)),
    ):
        counts = Counter(draw.sub_block(5) for draw in draws)
        assert sorted(counts) == list(range(5))
        assert min(counts.values()) > 340


def worst_margin(k, oracle, events, optima, seeds=6, **options):
    """The least, over prefixes, of the locked members' mean value over floor × optimum.

    Only S_old ∪ R is counted, or the improver would hide a hole in the proof.
    """
    totals = np.zeros(len(events))
    for seed in range(seeds):
        selector = Selector(k, oracle, algorithm="check-point", seed=seed, **options)
        for index, event in enumerate(events):
            selector.add(event)
            algorithm = selector._stream._algorithm
            assert set(algorithm.required()) <= set(algorithm.solution.members)
            totals[index] += algorithm.objective.value(algorithm.required())
    floors = selector.snapshot().floor * np.array(optima)
    return min(totals[floors > 0] / seeds / floors[floors > 0], default=1)


@pytest.mark.slow
@both_modes
@settings(max_examples=15)
@given(tag_streams(13, items=20), st.sampled_from([(1, 2), (2, 2), (3, 2), (6, 3), (10, 2)]))
def test_the_mean_is_above_the_floor_at_every_prefix(textbook, events, sizes):
    k, max_changes = sizes
    optima = [optimum(covered, events[: n + 1], k) for n in range(len(events))]
    assert (
        worst_margin(k, COVERAGE, events, optima, textbook=textbook, max_changes=max_changes) >= 1
    )


def margin_on_jumps(textbook):
    """Scores that jump a hundredfold now and then. The optimum is the k largest."""
    rng, level, events = random.Random(0), 1.0, []
    for index in range(200):
        level *= rng.choice([1, 1, 1, 1, 1, 1, 1, 100])
        events.append({"id": f"e{index}", "score": level * rng.choice([1e-3, 1])})
    optima = [sum(sorted(e["score"] for e in events[: n + 1])[-40:]) for n in range(200)]
    return worst_margin(40, SCORE, events, optima, textbook=textbook, max_changes=8, min_gain=0.05)


@both_modes
def test_the_floor_holds_through_jumps_with_slow_moves(textbook):
    assert margin_on_jumps(textbook) >= 1


@both_modes
@pytest.mark.parametrize("part", ["recent", "earlier"])
def test_the_floor_fails_without_either_part_of_r(monkeypatch, textbook, part):
    monkeypatch.setattr(
        CheckPoint, "required", lambda self: tuple({*self.old, *getattr(self, part)})
    )
    assert margin_on_jumps(textbook) < 1


@pytest.mark.usefixtures("plain")
def test_the_floor_fails_if_every_event_is_folded(monkeypatch):
    monkeypatch.setattr(
        "beam_csm.routines.local_search.breaks_stability",
        lambda *given: np.zeros(len(given[-1]), bool),
    )
    assert margin_on_jumps(textbook=False) < 1


def drifting(count):
    rng = random.Random(1)
    return tagged(rng.sample(range(n, n + 80), rng.randint(1, 3 + n // 40)) for n in range(count))


@pytest.mark.parametrize("routine", ["local-search", "greedy-with-certificate"])
def test_no_draw_decides_what_is_a_tick_even_with_eviction(routine):
    clocks, outputs = set(), set()
    options = {"algorithm": "check-point", "routine": routine, "max_candidates": 12}
    for seed in range(4):
        selector, clock = Selector(30, COVERAGE, max_changes=6, seed=seed, **options), []
        for event in drifting(400):
            outputs.add((event["id"], *selector.add(event).added))
            clock.append((selector._stream._algorithm.round, selector._stream._algorithm.ticks))
        clocks.add(tuple(clock))
    assert len(outputs) > 400
    assert len(clocks) == 1


def test_folding_and_filling_give_more_value_for_fewer_changes():
    events = tagged(random.Random(n).sample(range(300), 1 + n % 9) for n in range(1500))
    default, textbook = (Selector(20, COVERAGE, textbook=mode) for mode in (False, True))
    assert len(default.add_many(events)) < len(textbook.add_many(events)) / 10
    assert isinstance(default._stream._algorithm, FilledCheckPoint)
    assert default.snapshot().value > textbook.snapshot().value
