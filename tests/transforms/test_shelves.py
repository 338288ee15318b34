"""`result.shelves`: each key's ranked members, whenever they have changed."""

from itertools import pairwise
from unittest import mock

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing import test_stream
from apache_beam.transforms.window import FixedWindows

from beam_csm import SelectConsistently, Selector, Shelf, oracles
from beam_csm.engine.stream import Stream
from tests.runners.stored_names import stored_names
from tests.transforms.driver import Driver, in_all_conditions
from tests.transforms.harness import BUNDLED, TAGS, Script, event, in_order, random_events, run

SCORE = oracles.Score("points")
LIVING = {"upsert": True, "delete_when": "gone", "max_age": 30}


def shelving(**options):
    driver = Driver(**options)
    driver.fn.dispatcher.puts_out_shelves = True
    return driver


def ids(shelf):
    return [member.id for member in shelf.members]


def vote(t, name, points=0, **fields):
    return {"id": name, "t": t, "points": points, **fields}


@in_all_conditions
@pytest.mark.parametrize("key", [None, "section"])
def test_each_record_is_the_ranking_at_its_seq_and_no_change_is_missed(key):
    driver, events = shelving(key=key), random_events(40, keys="ab" if key else "a", span=20)
    selectors = {name: Selector(3, TAGS, key=key and name, time="t") for name in "ab"}
    for second in range(20):
        now = [each for each in events if each["t"] == second]
        changed = {each["section"] for each in now if selectors[each["section"]].add(each).changed}
        before = len(driver.shelves)
        if now:
            driver.send(now)
        driver.settle(second + 0.5)
        snapshots = {name: selectors[name].snapshot() for name in sorted(changed)}
        assert in_order(driver.shelves[before:]) == [
            Shelf(each.key, None, each.seq, each.version, selectors[name].ranking())
            for name, each in snapshots.items()
        ]
    assert len(driver.shelves) > 5


@in_all_conditions
def test_an_update_with_no_delta_reorders_the_shelf_and_the_last_expiry_empties_it():
    driver = shelving(oracle=SCORE, options=LIVING)
    for second, (a, b) in enumerate([(2, 1), (1, 2)]):
        driver.send([vote(second, "a", a), vote(second, "b", b)])
        driver.settle(second + 0.5)
    assert [(ids(each), each.version) for each in driver.shelves] == [
        (["a", "b"], 2),
        (["b", "a"], 2),
    ]
    driver.settle(100)
    assert driver.shelves[-1].members == []
    assert all(earlier.seq < later.seq for earlier, later in pairwise(driver.shelves))


def test_a_shelf_needs_no_certificate_and_a_restored_job_can_begin_to_ask():
    driver = Driver()
    with mock.patch.object(Stream, "ranking", side_effect=AssertionError):
        driver.send([event(1)])
        driver.settle(2)
    driver.fn.dispatcher.puts_out_shelves = True
    with mock.patch.object(Stream, "_certificate", side_effect=AssertionError):
        driver.send([event(3)])
        driver.settle(4)
    assert [ids(each) for each in driver.shelves] == [["e1", "e3"]]


def test_a_bounded_run_agrees_with_its_members_and_a_resumed_one_repeats_each_shelf_once():
    options = {"key": "desk", "time": "t", "keep": "t", "half_life": 9, **LIVING}
    events = [vote(1, "a", 1, desk="x"), vote(2, "b", 5, desk="x"), vote(3, "c", 1, desk="y")]
    events += [vote(4, "c", desk="y", gone=True), vote(5, "d", desk="z", gone=True)]
    monday = run(events, 3, SCORE, shelves=True, save_state=True, **options)
    x, y = in_order(monday.shelves)
    assert (x.members, y.members) == (monday.members, [])
    assert [(each.id, each.kept) for each in x.members] == [("b", {"t": 2}), ("a", {"t": 1})]

    later = [vote(6, "e", 1, desk="y")]
    for source, runner, wanted in [
        (later, "FnApiRunner", [("x", 2), ("y", 3), ("z", 1)]),
        (Script(later, 7), BUNDLED, [("x", 2), ("y", 2), ("y", 3), ("z", 1)]),
    ]:
        got = run(source, 3, SCORE, runner=runner, shelves=True, resume=monday.state, **options)
        assert [(each.key, each.seq) for each in in_order(got.shelves)] == wanted


def test_the_shelves_of_a_stream_are_in_their_own_windows():
    script = Script([event(1), event(2)], 5, [event(61)], 70)
    got = run(script, runner=BUNDLED, shelves=True, window=FixedWindows(60))
    last = {each.window: ids(each) for each in in_order(got.shelves)}
    assert list(last.values()) == [["e1", "e2"], ["e61"]]


def test_asking_for_shelves_moves_nothing_that_flink_has_stored():
    def graph(asks):
        pipeline = beam.Pipeline("FnApiRunner", PipelineOptions([], streaming=True))
        events = pipeline | test_stream.TestStream()
        for label in ("First", "Second"):
            result = events | label >> SelectConsistently(2, TAGS, window=FixedWindows(60))
            assert not asks or result.shelves.element_type is Shelf
        return pipeline

    assert stored_names(graph(asks=True)) == stored_names(graph(asks=False))
    collections = graph(asks=False).to_runner_api().components.pcollections.values()
    assert [each.unique_name for each in collections if "shel" in each.unique_name.lower()] == []
