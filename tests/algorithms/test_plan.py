import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from beam_csm import OptionError
from beam_csm.algorithms.check_point.any_swap import any_swap
from beam_csm.algorithms.check_point.plan import Plan, best_plan, paper_plan
from beam_csm.engine.options import Options


def alpha(size):
    return 0.51


@pytest.mark.parametrize(
    ("k", "max_changes", "floor"),
    [(20, 101, 0.459), (100, 10, 0.199), (1000, 101, 0.382), (10_000, 401, 0.442)],
)
def test_the_best_plan_has_the_known_floor(k, max_changes, floor):
    assert best_plan(k, max_changes, alpha).floor(0.51) == pytest.approx(floor, abs=1e-3)


def test_epsilon_gives_the_papers_sizes():
    plan = paper_plan(1000, 0.1, alpha)
    assert plan == Plan(k=1000, block=100, size=800, moves=100)
    assert (plan.sub_block, plan.sub_blocks) == (8, 12)


@given(st.integers(1, 300), st.integers(2, 120), st.floats(0.01, 0.49))
def test_every_k_has_a_plan_that_fits_and_has_a_floor(k, max_changes, epsilon):
    for plan in (best_plan(k, max_changes, alpha), paper_plan(k, epsilon, alpha)):
        assert 1 <= plan.size <= k - 2 * plan.block
        assert plan.sub_block * plan.sub_blocks <= max(plan.block, 1)
        assert 0 < plan.floor(1) <= 1


@pytest.mark.parametrize("k", [1, 2, 3, 20, 100, 1000])
@pytest.mark.parametrize("max_changes", [2, 10, 40, 101])
def test_auto_takes_the_higher_floor(k, max_changes):
    auto, *named = (
        Options(k, max_changes, algorithm=name).decide(False)
        for name in ("auto", "check-point", "guarded-swap")
    )
    best = max(named, key=lambda decision: decision.floor)
    assert (auto.algorithm, auto.floor) == (best.algorithm, best.floor)


def test_one_change_per_event_is_for_guarded_swap():
    assert Options(20, 1).decide(False).algorithm == "guarded-swap"
    with pytest.raises(OptionError, match="at least 2"):
        Options(20, 1, algorithm="check-point").decide(False)


rows = st.lists(st.integers(0, 20), unique=True, max_size=12).map(tuple)


@given(rows, rows, st.integers(1, 4))
def test_any_swap_arrives_in_time_within_its_bounds(base, target, moves):
    largest = max(len(base), len(target))
    for _ in range(max(1, -(-len(target) // moves))):
        moved = any_swap(base, target, moves)
        assert len(set(moved) - set(base)) <= moves
        assert len(set(moved)) == len(moved) <= largest
        base = moved
    assert base == target


def test_any_swap_does_not_jump_from_a_small_set():
    assert any_swap((), (1, 2, 3, 4, 5), 2) == (1, 2)


@pytest.mark.parametrize("max_changes", [2, 3, 5, 30])
def test_no_block_size_has_a_higher_floor_than_the_best_plan(max_changes):
    for k in range(3, 40):
        plan, floors = best_plan(k, max_changes, lambda size: 1.0), []
        for block in range(1, (k + 1) // 2):
            ticks = math.ceil((k - 2 * block) / (max_changes - 1))
            if block >= ticks:
                floors.append((k - 2 * block) / k * (1 if ticks == 1 else 1 - 1 / (block // ticks)))
        assert plan.block >= plan.sub_block
        assert plan.size + 2 * plan.block <= k
        assert plan.moves < max_changes
        assert plan.floor(1.0) >= max(floors, default=0.1) - 1e-12


def test_epsilon_keeps_the_papers_block_even_if_that_leaves_one_member():
    assert paper_plan(9, 0.45, alpha) == Plan(9, 4, 1, 5)
