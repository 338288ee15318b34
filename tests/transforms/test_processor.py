"""What a KeyProcessor puts out, and when, with dates as large as real ones."""

from apache_beam.transforms.window import IntervalWindow

from beam_csm import Member
from tests.transforms.driver import Driver

DAY = 19_000 * 86_400


def story(name, t, size=1, **fields):
    return {"id": name, "t": DAY + t, "tags": [f"{name}{n}" for n in range(size)], **fields}


def test_an_interval_has_one_snapshot_after_its_last_arrival_or_expiry():
    driver = Driver(options={"max_age": 12}, snapshot_interval_millis=10_000)
    driver.send([story("a", 1), story("b", 3), story("c", 9), story("d", 25), story("e", 36)])
    driver.settle(DAY + 41)
    assert [each.members for each in driver.snapshots] == [["a", "b", "c"], ["c"], ["d"], ["e"]]


def test_the_last_snapshot_of_a_window_leaves_out_whatever_had_expired_by_its_end():
    options = {"max_age": 5, "age_from": "since", "min_gain": 1}
    driver = Driver(k=1, options=options, window=IntervalWindow(DAY, DAY + 10))
    driver.send([story("a", 7, 10, since=DAY + 7), story("b", 8, 11, since=DAY + 4)])
    driver.settle()
    [snapshot] = driver.snapshots
    assert (snapshot.members, snapshot.value, snapshot.upper_bound) == (["a"], 10, 10)


def test_the_ranked_members_come_once_however_often_the_end_fires():
    driver = Driver()
    driver.send([story("a", 1), story("b", 2, size=2)])
    driver.settle(DAY + 5)
    last = dict(driver.timers)
    driver.settle()
    for tag, timestamp in last.items():
        driver.fire(timestamp, tag)
    assert [each.id for each in driver.outputs if isinstance(each, Member)] == ["b", "a"]


def test_a_leap_of_the_clock_is_laid_to_the_first_event_after_it(caplog):
    driver = Driver(options={"max_age": 12})
    driver.send([story("a", 1)])
    driver.settle(DAY + 2)
    driver.send([story("far", 1000), story("next", 1001)])
    driver.advance(DAY + 1002, arrange=lambda due: sorted(due, reverse=True))
    assert "event 'far' moved the clock" in caplog.text
