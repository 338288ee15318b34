"""Monday and then Tuesday give the deltas of one run over both."""

import json
import logging

import apache_beam as beam
import pytest
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms.window import FixedWindows, SlidingWindows

from beam_csm import OptionError, SelectConsistently, StateError, io, oracles
from beam_csm.io.state import read_state, state_path
from tests.living_model import RULES, living_events
from tests.transforms.harness import (
    BUNDLED,
    IN_PROCESS,
    PRISM,
    TAGS,
    Script,
    event,
    expected,
    in_order,
    interval,
    pipeline,
    random_events,
    run,
)

pytestmark = pytest.mark.filterwarnings("ignore:event .* moved the clock")
KEYED = {"key": "desk", "time": "t"}
LIVING = {**RULES, **KEYED, "max_age": 40, "max_changes": 1, "max_candidates": 6}
# Desk b falls quiet after the first day, and c begins on the second.
EVENTS = [
    each | {"t": each["t"] + n / 1000, "desk": "abac"[n % 2 + 2 * (n >= 45)]}
    for n, each in enumerate(living_events(90, ids=25, pins=0.02))
]
MONDAY, TUESDAY = EVENTS[:45], EVENTS[45:]


def final_members(outputs):
    return {(each.key, each.window): each.members for each in outputs}


@pytest.fixture(scope="module")
def monday():
    return run(MONDAY, save_state=True, **LIVING)


@pytest.mark.slow
@pytest.mark.parametrize("window", [None, SlidingWindows(100, 50)], ids=["global", "sliding"])
def test_three_days_give_the_deltas_of_one_run(window):
    options, deltas, snapshots, earlier = {**LIVING, "window": window}, [], [], {}
    for day in (MONDAY, [], TUESDAY):
        got = run(day, save_state=True, **earlier, **options)
        deltas, snapshots = deltas + got.deltas, snapshots + got.snapshots
        earlier = {"resume": got.state}
    whole = run(EVENTS, **options)
    assert in_order(deltas) == whole.deltas
    assert final_members(in_order(snapshots)) == final_members(whole.snapshots)
    assert any(each.key == "b" and each.removed for each in got.deltas), "a quiet key should age"


def test_a_resumed_run_starts_with_a_snapshot_and_ranks_quiet_keys_too():
    monday = run([event(1, desk="a"), event(2, desk="b")], save_state=True, **KEYED)
    got = run([event(3, desk="a")], resume=monday.state, **KEYED)
    assert [(each.key, each.seq) for each in got.snapshots] == [("a", 1), ("a", 2), ("b", 1)]
    assert sorted(each.id for each in got.members) == ["e1", "e2", "e3"]


@pytest.mark.slow
@pytest.mark.parametrize(("runner", "groups"), [(BUNDLED, None), (BUNDLED, 2), (PRISM, 2)])
def test_a_stream_starts_from_a_batch_jobs_state(monday, runner, groups):
    stop = EVENTS[-1]["t"] + 0.5
    script = Script(TUESDAY[:20], TUESDAY[20]["t"], TUESDAY[20:], stop)
    got = run(script, runner=runner, resume=monday.state, key_groups=groups, **LIVING)
    assert in_order(monday.deltas + got.deltas) == run(EVENTS, until=stop, **LIVING).deltas


@pytest.mark.slow
@pytest.mark.parametrize("streams", [False, True])
def test_a_window_that_was_over_does_not_start_again(streams):
    options = {"time": "t", "window": FixedWindows(10), "allowed_lateness": 6}
    state = run([event(1), event(11), event(25)], save_state=True, **options).state
    events = [event(2), event(12), event(26)]
    source, runner = (Script(events), {"runner": BUNDLED}) if streams else (events, {})
    got = run(source, resume=state, **runner, **options)
    assert [(each.window, each.seq) for each in got.deltas] == [
        (interval(10, 20), 2),
        (interval(20, 30), 2),
    ]
    [rejected] = got.rejected
    assert json.loads(rejected.record)["id"] == "e2"
    assert "was over at 1970-01-01T00:00:25Z" in rejected.reason


