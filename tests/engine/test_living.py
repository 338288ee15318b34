"""Expiry, updates, deletes, caps and pins against a plain model."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beam_csm import InvalidEventError, OptionError, Selector, StateError, View, oracles
from beam_csm.engine import living_steps, versions
from tests.living_model import RULES, Model, living_events, seconds
from tests.support import ORACLES, covered

pytestmark = pytest.mark.filterwarnings("ignore:event .* moved the clock")
TAGS = oracles.Coverage("tags")


@st.composite
def cases(draw):
    rules = {name: value for name, value in RULES.items() if draw(st.booleans())} or {"max_age": 5}
    if "caps" in rules and draw(st.booleans()):
        rules["caps"] = {"site": 1}
    if {"max_age", "half_life"} & set(rules) and draw(st.booleans()):
        rules["age_from"] = "since"
    events = living_events(draw(st.integers(1, 30)), draw(st.integers(0, 999)), ids=9)
    if "delete_when" not in rules:
        events = [event for event in events if "op" not in event]
    if "upsert" not in rules:  # Each id comes once, and may then be deleted.
        firsts = {event["id"]: event for event in reversed(events) if "op" not in event}
        events = [event for event in events if "op" in event or firsts[event["id"]] is event]
    options = {
        "max_changes": draw(st.sampled_from([1, 1, 2, 101])),
        "max_candidates": draw(st.sampled_from([1, 3, 6, None])),
    }
    return draw(st.integers(1, 4)), draw(st.sampled_from(sorted(ORACLES))), rules, options, events


@pytest.mark.slow
@settings(max_examples=250)
@given(cases())
def test_every_step_keeps_the_rules_and_the_certificate(case):
    check_every_step(*case)


def check_every_step(k, name, rules, options, events):
    (oracle, formula), view, seq = ORACLES[name], View(), 0
    selector = Selector(k, oracle, time="t", keep="title", keep_empty=True, **rules, **options)
    model = Model(k, formula, rules)
    for event in events:
        before, rejected = dict(model.latest), []
        deltas = selector.add_many([event], rejected.append)
        assert model.take(event) != bool(rejected)
        for delta in deltas:
            view.apply(delta)
            assert (delta.seq, len(delta.added) <= options["max_changes"]) == (seq := seq + 1, True)
            is_own_step = bool(rejected) or delta is not deltas[-1]
            versions = before if is_own_step else model.latest
            assert model.allows([versions[member] for member in view.members()])
            model.check_pace(delta, before, None if is_own_step else event)
            if is_own_step and delta.event_id:
                assert delta.event_id in delta.removed
                assert seconds(delta.event_time) == model.end(before[delta.event_id])
            if is_own_step:
                assert all(model.end(before[n]) > seconds(delta.event_time) for n in delta.added)
        snapshot, alive = selector.snapshot(), model.alive()
        assert set(view.members()) == set(snapshot.members) <= set(alive)
        assert {pin["id"] for pin in model.pins()} <= set(snapshot.members)
        shown = view.solutions[None, None].members if view.members() else {}
        assert shown == {member: {"title": alive[member]["title"]} for member in snapshot.members}
        assert snapshot.value == pytest.approx(model.value([alive[n] for n in shown]), abs=1e-9)
        assert snapshot.upper_bound >= model.optimum() - 1e-9


@pytest.mark.slow
@settings(max_examples=100)
@given(cases(), st.integers(0, 99))
def test_neither_batches_nor_restores_nor_the_clock_change_a_delta(case, seed):
    check_batches_and_restores(*case, seed)


def check_batches_and_restores(k, name, rules, options, events, seed):
    arguments = {"k": k, "oracle": ORACLES[name][0], "time": "t", **rules, **options}
    whole, parts = Selector(**arguments), Selector(**arguments)
    expected, deltas, rng = whole.add_many(events, id), [], random.Random(seed)
    while events:
        size = rng.randint(1, 4)
        deltas += parts.advance(events[0]["t"] - rng.choice([0, 0.5, 100]))
        deltas += parts.add_many(events[:size], id)
        parts, events = Selector.from_bytes(parts.to_bytes(), **arguments), events[size:]
    assert (deltas, parts.snapshot()) == (expected, whole.snapshot())


@pytest.mark.parametrize("seed", range(12))
def test_with_no_move_left_half_the_optimum_is_certified_under_a_cap(seed):
    selector = Selector(4, TAGS, time="t", max_age=12, caps={"site": 2}, max_candidates=None)
    for event in living_events(40, seed):
        selector.add(event)
        snapshot = selector.snapshot()
        assert snapshot.value >= snapshot.upper_bound / 2.05


def story(name, t, *tags, **fields):
    return {"id": name, "t": t, "tags": list(tags or name), **fields}


def moves(deltas):
    return [(delta.event_id, delta.added, delta.removed) for delta in deltas]


def test_members_that_expire_together_take_a_step_each_before_an_arrival():
    selector = Selector(2, TAGS, time="t", max_age=10, max_changes=1)
    selector.add_many([story("aaA", 0), story("bbB", 0), story("c", 1), story("d", 2)])
    delta = selector.add(story("eEf", 10))
    assert moves(delta.earlier) == [("aaA", ["d"], ["aaA"]), ("bbB", ["c"], ["bbB"])]
    assert [each.seq for each in (*delta.earlier, delta)] == [5, 6, 7]
    assert {each.event_time for each in delta.earlier} == {"1970-01-01T00:00:10Z"}


def test_an_update_of_a_member_shows_only_if_its_kept_fields_changed():
    selector = Selector(2, TAGS, upsert=True, keep="title")
    selector.add(story("a", 0, title="one"))
    quiet = selector.add(story("a", 0, 1, 2, 3, title="one"))
    assert (quiet.changed, quiet.value) == (False, 3)
    retitled = selector.add(story("a", 0, 1, title="two"))
    assert (retitled.added, retitled.removed) == (["a"], ["a"])
    assert retitled.kept == {"a": {"title": "two"}}


def test_an_older_version_undoes_neither_an_update_nor_a_delete():
    selector = Selector(2, TAGS, time="t", upsert=True, delete_when="gone")
    selector.add_many([story("a", 5, 1, 2), {"id": "b", "t": 6, "gone": True}])
    late = [story("a", 4, 1), {"id": "a", "t": 3, "gone": "yes"}, story("b", 5), story("c", 1)]
    assert moves(selector.add_many(late)) == [("c", ["c"], [])]
    assert (selector.snapshot().seq, selector.snapshot().value) == (6, 3)


def test_remove_frees_a_slot_and_needs_a_living_shelf():
    selector = Selector(1, TAGS, upsert=True)
    selector.add_many([story(7, 0, 1, 2), story("b", 0)])
    assert moves([selector.remove(7), selector.remove("unknown")]) == [
        ("7", ["b"], ["7"]),
        ("unknown", [], []),
    ]
    with pytest.raises(OptionError, match="upsert=True"):
        Selector(1, TAGS).remove("a")


def test_a_newcomer_can_replace_a_member_of_each_of_two_full_groups():
    selector = Selector(3, TAGS, caps={"site": 1, "author": 1}, max_changes=1)
    selector.add_many([story("a", 0, site=1, author=1), story("b", 0, site=2, author=2)])
    assert moves([selector.add(story("xyz", 0, site=1, author=2))]) == [
        ("xyz", ["xyz"], ["a", "b"])
    ]


def test_a_position_is_not_touched_by_an_id_that_reads_like_it():
    selector = Selector(3, TAGS, upsert=True, delete_when="gone")
    selector.add_many([{"tags": [1]}, {"tags": [2]}, story(1, 0, 3), {"id": 2, "gone": True}])
    assert selector.snapshot().members == ["#1", "#2", "1"]


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"votes": -1}, r"field 'votes' is negative"),
        ({"votes": None}, r"field 'votes' is null"),
        ({"votes": 1e120}, r"beyond the limit"),
        ({"site": None}, r"field 'site' is null"),
        ({"since": "soon"}, r"field 'since' is 'soon', not a time"),
        ({"id": None, "op": "delete"}, "a delete with no id"),
        ({"t": 5000}, r"dated after until \(1970-01-01T00:33:20Z\)"),
    ],
)
def test_a_bad_event_is_rejected_with_its_reason(change, reason):
    selector = Selector(2, TAGS, time="t", age_from="since", until=2000, **RULES)
    with pytest.raises(InvalidEventError, match=reason):
        selector.add(living_events(1)[0] | change)
    assert selector.snapshot().seq == 0


@pytest.mark.parametrize("rules", [{}, {"caps": {"t": 2}}])
def test_without_upsert_a_changed_id_names_the_option(rules):
    selector = Selector(2, TAGS, **rules)
    assert moves(selector.add_many([story("a", 0), story("a", 0)])) == [("a", ["a"], [])]
    with pytest.raises(InvalidEventError, match=r"seen before with other features.*--upsert"):
        selector.add(story("a", 0, "other"))


@pytest.mark.parametrize(
    ("value", "deletes"),
    [(True, True), ("2024-01-31", True), (1, True), ("False", False), ("0", False), ("", False)],
)
def test_a_condition_reads_flags_as_files_have_them(value, deletes):
    selector = Selector(1, TAGS, delete_when="gone")
    selector.add_many([story("a", 0), story("a", 0, gone=value)])
    assert selector.snapshot().members == ([] if deletes else ["a"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"max_age": 5, "time": "t", "algorithm": "check-point"},
            "check-point cannot keep to max_",
        ),
        ({"upsert": True, "algorithm": "swapping"}, "swapping cannot keep to upsert"),
        ({"caps": {"site": 1}, "textbook": True}, "cannot keep to caps"),
        ({"half_life": "1d"}, "half_life needs time"),
        ({"age_from": "since"}, "age_from has no effect"),
        ({"max_age": 0}, "max_age must be from"),
        ({"caps": {"site": 0}}, "the cap on 'site' must be at least 1"),
        ({"caps": ["site"]}, "caps must map"),
        ({"until": "soon"}, "until is 'soon', not a time"),
    ],
)
def test_options_that_cannot_work_are_refused(options, message):
    with pytest.raises(OptionError, match=message):
        Selector(2, TAGS, **options)


@pytest.mark.parametrize("rules", [{"max_age": 60}, {"half_life": 60}])
def test_an_event_dated_far_ahead_is_named_in_a_warning(rules):
    with pytest.warns(UserWarning, match="event 'b' moved the clock from 1970.* to 2001"):
        Selector(2, TAGS, time="t", **rules).add_many([story("a", 0), story("b", 1e9)])


def test_a_gap_that_advance_has_crossed_gets_no_warning(recwarn):
    selector = Selector(2, TAGS, time="t", half_life=60, upsert=True)
    selector.add(story("a", 0)), selector.advance(1e9), selector.add(story("b", 1e9))
    assert (selector.snapshot().members, len(recwarn)) == (["a", "b"], 0)


def test_state_names_the_rule_that_changed():
    stored = Selector(2, TAGS, time="t", max_age="1h").to_bytes()
    with pytest.raises(StateError, match=r"max_age=3600.0 and cannot go on with max_age=60"):
        Selector.from_bytes(stored, 2, TAGS, time="t", max_age=60)
    with pytest.raises(StateError, match="upsert=null"):
        Selector.from_bytes(Selector(2, TAGS).to_bytes(), 2, TAGS, upsert=True)


def test_a_shelf_with_nothing_alive_is_small_and_goes_on_counting():
    arguments = {"k": 3, "oracle": TAGS, "time": "t", "max_age": 900, "upsert": True}
    selector = Selector(**arguments, max_candidates=50)
    selector.add_many(living_events(400))
    assert not selector.snapshot().history_complete
    last = selector.advance(10**6)[-1]
    assert len(selector.to_bytes()) < 600
    assert selector.snapshot()[4:7] == ([], 0, 0)
    assert selector.snapshot().history_complete
    delta = Selector.from_bytes(selector.to_bytes(), **arguments).add(story("a", 10**6))
    assert (delta.seq, delta.version) == (last.seq + 1, last.version + 1)


def test_eviction_keeps_weak_young_events_and_some_of_every_group():
    """Each event is worth less than all before it, and one site has nearly all of the best."""
    events = [
        {
            "id": n,
            "t": n,
            "site": 0 if n % 50 else n % 3,
            "score": (9000 - n) * (9 if n % 50 else 1),
        }
        for n in range(3000)
    ]
    arguments = {"time": "t", "max_age": 2000, "caps": {"site": 1}}
    small = Selector(3, oracles.Score("score"), max_candidates=100, **arguments)
    full = Selector(3, oracles.Score("score"), max_candidates=None, **arguments)
    for selector in (small, full):
        selector.add_many(events)
    for now in range(3000, 4700, 100):
        small.advance(now), full.advance(now)
        assert small.snapshot().value >= 0.95 * full.snapshot().value
        assert len(small.snapshot().members) == 3


def test_an_event_on_which_a_function_fails_leaves_no_trace():
    def picky(events):
        if len(events) > 1 and any("poison" in event["tags"] for event in events):
            raise ValueError("no")
        return covered(events)

    selector, rejected = Selector(2, picky, time="t", max_age=10, upsert=True), []
    events = [story("a", 0), story("b", 5), story("c", 6), story("b", 10, "poison"), story("d", 16)]
    assert moves(selector.add_many(events, rejected.append)) == [
        ("a", ["a"], []),
        ("b", ["b"], []),
        ("a", ["c"], ["a"]),
        ("b", [], ["b"]),
        ("c", [], ["c"]),
        ("d", ["d"], []),
    ]
    assert [each.line for each in rejected] == [4]


@settings(max_examples=60)
@given(st.integers(0, 999), st.sampled_from([{}, {"max_age": 25}]))
def test_in_any_order_of_arrival_each_ids_latest_version_prevails(seed, age):
    events = [
        event | {"t": time, "score": 1 + time}
        for time, event in enumerate(living_events(40, seed, 9))
    ]
    latest = {event["id"]: event for event in events}.values()
    living = [e for e in latest if "op" not in e and e["t"] + age.get("max_age", 99) > 39]
    random.Random(seed).shuffle(events)
    rules = {"upsert": True, "delete_when": "op=delete", **age}
    selector = Selector(9, oracles.Score("score"), time="t", keep="t", **rules)
    selector.add_many(events)
    assert selector.snapshot().kept == {event["id"]: {"t": event["t"]} for event in living}
    assert selector.snapshot().value == sum(event["score"] for event in living)


def test_a_living_score_is_the_exact_top_k():
    selector = Selector(3, oracles.Score("t"), time="t", max_age="1d", max_changes=1)
    selector.add_many({"id": n, "t": 1.7e9 + n / 1000} for n in range(50))
    assert selector.snapshot().members == ["47", "48", "49"]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "rules",
    [RULES, {"upsert": True}, {"ban_when": "op"}, {"max_age": 40, "age_from": "since"}],
    ids=["all", "upsert", "bans", "repeats"],
)
@pytest.mark.parametrize("stops", [False, True])
def test_new_ids_that_are_taken_together_fare_as_they_would_singly(monkeypatch, rules, stops):
    events, rng = living_events(600, ids=700, pins=0.01), random.Random(1)
    for event in rng.sample(events, 60):
        event["t"] += rng.choice([-30, -3, 500 * (rng.random() < 0.05)])
    monkeypatch.setattr(versions, "MOST_IDS", 100)

    def outcome(fewest):
        monkeypatch.setattr(living_steps, "_FEWEST_AT_ONCE", fewest)
        selector, seen = Selector(4, TAGS, time="t", max_candidates=200, **rules), []
        for start in range(0, len(events), 75):
            try:
                seen += selector.add_many(
                    events[start : start + 75], None if stops else seen.append
                )
            except InvalidEventError as error:
                seen += [*error.deltas, str(error)]
        return seen, selector.snapshot()

    assert outcome(2) == outcome(10**6)
