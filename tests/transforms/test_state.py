"""Rollbacks, restores, misordered timers, and what a timer costs."""

from types import SimpleNamespace

import pytest
from apache_beam.transforms.window import IntervalWindow
from hypothesis import given
from hypothesis import strategies as st

from beam_csm import Member, StateError, oracles
from beam_csm.transforms.state import cache, key_state
from beam_csm.transforms.streaming import buffer
from tests.transforms.driver import CELLS, Driver, in_all_conditions
from tests.transforms.harness import event, expected, random_events

EVENTS = random_events(200)


@given(st.randoms(use_true_random=False), st.booleans())
def test_no_bundling_or_order_of_timers_changes_the_output(draw, cached):
    events = [{**each, "t": each["t"] / 4} for each in EVENTS[::4]]
    driver = Driver(options={"keep_empty": True}, snapshot_interval_millis=7000, snapshot_every=20)
    waiting = draw.sample(events, len(events))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(buffer, "CAPACITIES", (300, 900, 2700, float("inf")))
        if not cached:
            patch.setattr(key_state.STREAMS, "put", lambda token, stream: None)
        while waiting:
            count = draw.randint(1, 20)
            driver.send(waiting[:count])
            del waiting[:count]
            watermark = min((each["t"] for each in waiting), default=float("inf"))
            driver.advance(watermark, lambda due: draw.sample(due, len(due)))
    assert driver.deltas == expected(events, time="t", keep_empty=True)[0]
    ends = {sum(each["t"] < end for each in events) for end in (7, 14, 21, 28)}
    assert [each.seq for each in driver.snapshots] == sorted(ends | {20, 40})


@in_all_conditions
def test_the_end_of_a_window_can_fire_twice():
    driver = Driver()
    driver.send(EVENTS)
    end = driver.timers[""]
    driver.fire(end)
    driver.fire(end)
    driver.advance()
    assert (driver.deltas, driver.snapshots) == expected(EVENTS, time="t")


@pytest.mark.parametrize("arrange", [sorted, lambda due: sorted(due, reverse=True)])
@in_all_conditions
def test_an_expired_window_leaves_no_state_whichever_timer_fires_first(arrange):
    driver = Driver(window=IntervalWindow(0, 100), lateness_millis=5000)
    driver.send(EVENTS)
    driver.advance(105, arrange)
    assert driver.state["head"]
    driver.advance()
    assert [each.seq for each in driver.snapshots] == [200]
    assert driver.state == {name: [] for name in CELLS}


@in_all_conditions
def test_members_come_again_after_the_end_only_if_an_event_was_taken():
    driver = Driver(window=IntervalWindow(0, 100), lateness_millis=50_000)
    driver.send([event(1)])
    driver.advance(101)
    driver.send([event(2, "e1", tags=["changed"])])
    driver.send([event(3)])
    ranked = [(each.seq, each.id) for each in driver.outputs if isinstance(each, Member)]
    assert ranked == [(1, "e1"), (2, "e1"), (2, "e3")]


def members_after_a_rollback():
    driver = Driver(k=9)
    driver.send([event(1)])
    driver.advance(2)
    before = driver.checkpoint()
    driver.send([event(2, "kept")])
    driver.advance(3)
    winner = driver.checkpoint()
    driver.restore(before)
    driver.send([event(2, "undone")])
    driver.advance(3)
    driver.restore(winner)
    driver.send([event(3)])
    driver.advance()
    return driver.snapshots[-1].members


def test_an_attempt_that_was_rolled_back_leaves_no_trace(monkeypatch):
    assert members_after_a_rollback() == ["e1", "kept", "e3"]
    monkeypatch.setattr(key_state, "new_token", lambda: b"not random")
    assert members_after_a_rollback() != ["e1", "kept", "e3"]


@pytest.mark.parametrize("released", [True, False], ids=["running", "only-buffered"])
@pytest.mark.parametrize(
    ("other", "cause"),
    [({"k": 4}, r"\bk\b"), ({"oracle": oracles.Score("t")}, "oracle")],
)
def test_restoring_under_other_options_fails_clearly(other, cause, released):
    old, new = Driver(), Driver(**other)
    old.send(EVENTS)
    old.advance(50 if released else -1)
    new.restore(old.checkpoint())
    with pytest.raises(StateError, match=cause):
        new.advance()


@pytest.mark.parametrize("cell", ["head", "history", "buffer0", "buffer1"])
def test_damaged_state_fails_clearly(cell):
    old, new = Driver(), Driver()
    old.send(EVENTS)
    old.advance(50)
    new.restore(old.checkpoint())
    new.state[cell][0] = new.state[cell][0][:-1]
    with pytest.raises(StateError, match="damaged"):
        new.advance()


def traffic_of_200_timers(history, far_ahead):
    driver = Driver()
    driver.send([event(0, f"old{n}") for n in range(history)])
    driver.send([event(10**6 + n) for n in range(far_ahead)])
    driver.advance(1)
    driver.traffic.clear()
    for t in range(1, 201):
        driver.send([event(t + 3)])
        driver.advance(t)
    return driver.traffic.total()


def test_a_timer_costs_what_arrived(monkeypatch):
    small = traffic_of_200_timers(history=100, far_ahead=50)
    assert traffic_of_200_timers(history=1000, far_ahead=1000) < 1.3 * small
    monkeypatch.setattr(buffer, "CAPACITIES", [float("inf")] * 4)
    assert traffic_of_200_timers(history=100, far_ahead=300) > 3 * small


def test_state_stays_flat_on_a_stream_of_new_events():
    driver, sizes = Driver(options={"max_candidates": 40}), []
    for t in range(1000, 1100):
        driver.send([event(t, f"e{t}-{n}") for n in range(10)])
        driver.advance(t)
        sizes.append(sum(len(data) for cell in driver.state.values() for data in cell))
    assert max(sizes[50:]) < 1.2 * max(sizes[:50])
    assert len(driver.timers) == 2


def test_the_cache_is_bounded_by_count_and_by_bytes():
    def survivors(sizes):
        streams = cache.Cache(most_items=3, most_bytes=100)
        for number, size in enumerate(sizes):
            streams.put(bytes([number]), SimpleNamespace(footprint=size))
        return [number for number in range(len(sizes)) if streams.take(bytes([number]))]

    assert survivors([1, 1, 1, 1, 1]) == [2, 3, 4]
    assert survivors([60, 30, 30]) == [1, 2]
    assert survivors([1, 500]) == [1]
