"""Living shelves in a pipeline: who moves the clock, and that nothing else does."""

import logging

import pytest
from apache_beam.transforms.window import FixedWindows, IntervalWindow

from beam_csm import OptionError, Selector, oracles
from beam_csm.transforms.streaming.select_fn import SelectFn
from tests.living_model import RULES, living_events, with_costs
from tests.transforms.driver import Driver, in_all_conditions
from tests.transforms.harness import (
    BUNDLED,
    IN_PROCESS,
    PRISM,
    TAGS,
    Script,
    event,
    in_order,
    interval,
    run,
    shuffled,
)

pytestmark = pytest.mark.filterwarnings("ignore:event .* moved the clock")
STREAMING = pytest.mark.parametrize("runner", [BUNDLED, PRISM])
OPTIONS = {**RULES, "max_age": 40, "time": "t", "max_changes": 1, "max_candidates": 6}
EVENTS = [
    each | {"t": each["t"] + number / 1000, "desk": "ab"[number < 60 and number % 2]}
    for number, each in enumerate(living_events(90, ids=25, pins=0.02))
]


def plain(until):
    deltas, snapshots = [], []
    for desk in "ab":
        selector = Selector(3, TAGS, key=desk, keep="title", **OPTIONS)
        deltas += selector.add_many([each for each in EVENTS if each["desk"] == desk], id)
        deltas += selector.advance(until)
        snapshots.append(selector.snapshot())
    return in_order(deltas), snapshots


def moves(deltas):
    return [(each.event_id, each.added, each.removed) for each in deltas]


@pytest.mark.parametrize("runner", [IN_PROCESS, BUNDLED, PRISM])
def test_a_bounded_input_ages_every_key_to_its_latest_time(runner):
    got = run(shuffled(EVENTS), runner=runner, key="desk", keep="title", **OPTIONS)
    assert (got.deltas, got.snapshots) == plain(EVENTS[-1]["t"])
    assert got.snapshots[0].members
    assert got.deltas != plain(0)[0], "the quiet key should have a member that expires"
    assert sorted((m.key, m.id) for m in got.members) == sorted(
        (each.key, member) for each in got.snapshots for member in each.members
    )


def test_until_stops_the_clock_sooner_or_later():
    events = [event(0), event(5), event(30)]
    early, late = (run(events, time="t", max_age=10, until=until) for until in (12, 50))
    assert [each.members for each in early.snapshots + late.snapshots] == [["e5"], []]
    assert [each.reason[:23] for each in early.rejected] == ["it is dated after until"]
    with pytest.raises(OptionError, match="until is for a bounded input"):
        run(Script(), runner=BUNDLED, max_age=10, until=12)


def test_one_event_far_ahead_of_another_key_is_named(caplog):
    events = [event(t, desk="a") for t in range(5)] + [event(10**9, desk="b")]
    with caplog.at_level(logging.WARNING):
        got = run(events, time="t", key="desk", max_age=60)
    assert "1 of 6 events are dated far ahead" in caplog.text
    assert "--until 1970-01-01T00:00:04Z" in caplog.text
    assert got.count("leaps") == 1


def test_a_delete_needs_nothing_that_the_oracle_reads():
    class Strict(oracles.Coverage):
        def features(self, events, problems):
            return super().features([{"tags": each["tags"]} for each in events], problems)

    events = [event(1), event(2), {"id": "e1", "t": 3, "gone": True}, {"id": "bad", "t": 4}]
    got = run(events, oracle=Strict("tags"), time="t", delete_when="gone")
    assert got.snapshots[0].members == ["e2"]
    assert [each.reason for each in got.rejected] == ["the oracle raised KeyError: 'tags'"]


def test_deletes_are_not_sampled():
    events = [event(t, xy=[t, t]) for t in range(3)]
    events += [{"id": n, "t": 9, "gone": True} for n in range(9)]
    got = run(events, oracle=oracles.FacilityLocation("xy"), time="t", delete_when="gone")
    assert (got.snapshots[0].value, got.rejected) == (pytest.approx(3), [])


@STREAMING
def test_a_stream_gives_the_same_deltas_and_a_drain_ends_no_member(runner):
    steps = [step for at in range(0, 90, 15) for step in (EVENTS[at]["t"], EVENTS[at : at + 15])]
    stop = EVENTS[-1]["t"] + 20
    got = run(Script(*steps, stop), runner=runner, key="desk", keep="title", **OPTIONS)
    assert got.deltas == plain(stop)[0]
    assert [each.members for each in got.snapshots] == [each.members for each in plain(stop)[1]]
    assert got.snapshots[0].members


@STREAMING
@pytest.mark.parametrize("order", ["event-time", "arrival"])
def test_a_quiet_key_empties_by_the_watermark_and_goes_on_counting(runner, order):
    script = Script([event(1), event(2), event(3), event(4)], 5, 100, [event(101)], 105)
    got = run(script, k=2, runner=runner, max_age=10, order=order)
    assert moves(got.deltas)[2:] == [
        ("e1", ["e4"], ["e1"]),
        ("e2", ["e3"], ["e2"]),
        ("e3", [], ["e3"]),
        ("e4", [], ["e4"]),
        ("e101", ["e101"], []),
    ]
    assert (got.deltas[-1].seq, got.deltas[-1].version) == (9, 7)
    assert [each.members for each in got.snapshots] == [["e101"]]


