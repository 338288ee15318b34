"""Keys that share their state: the same deltas, for the traffic of one key."""

import logging
import random
from functools import partial

import pytest
from apache_beam.transforms.window import FixedWindows, IntervalWindow

from beam_csm import StateError, oracles
from beam_csm.engine.options import Options
from beam_csm.transforms.keys.dispatcher import KeyDispatcher
from beam_csm.transforms.settings import Settings
from beam_csm.transforms.state.cache import Cache
from beam_csm.transforms.streaming import graph, group_log, select_fn, stores
from beam_csm.transforms.streaming.layout_check import CheckFn
from tests.living_model import RULES, living_events
from tests.transforms.driver import CELLS, Cell, Conditions, Driver, in_all_conditions
from tests.transforms.harness import (
    BUNDLED,
    PRISM,
    TAGS,
    Script,
    event,
    expected,
    in_order,
    interval,
    random_events,
    run,
)

EVENTS = random_events(120, keys="abcdefg")
LIVING = [
    each | {"t": each["t"] + n / 1000, "section": "abc"[n % 3 if n < 40 else 0]}
    for n, each in enumerate(living_events(60, ids=25, pins=0.02))
]


def without_keys(records):
    return [each._replace(key=None) for each in records]


def of_key(records, key):
    return without_keys(each for each in records if each.key == key)


@pytest.mark.slow
@pytest.mark.parametrize("ages", [False, True])
def test_a_group_gives_each_key_its_outputs_through_misses_and_compactions(conditions, ages):
    draw = random.Random(str(conditions))
    events = LIVING if ages else EVENTS[::2]
    options = {**RULES, "max_age": 25, "max_candidates": 6} if ages else {"keep_empty": True}
    make = partial(Driver, options=options, snapshot_interval_millis=15_000, snapshot_every=9)
    stop = events[-1]["t"] + 10
    group, waiting = make(key="section"), draw.sample(events, len(events))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(group_log, "SLACK_BYTES", 0)
        patch.setattr(group_log, "RECORD_BYTES", 1000)
        while waiting:
            count = draw.randint(1, 20)
            group.send(waiting[:count])
            del waiting[:count]
            watermark = min((each["t"] for each in waiting), default=stop)
            group.advance(watermark, lambda due: draw.sample(due, len(due)))
        group.settle(stop)
        group.settle()
    for key in {each["section"] for each in events}:
        alone = make()
        alone.conditions = Conditions(strict=conditions.strict)
        alone.send([each for each in events if each["section"] == key])
        alone.settle(stop)
        alone.settle()
        assert of_key(group.deltas, key) == alone.deltas
        assert of_key(group.snapshots, key) == alone.snapshots


