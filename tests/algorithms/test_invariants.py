"""What holds for every algorithm on every stream."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from beam_csm import Selector, oracles
from tests.support import MODES, covered, optimum, rising, solutions, tag_streams, tagged

every_mode = pytest.mark.parametrize("mode", MODES.values(), ids=MODES)
COVERAGE = oracles.Coverage("tags")


def check_run(k, oracle, events, **options):
    selector = Selector(k, oracle, keep_empty=True, **options)
    deltas, snapshot = selector.add_many(events), selector.snapshot()
    history = list(solutions(deltas))
    assert [(d.seq, d.event_id) for d in deltas] == [(n + 1, e["id"]) for n, e in enumerate(events)]
    assert max(map(len, history)) <= k
    assert max(len(delta.added) for delta in deltas) <= snapshot.max_changes
    assert sorted(history[-1]) == sorted(snapshot.members)
    versions = [delta.version for delta in deltas if delta.changed]
    assert versions == list(range(1, snapshot.version + 1))
    return deltas, snapshot


@every_mode
@given(
    tag_streams(80, items=60), st.integers(1, 30), st.sampled_from([None, 1, 7]), st.integers(0, 9)
)
def test_size_recourse_and_replay(mode, events, k, max_candidates, seed):
    deltas, _ = check_run(k, COVERAGE, events, max_candidates=max_candidates, seed=seed, **mode)
    for delta, members in zip(deltas, solutions(deltas), strict=True):
        assert delta.value == covered([e for e in events[: delta.seq] if e["id"] in members])


@pytest.mark.parametrize("textbook", [False, True])
@given(st.integers(30, 90), st.integers(2, 5), st.floats(1.001, 2), st.integers(0, 9))
def test_recourse_when_k_is_large_and_every_event_beats_the_last(textbook, k, most, growth, seed):
    options = {"algorithm": "check-point", "textbook": textbook, "max_changes": most, "seed": seed}
    _, snapshot = check_run(k, oracles.Score("score"), rising(3 * k, growth), **options)
    assert snapshot.max_changes == most


@pytest.mark.parametrize("textbook", [False, True])
def test_the_recourse_check_fails_without_any_swap(monkeypatch, textbook):
    monkeypatch.setattr(
        "beam_csm.algorithms.check_point.textbook.any_swap", lambda old, new, moves: new
    )
    options = {"algorithm": "check-point", "textbook": textbook, "max_changes": 3}
    # Each large event makes all earlier ones worth having again.
    events = tagged([range(n * 50, n * 50 + 1 + n // 10) for n in range(300)])
    with pytest.raises(AssertionError):
        check_run(60, COVERAGE, events, routine=Oldest(), **options)


class Oldest:
    """Alternates between the two ends of the stream, which is as much churn as there can be."""

    alpha = 0.01

    def select(self, objective, candidates, size, rng):
        return candidates[:size] if rng.random() < 0.5 else candidates[-size:]


@pytest.mark.parametrize("textbook", [False, True])
def test_recourse_holds_under_a_routine_that_churns(textbook):
    options = {"algorithm": "check-point", "textbook": textbook, "max_changes": 3}
    events = tagged([range(n * 50, n * 50 + 1 + n // 10) for n in range(300)])
    deltas, _ = check_run(60, COVERAGE, events, routine=Oldest(), **options)
    assert max(len(delta.added) for delta in deltas) == 3


@pytest.mark.parametrize("name", ["guarded-swap", "swapping", "encompassing-set"])
@given(tag_streams(10), st.integers(1, 4))
def test_deterministic_floors_hold_at_every_prefix(name, events, k):
    deltas, snapshot = check_run(k, COVERAGE, events, algorithm=name, max_changes=1)
    for delta in deltas:
        assert delta.value >= snapshot.floor * optimum(covered, events[: delta.seq], k)


@pytest.mark.parametrize("name", [name for name in MODES if name != "textbook"])
class TestEdges:
    def test_k_above_the_number_of_events_keeps_all_that_is_useful(self, name):
        _, snapshot = check_run(50, COVERAGE, tagged([[1], [2], [], [3, 4]]), **MODES[name])
        assert (snapshot.members, snapshot.value, snapshot.upper_bound) == (
            ["e0", "e1", "e3"],
            4,
            4,
        )

    @pytest.mark.parametrize("k", [1, 5, 200])
    def test_identical_events_cause_one_change(self, name, k):
        _, snapshot = check_run(k, COVERAGE, tagged([[1, 2]] * 300), **MODES[name])
        assert (snapshot.members, snapshot.version) == (["e0"], 1)

    def test_nothing_changes_once_gains_have_run_out(self, name):
        events = tagged([[n % 4] for n in range(300)])
        assert check_run(40, COVERAGE, events, **MODES[name])[1].version == 4

    def test_empty_features_are_never_members(self, name):
        _, snapshot = check_run(3, COVERAGE, tagged([[]] * 20), max_candidates=2, **MODES[name])
        assert (snapshot.members, snapshot.value, snapshot.upper_bound) == ([], 0, 0)

    def test_k_of_one_follows_much_better_events(self, name):
        _, snapshot = check_run(1, oracles.Score("score"), rising(9, growth=3), **MODES[name])
        assert snapshot.members == ["e8"]


def test_min_gain_trades_value_for_fewer_changes():
    runs = [
        check_run(10, oracles.Score("score"), rising(400, 1.005), max_changes=1, min_gain=gain)[1]
        for gain in (0, 0.2, 1)
    ]
    assert runs[0].version > runs[1].version > runs[2].version
    assert runs[0].upper_bound == runs[0].value > runs[1].value > runs[2].value
