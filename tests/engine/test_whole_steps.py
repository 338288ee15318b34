"""A step through a user's function happens whole or not at all."""

from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beam_csm import InvalidEventError, Selector, View

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def fragile(events):
    """It fails on c with d, and on no event alone."""
    if {"c", "d"} <= {event["id"] for event in events}:
        raise ValueError("cannot compare c with d")
    return sum(event["s"] for event in events)


OPTIONS = {"time": "t", "upsert": True, "delete_when": "gone", "max_age": 9, "max_changes": 1}
WORTH = {name: 9 - place for place, name in enumerate("abcde")}


@pytest.mark.parametrize("how", ["event", "remove", "expiry"])
def test_a_member_leaves_though_the_function_fails_on_its_successor(how):
    selector = Selector(2, fragile, **OPTIONS)
    selector.add_many({"id": name, "s": WORTH[name], "t": t} for t, name in enumerate("abcd"))
    selector.remove("a")
    assert selector.snapshot().members == ["b", "c"]
    if how == "event":
        selector.add({"id": "b", "t": 5, "gone": True})
    else:
        selector.remove("b") if how == "remove" else selector.advance(10)
    selector = Selector.from_bytes(selector.to_bytes(), 2, fragile, **OPTIONS)
    assert selector.snapshot()[4:6] == (["c"], 7)


@settings(max_examples=150)
@given(st.lists(st.tuples(st.sampled_from("+++-rt"), st.sampled_from("abcde")), max_size=16))
def test_deltas_members_value_and_stored_state_always_agree(steps):
    selector, view, gone = Selector(2, fragile, **OPTIONS), View(), set()
    for t, (action, name) in enumerate(steps):
        deltas, event = [], {"id": name, "s": WORTH[name], "t": 2 * t, "gone": action == "-"}
        if action in "+-":
            try:
                deltas = selector.add_many([event])
                gone = gone | {name} if action == "-" else gone - {name}
            except InvalidEventError as error:
                assert action == "+"
                deltas = error.deltas
        elif action == "r":
            deltas, gone = [selector.remove(name)], gone | {name}
        else:
            with suppress(ValueError):
                deltas = selector.advance(2 * t)
        for delta in deltas:
            view.apply(delta)
        selector = Selector.from_bytes(selector.to_bytes(), 2, fragile, **OPTIONS)
        snapshot = selector.snapshot()
        assert set(view.members()) == set(snapshot.members)
        assert gone.isdisjoint(snapshot.members)
        assert snapshot.value == sum(map(WORTH.get, snapshot.members)) <= snapshot.upper_bound
