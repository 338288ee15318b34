"""`cost` and `budget` against a plain model and brute force."""

import math
import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beam_csm import InvalidEventError, OptionError, Selector, StateError, testing
from beam_csm.algorithms.living.budget import Budget
from beam_csm.algorithms.living.search import Living
from beam_csm.engine import living_state
from beam_csm.engine.eviction.until_expiry import EvictedUntilExpiry
from beam_csm.engine.ruled_bound import fractional_knapsack, most_that_fit
from tests.engine.test_living import (
    TAGS,
    cases,
    check_batches_and_restores,
    check_every_step,
    moves,
)
from tests.engine.test_pace import PACES, SCORE, WITH_FIXTURE, pytestmark  # noqa: F401
from tests.living_model import living_events, with_costs
from tests.support import loaded


@st.composite
def budget_cases(draw):
    k, name, rules, options, events = draw(cases())
    rules |= {"cost": "cost", "budget": draw(st.sampled_from([0.3, 0.8, 1, 1.5]))}
    if draw(st.booleans()):
        rules["max_swaps"] = draw(PACES)
    return (
        k + 1,
        name,
        rules,
        options,
        with_costs(events, draw(st.integers(0, 99)), rules["budget"]),
    )


@pytest.mark.slow
@settings(WITH_FIXTURE, max_examples=120)
@given(budget_cases())
def test_every_step_keeps_the_budget_all_other_rules_and_the_certificate(case):
    check_every_step(*case)


@pytest.mark.slow
@settings(WITH_FIXTURE, max_examples=60)
@given(budget_cases(), st.integers(0, 99))
def test_neither_batches_nor_restores_nor_the_clock_change_a_delta(case, seed):
    check_batches_and_restores(*case, seed)


@pytest.mark.parametrize(
    ("owner", "name", "broken"),
    [
        (Budget, "of", lambda budget, costs: Budget(1.0, 0 * costs)),
        (living_state, "most_that_fit", lambda *_: 1),
        (EvictedUntilExpiry, "least_costs", lambda self, now: np.full(len(self.values), 9.0)),
    ],
)
def test_the_model_fails_a_shelf_that_miscounts_costs(monkeypatch, owner, name, broken):
    def check():
        for seed in range(4):
            rules, events = {"cost": "cost", "budget": 1}, with_costs(living_events(12, seed), seed)
            check_every_step(4, "coverage", rules, {"max_changes": 1, "max_candidates": 1}, events)

    check()
    monkeypatch.setattr(owner, name, broken)
    with pytest.raises(AssertionError):
        check()


def item(name, score, cost, **fields):
    return {"id": name, "t": 0, "score": score, "cost": cost, **fields}


def shelf(budget, k=9, **options):
    return Selector(k, SCORE, cost="cost", budget=budget, max_changes=1, **options)


def test_one_newcomer_pushes_out_those_that_add_least_for_their_cost():
    selector = shelf(10)
    selector.add_many([item("a", 9, 2), item("b", 2, 4), item("c", 3, 4)])
    assert moves([selector.add(item("d", 6, 8))]) == [("d", ["d"], ["b", "c"])]


def test_several_small_events_replace_a_large_one_by_a_walk(monkeypatch):
    def final_members():
        selector = shelf(9, time="t", keep="cost")
        events = [item("large", 10, 9), *(item(name, 4, 3) for name in "abc")]
        deltas = selector.add_many(events) + selector.advance(1)
        testing.budget_holds("cost", 9)(deltas)
        testing.recourse_at_most(1)(deltas)
        return selector.snapshot().members

    assert final_members() == ["a", "b", "c"]
    monkeypatch.setattr(Living, "review", lambda *_: None)
    assert final_members() == ["large"]


def test_eviction_keeps_events_that_are_worth_little_but_cost_less():
    rng = random.Random(0)
    events = [item(n, 50 + rng.random(), 100) for n in range(600)]
    events[300:600:30] = [item(f"small{n}", 6, 10) for n in range(10)]
    selector = shelf(100, k=50, time="t", max_candidates=40)
    selector.add_many(events + [item(n, 1, 100) for n in range(600, 1100)])
    selector.advance(10)
    snapshot = selector.snapshot()
    assert (snapshot.value, snapshot.history_complete) == (60, False)
    assert snapshot.upper_bound == pytest.approx(60)


def test_the_certificate_is_against_the_budget_and_not_only_k():
    selector = shelf(10)
    selector.add_many([item("a", 12, 6), item("b", 5, 5), item("c", 1, 4)])
    assert (selector.snapshot().value, selector.snapshot().upper_bound) == (13, pytest.approx(16))