def sampled_monday(events):
    """State with one fixed sample, as the releases saved it."""
    sampled = oracles.FacilityLocation("xy")
    sampled.can_follow = False
    return run(events, oracle=sampled, save_state=True)


@pytest.mark.slow
def test_a_reference_follows_through_saved_state_and_into_a_stream():
    events = [each | {"t": n} for n, each in enumerate(random_events(80))]
    options = {"oracle": oracles.FacilityLocation("xy"), "time": "t"}
    monday = run(events[:40], save_state=True, **options)
    for tuesday, runner in ((events[40:], IN_PROCESS), (Script(events[40:]), BUNDLED)):
        got = run(tuesday, runner=runner, resume=monday.state, **options)
        assert monday.deltas + got.deltas == expected(events, **options)[0]


def test_mondays_sample_stays():
    events, places = random_events(80), oracles.FacilityLocation("xy")
    monday = sampled_monday(events[:40])
    tuesday = run(events[40:], oracle=places, resume=monday.state)
    fixed = oracles.FacilityLocation("xy", reference=events[:40], **monday.derived[0])
    assert tuesday.derived == monday.derived
    assert [(each.seq, each.added) for each in monday.deltas + tuesday.deltas] == [
        (each.seq, each.added) for each in expected(events, oracle=fixed)[0]
    ]


def test_events_from_before_the_saved_ones_are_taken_with_a_warning(caplog):
    state = run([event(5)], time="t", save_state=True).state
    with caplog.at_level(logging.WARNING):
        got = run([event(1), event(6)], time="t", resume=state)
    assert (got.snapshots[-1].members, got.count("late")) == (["e5", "e1", "e6"], 1)
    assert "older than others that the resumed state has taken" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("other", "cause"),
    [
        ({"k": 4}, "k=3 and cannot go on with k=4"),
        ({"key": "site"}, 'key="desk" and cannot go on with key="site"'),
        ({"window": FixedWindows(10)}, "window=null"),
        ({"max_age": 41}, "max_age=40"),
    ],
)
def test_other_options_are_refused_by_name(monday, other, cause):
    with pytest.raises(StateError, match=cause):
        run(TUESDAY, resume=monday.state, **LIVING | other)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("harm", "cause"),
    [
        (lambda state: state[1:], "empty or cut short"),
        (lambda state: state[:-1], "has 1 selections, but 2 were saved"),
        (lambda state: state * 2, "several runs"),
        (lambda state: [*state[:-1], state[-1][:-1]], "damaged"),
        (lambda state: [b"a line"], "takes the `state` of an earlier selection"),
    ],
)
def test_state_that_is_not_whole_is_refused(monday, harm, cause):
    with pytest.raises(StateError, match=cause):
        run(TUESDAY, resume=harm(sorted(monday.state)), **LIVING)


def test_state_goes_through_a_folder(tmp_path):
    with pipeline() as p:
        selection = p | beam.Create([event(1)]) | SelectConsistently(3, TAGS, save_state=True)
        selection.state | io.WriteState(tmp_path)
    with pipeline() as p:
        select = SelectConsistently(3, TAGS, resume=p | io.ReadState(tmp_path))
        selection = p | beam.Create([event(2)]) | select
        assert_that(selection.deltas | beam.Map(lambda delta: delta.seq), equal_to([2]))
        with pytest.raises(AttributeError, match="save_state=True"):
            selection.state | io.WriteState(tmp_path)
    with pytest.raises(io.ReadError, match="only a run that saved its state"):
        io.ReadState(tmp_path / "elsewhere")
    [path] = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(StateError, match=f"{path.name} is damaged"):
        list(read_state(state_path(tmp_path)))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"save_state": True}, "for a bounded input"),
        ({"resume": [], "order": "arrival"}, "only in event-time order"),
    ],
)
def test_what_a_stream_cannot_do_is_refused(options, cause):
    with pytest.raises(OptionError, match=cause):
        run(Script(), runner=BUNDLED, **options)