@STREAMING
@pytest.mark.usefixtures("plain")
def test_a_held_back_swap_comes_by_the_watermark(runner):
    events = [event(t, tags=list(range(t))) for t in (1, 3, 5)]
    got = run(Script(events, 30, 100), k=1, runner=runner, max_swaps="1/1m")
    assert moves(got.deltas)[1:] == [("e3", ["e3"], ["e1"]), ("", ["e5"], ["e3"])]
    assert got.deltas[-1].event_time == "1970-01-01T00:01:03Z"


@pytest.mark.parametrize("runner", [IN_PROCESS, BUNDLED])
@pytest.mark.usefixtures("plain")
def test_a_pace_and_a_budget_give_the_selectors_deltas(runner):
    events = with_costs([each for each in EVENTS if each["desk"] == "a"])
    options, stop = OPTIONS | {"max_swaps": "1/9s", "cost": "cost", "budget": 0.8}, events[-1]["t"]
    selector, rejected = Selector(3, TAGS, **options), []
    expected = selector.add_many(events, rejected.append)
    got = run(events if runner == IN_PROCESS else Script(events, stop), runner=runner, **options)
    assert (got.deltas, len(got.rejected)) == (expected, len(rejected))


def test_a_window_ages_to_its_end_unless_a_drain_comes_first():
    script = Script([event(1), event(55)], 70, [event(71)], 75)
    got = run(script, runner=BUNDLED, max_age=10, window=FixedWindows(60))
    assert [(each.window, each.members) for each in got.snapshots] == [
        (interval(0, 60), ["e55"]),
        (interval(60, 120), ["e71"]),
    ]


@pytest.mark.slow
@pytest.mark.parametrize("snapshots", [{"snapshot_every": 4}, {"snapshot_interval_millis": 15_000}])
@in_all_conditions
def test_snapshots_count_expiries_and_do_not_depend_on_the_watermarks_pace(snapshots):
    def outputs(pace):
        driver = Driver(options={"max_age": 12}, **snapshots)
        driver.send(living_events(50))
        for watermark in [*range(1000, 1300, pace), 1300]:
            driver.settle(watermark)
        return driver.deltas, driver.snapshots

    deltas, taken = outputs(1)
    assert (deltas, taken) == outputs(37) == outputs(300)
    if "snapshot_every" in snapshots:
        assert [each.seq for each in taken] == list(range(4, deltas[-1].seq + 1, 4))
    else:
        assert (taken[-1].seq, taken[-1].members) == (deltas[-1].seq, [])


@in_all_conditions
def test_a_key_with_nothing_alive_keeps_one_small_value_and_no_timer_but_the_last():
    driver = Driver(options={"max_age": 100, "upsert": True})
    driver.send([*living_events(200), event(1500, tags=[])])
    driver.settle(1300)
    checkpoint = driver.checkpoint()
    driver.settle(10**6)
    assert sum(len(data) for cell in driver.state.values() for data in cell) < 700
    assert list(driver.timers) == [""]
    deltas = driver.deltas
    driver.restore(checkpoint)
    driver.settle(10**6)
    assert driver.deltas == deltas


@in_all_conditions
def test_a_late_version_does_not_undo_a_newer_one():
    driver = Driver(options={"upsert": True, "delete_when": "gone"})
    driver.send([event(5, "a", tags=[1, 2]), {"id": "b", "t": 6, "gone": True}])
    driver.advance(10)
    driver.send([event(4, "a"), event(4, "b"), {"id": "a", "t": 3, "gone": True}, event(2, "c")])
    driver.advance()
    assert (driver.snapshots[-1].members, driver.snapshots[-1].value) == (["a", "c"], 3)


def test_in_arrival_order_a_timestamp_in_the_future_is_rejected():
    got = run(Script([event(1), event(9e9)]), runner=BUNDLED, max_age=10, order="arrival")
    assert [each.members for each in got.snapshots] == [["e1"]]
    assert "in the future" in got.rejected[0].reason


@pytest.mark.parametrize("key", [None, "desk"])
@pytest.mark.parametrize(
    "windowed", [{}, {"window": IntervalWindow(0, 100), "lateness_millis": 5000}]
)
@in_all_conditions
def test_a_checkpoint_from_before_every_living_shelf_had_wake_timers_goes_on(key, windowed):
    def outputs(begins_plain):
        driver = Driver(
            options={"upsert": True}, key=key, snapshot_interval_millis=10_000, **windowed
        )
        ageing = driver.fn
        driver.fn = SelectFn(ageing.dispatcher) if begins_plain else ageing
        driver.send([event(1, desk="a"), event(2, desk="b"), event(25, desk="a")])
        driver.settle(5)
        driver.fn, seen = ageing, []
        for watermark in (11, 31, 101, 1000, float("inf")):
            driver.settle(watermark)
            seen.append((sorted(map(repr, driver.outputs)), bool(driver.state["head"])))
        return seen

    assert outputs(begins_plain=True) == outputs(begins_plain=False)