def test_the_certificate_counts_on_cheap_events_that_were_evicted_and_forgotten():
    evicted = EvictedUntilExpiry(None)
    solution = loaded(SCORE, [{"score": score} for score in (9, 9, 1)]).evaluate(())
    evicted = evicted.plus(solution, np.arange(3), np.full(3, 99), 2, 0, np.array([9.0, 9, 1]))
    assert (evicted.least_cost(0), evicted.least_costs(0).tolist()) == (1, [9, 9])
    assert most_that_fit(np.array([9.0]), evicted.least_cost(0), 2, 10) == 2


@pytest.mark.parametrize(("budget", "value"), [(0, 1), (1, 4), (2, 7), (4, 9), (99, 11)])
def test_a_fractional_knapsack(budget, value):
    assert fractional_knapsack(np.array([4.0, 0, 6, 1]), np.array([4.0, 1, 2, 0]), budget) == value


@pytest.mark.parametrize(
    ("costs", "budget", "fitting"),
    [
        ([0.1, 0.2], 0.3, 2),
        ([0.1] * 8, 0.7, 7),
        ([1 / 3], 1 / 3, 1),
        ([10**12, 1, 1], 10**12 + 1, 2),
        ([0.5, 0.5 + 1e-12], 1, 1),
    ],
)
def test_costs_add_up_as_they_are_written(costs, budget, fitting):
    selector = shelf(budget)
    selector.add_many(item(n, 100 - n, cost) for n, cost in enumerate(costs))
    assert len(selector.snapshot().members) == fitting


def test_a_member_whose_update_costs_too_much_competes_again():
    selector = shelf(10, upsert=True)
    selector.add_many([item("a", 9, 5), item("b", 3, 5)])
    assert moves([selector.add(item("b", 4, 6))]) == [("b", [], ["b"])]
    assert moves([selector.add(item("b", 20, 6))]) == [("b", ["b"], ["a"])]


def test_a_pin_makes_room_unless_other_pins_have_it():
    selector = shelf(10, pin_when="pin")
    selector.add_many([item("a", 9, 5), item("b", 3, 5)])
    assert selector.add(item("p", 0, 5, pin=True)).removed == ["b"]
    with pytest.raises(InvalidEventError, match="more than other pins leave of the budget"):
        selector.add(item("q", 0, 6, pin=True))


def test_under_a_smaller_budget_the_dearest_leave_at_once_and_better_ones_follow():
    selector = shelf(10, time="t")
    selector.add_many([item("a", 9, 6), item("b", 30, 4), item("c", 1, 1), item("d", 1, 5)])
    options = {"time": "t", "cost": "cost", "budget": 5, "max_changes": 1, "retune": True}
    selector = Selector.from_bytes(selector.to_bytes(), 9, SCORE, **options)
    assert moves(selector.advance(1)) == [("", [], ["a"]), ("", ["c"], [])]


@pytest.mark.parametrize(
    ("event", "reason"),
    [
        ({"score": 1}, "'cost'"),
        (item("a", 1, None), "field 'cost' is null"),
        (item("a", 1, -1), "field 'cost' is negative"),
        (item("a", 1, math.nan), "field 'cost' "),
        (item("a", 1, "dear"), "field 'cost' "),
        (item("a", 1, 11), "field 'cost' is 11, beyond the whole budget of 10"),
    ],
)
def test_a_bad_cost_is_rejected_with_its_reason(event, reason):
    with pytest.raises(InvalidEventError, match=reason):
        shelf(10).add(event)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cost": "n"}, "cost and budget go together"),
        ({"budget": 5}, "cost and budget go together"),
        ({"cost": 5, "budget": 5}, "cost must be a field"),
        ({"cost": "n", "budget": 5, "algorithm": "swapping"}, "cannot keep to budget"),
        *(({"cost": "n", "budget": b}, "budget must be a number") for b in (0, -1, math.inf, "9")),
    ],
)
def test_options_that_cannot_work_are_refused(options, message):
    with pytest.raises(OptionError, match=message):
        Selector(2, TAGS, **options)


def test_state_names_a_budget_that_changed():
    with pytest.raises(StateError, match=r"budget=10\.0 and cannot go on with budget=5\.0"):
        Selector.from_bytes(shelf(10).to_bytes(), 9, SCORE, cost="cost", budget=5, max_changes=1)
