"""What goes on the page, and what is left out of it."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from beam_csm import Selector, oracles
from beam_csm._report import thinning
from beam_csm._report.kept import find_plane
from beam_csm._report.page import render
from beam_csm._report.rejections import MOST_KINDS_SHOWN, tally_rejections
from beam_csm._report.timeline import Step
from beam_csm.records import Delta, Rejected
from tests.report.records import churn, content_of, delta, snapshot


def test_thinning_keeps_single_peaks_and_dips():
    steps = [Step(seq, float(seq), 1, 1) for seq in range(1, 100_001)]
    unusual = [Step(41_234, 41_234, 9, 1), Step(57_777, 57_777, 1, 7), Step(70_001, 5, 1, 1)]
    unusual.append(Step(88_888, 1e6, 1, 1))
    for step in unusual:
        steps[step.seq - 1] = step
    thinned = thinning.thin_steps(steps)
    assert len(thinned) <= thinning.MOST_STEPS
    assert {steps[0], *unusual, steps[-1]} <= set(thinned)
    assert thinned == sorted(thinned)


@given(st.lists(st.floats(0, 100), min_size=1, max_size=40), st.sampled_from([1, 30]))
def test_the_drawn_bound_comes_from_that_snapshot_or_a_later_one(values, repeats):
    uppers = [value + turn for turn in range(repeats) for value in values]
    snapshots = [snapshot(seq, 1, ["a"], 0, upper) for seq, upper in enumerate(uppers, 1)]
    exact = thinning.certified_bounds(snapshots)
    assert [bound for _, bound in exact] == [min(uppers[i:]) for i in range(len(uppers))]
    thinned = thinning.thin_bounds(exact)
    assert len(thinned) <= thinning.MOST_BOUNDS
    assert set(thinned) <= set(exact)
    assert thinned[-1] == exact[-1]


@pytest.mark.parametrize(
    ("value", "upper_bound", "share"),
    [(0.9999, 1, 0.999), (0.3, 0.1 + 0.2, 1.0), (0, 0, None), (1, math.inf, None)],
)
def test_the_certified_share_is_rounded_down(value, upper_bound, share):
    content = content_of([delta(1, 1, "a")], [snapshot(1, 1, ["a"], value, upper_bound)])
    assert content["summaries"][0].share == share
    assert b"Infinity," not in render(content).split(b"</script>")[0]


def test_thinned_tenures_keep_every_current_member():
    deltas, last = churn(5000, k=20)
    (stream,) = content_of(deltas, [last])["details"]
    assert (len(stream["tenures"]), stream["tenureCount"]) == (thinning.MOST_TENURES, 5000)
    assert {row[0] for row in stream["tenures"] if row[2] is None} == set(last.members)


def test_a_late_event_does_not_turn_the_clock_back():
    times = ["1970-01-01T00:00:05Z", "1970-01-01T00:00:02Z", "1970-01-01T00:00:07Z"]
    deltas = [delta(seq, seq, f"{seq}", event_time=time) for seq, time in enumerate(times, 1)]
    assert content_of(deltas)["details"][0]["clock"] == [(1, 5000), (2, 5000), (3, 7000)]


def test_ten_thousand_keys_and_a_million_deltas_make_a_small_page():
    def deltas():
        for number in range(10_000):
            changes, _ = churn(10, key=f"customer-{number}", seed=number)
            yield from changes
            key = changes[0].key
            yield from (Delta(key, None, seq, "e", None, [], [], 10, 10) for seq in range(11, 101))

    content = content_of(deltas())
    assert content["totals"]["arrivals"] == 1_000_000
    assert content["totals"]["additions"] == 100_000
    assert len(content["summaries"]) == 10_000
    assert 1000 < len(content["details"]) < 10_000
    assert len(render(content)) < 3_200_000


@pytest.mark.parametrize(
    ("kept", "vector_fields", "axes", "geographic"),
    [
        ({"a": 1, "b": "2.5", "x": 0, "y": 0}, ["a", "b"], ["a", "b"], False),
        ({"lat": 1, "lon": 2}, ["lat", "lon"], ["lon", "lat"], True),
        ({"at": [1, 2]}, ["at"], ["at[0]", "at[1]"], False),
        ({"Latitude": 1, "Longitude": 2}, [], ["Longitude", "Latitude"], True),
        ({"pos.y": 1, "pos.x": 2}, [], ["pos.x", "pos.y"], False),
        ({"tags": ["a", "b"], "at": [1, 2]}, [], ["at[0]", "at[1]"], False),
    ],
)
def test_the_map_finds_its_axes(kept, vector_fields, axes, geographic):
    plane = find_plane([kept], vector_fields)
    assert (plane.axes, plane.is_geographic) == (axes, geographic)


@pytest.mark.parametrize(
    "kept",
    [{}, {"v": [1, 2, 3]}, {"price": 1, "stock": 2}, {"x": "nan", "y": 1}, {"x": {}, "y": 1}],
)
def test_there_is_no_map_without_positions(kept):
    assert find_plane([kept], []) is None


def test_reasons_that_differ_only_in_their_values_count_as_one():
    reasons = [f"field 'x1' is 'a{number}', not a number" for number in range(5)]
    reasons += [f"field 'x2' is negative (-{number}.5)" for number in range(3)]
    reasons += ["field 'x2' is null, not a number"] * 2
    tally = tally_rejections(Rejected("{}", reason, "in.jsonl", 7) for reason in reasons)
    assert [(kind["reason"], kind["count"], len(kind["examples"])) for kind in tally["kinds"]] == [
        ("field 'x1' is …, not a number", 5, 3),
        ("field 'x2' is negative (…)", 3, 3),
        ("field 'x2' is null, not a number", 2, 2),
    ]


def test_endless_kinds_of_reason_are_still_counted():
    tally = tally_rejections(Rejected("x" * 1000, f"fault{n}") for n in range(12_000))
    assert (tally["total"], len(tally["kinds"])) == (12_000, MOST_KINDS_SHOWN)
    assert len(tally["kinds"][0]["examples"][0]["record"]) == 300


@pytest.mark.parametrize(
    ("algorithm", "run", "last_value", "first_bound"),
    [
        ("guarded-swap", {"k": 1}, 1, 3),
        ("guarded-swap", {}, 2, 3),
        ("guarded-swap", {}, 1, 9),
        ("guarded-swap", {"rules": {"half_life": 60}}, 2, 9),
        ("living", {"k": 1}, 2, 9),
    ],
)
def test_a_later_bound_says_nothing_of_the_past_where_events_leave_or_fade(
    algorithm, run, last_value, first_bound
):
    ends = [snapshot(1, 1, ["a"], 2, 9), snapshot(5, 1, ["a"], last_value, 3, algorithm=algorithm)]
    (stream,) = content_of([delta(1, 1, "a", value=2)], ends, run=run)["details"]
    assert stream["bounds"] == [(1, first_bound), (5, 3)]


def test_a_later_bound_says_nothing_of_an_earlier_reference():
    chooser, deltas, snapshots = Selector(2, oracles.FacilityLocation("v", bandwidth=1)), [], []
    for place in (0, 0, 5, 10):
        deltas += chooser.add_many([{"v": [place, 0]}])
        snapshots.append(chooser.snapshot())
    (stream,) = content_of(deltas, snapshots, run={"k": 2})["details"]
    assert not stream["optimumGrows"]