@pytest.mark.parametrize("runner", [BUNDLED, PRISM])
def test_runners_give_the_same_deltas_in_groups_and_windows(runner):
    options = {"key": "section", "time": "t", "keep_empty": True}
    script = Script(EVENTS[:60], EVENTS[60]["t"], EVENTS[60:])
    got = run(script, runner=runner, key_groups=3, window=FixedWindows(60), **options)

    def window(each):
        return [interval(each["t"] // 60 * 60, each["t"] // 60 * 60 + 60)]

    assert (got.deltas, got.snapshots) == expected(EVENTS, windows=window, **options)
    assert len(got.members) == sum(len(each.members) for each in got.snapshots)


@pytest.mark.parametrize("runner", [BUNDLED, PRISM])
def test_a_quiet_key_of_a_group_expires_and_a_drain_ends_no_member(runner):
    script = Script([event(1, user="a"), event(8, user="b"), event(90, user="c")], 15)
    got = run(script, runner=runner, key="user", key_groups=1, max_age=10)
    assert [each.members for each in got.snapshots] == [[], ["e8"], ["e90"]]


@pytest.mark.parametrize("groups", [1, 3])
def test_the_number_of_groups_changes_nothing_on_a_bounded_input(groups):
    got = run(EVENTS, key="section", time="t", key_groups=groups)
    assert (got.deltas, got.snapshots) == expected(EVENTS, key="section", time="t")


def test_an_expired_window_names_each_events_own_key():
    late = [event(2, user="a"), event(3, user="b")]
    script = Script([event(1, user="a")], 20, late)
    got = run(script, runner=BUNDLED, key="user", key_groups=1, window=FixedWindows(10))
    assert sorted(each.record[:20] for each in got.rejected) == [
        '{"id":"e2","key":"a"',
        '{"id":"e3","key":"b"',
    ]


def with_users(count, **options):
    driver = Driver(key="user", **options)
    driver.send([event(0, f"first{n}", user=n) for n in range(count)])
    driver.settle(1)
    return driver


def test_a_timer_costs_what_arrived_and_the_log_stays_near_the_live_state(monkeypatch):
    monkeypatch.setattr(group_log, "SLACK_BYTES", 0)

    def traffic_and_size(users):
        driver = with_users(users, options={"max_candidates": 4})
        driver.traffic.clear()
        for t in range(1, 121):
            driver.send([event(t, user=t % 3)])
            driver.advance(t + 1)
        return driver.traffic.total(), sum(map(len, driver.state["history"]))

    few, many = traffic_and_size(3), traffic_and_size(300)
    assert many[0] < 1.2 * few[0]
    assert few[1] < few[0] / 8


def test_no_record_grows_with_the_group(monkeypatch):
    monkeypatch.setattr(group_log, "RECORD_BYTES", 5000)
    sizes = list(map(len, with_users(100).state["history"]))
    assert max(sizes) < 7000 < sum(sizes) / 5


@pytest.mark.parametrize("on_dataflow", [False, True])
def test_no_commit_passes_the_limit_of_dataflow(on_dataflow, monkeypatch, caplog):
    monkeypatch.setattr(group_log, "SLACK_BYTES", 0)
    monkeypatch.setattr(graph, "DATAFLOW_REWRITTEN_BYTES", limit := 5000)
    monkeypatch.setattr(Driver, "conditions", Conditions(strict=on_dataflow))
    driver, commits = Driver(key="user"), []
    for t in range(150):
        driver.traffic.clear()
        driver.send([event(t, user=t % 25)])
        driver.advance(t + 1)
        commits.append(driver.traffic["history"])
    assert (max(commits) <= limit) == ("no longer compacted" in caplog.text) == on_dataflow
    driver.conditions = Conditions(moving=True)
    driver.advance()
    assert [each.seq for each in driver.snapshots] == [6] * 25


def test_a_backlog_of_expiries_takes_few_rounds_of_timers():
    driver, rounds = Driver(key="user", options={"max_age": 1000}), 0
    driver.send([event(n, user=n) for n in range(200)])
    while any(float(at) < 5000 for at in driver.timers.values()):
        driver.advance(5000)
        rounds += 1
    assert sum(bool(each.removed) for each in driver.deltas) == 200
    assert rounds < 6


@in_all_conditions
def test_a_group_that_was_rolled_back_repeats_itself():
    driver = with_users(3)
    before = driver.checkpoint()
    driver.send([event(2, "undone", user=1)])
    driver.advance(3)
    driver.restore(before)
    driver.send([event(2, "kept", user=1)])
    driver.advance()
    assert in_order(driver.snapshots)[1].members == ["first1", "kept"]


@in_all_conditions
def test_an_expired_window_leaves_nothing_of_its_group():
    driver = with_users(
        5, window=IntervalWindow(0, 100), lateness_millis=5000, options={"max_age": 500}
    )
    driver.settle(10_000)
    assert [len(each.members) for each in driver.snapshots] == [1] * 5
    assert (driver.state, driver.timers) == ({name: [] for name in CELLS}, {})


@pytest.mark.parametrize(
    "harm", [lambda r: r[1:], lambda r: r + r[:1], lambda r: [r[0][:-1], r[1]]]
)
def test_a_damaged_log_fails_clearly(harm):
    old, new = with_users(3), Driver(key="user")
    old.send([event(2, user=1)])
    old.advance(3)
    new.restore(old.checkpoint())
    new.state["history"] = harm(new.state["history"])
    with pytest.raises(StateError, match="log of a group of keys is damaged"):
        new.advance()


@pytest.mark.parametrize(
    ("groups", "k", "oracle", "cause"),
    [
        ("32", 3, TAGS, "stored with key_groups=16 and cannot go on with key_groups=32"),
        ("16", 4, TAGS, "k=3"),
        ("16", 3, oracles.Score("t"), "oracle="),
    ],
)
def test_a_restore_under_other_options_is_refused_by_name(groups, k, oracle, cause):
    def check(groups, k, oracle):
        fn = CheckFn({"key_groups": groups}, KeyDispatcher(Settings(), Options(k), oracle))
        fn.process(("", b""), cell)

    cell = Cell(Driver(), "head")
    check("16", 3, TAGS)
    check("16", 3, TAGS)
    with pytest.raises(StateError, match=cause):
        check(groups, k, oracle)


def test_a_large_group_and_a_full_cache_are_reported(monkeypatch, caplog):
    monkeypatch.setattr(stores, "LARGE_GROUP_BYTES", 5000)
    monkeypatch.setattr(stores, "LOGS", Cache(most_items=9, most_bytes=15_000))
    with caplog.at_level(logging.WARNING):
        with_users(2)
        assert not caplog.text
        with_users(30)
    assert "more key_groups" in caplog.text
    assert "do not fit its cache" in caplog.text


def test_many_keys_without_groups_get_a_hint(monkeypatch, caplog):
    monkeypatch.setattr(select_fn, "MANY_KEYS", 3)
    events = [event(n, user=n) for n in range(5)]
    with caplog.at_level(logging.WARNING):
        run(Script(events), runner=BUNDLED, key="user", key_groups=2)
        assert "key_groups" not in caplog.text
        run(Script(events), runner=BUNDLED, key="user")
    assert "faster with key_groups" in caplog.text
