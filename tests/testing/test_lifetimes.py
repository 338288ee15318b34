import random

import pytest
from apache_beam.testing.util import BeamAssertException

from beam_csm import Delta, Selector, View, oracles, testing
from beam_csm.events.extraction.times import format_time


def steps(*changes, key=None, window=None):
    """Each change is a time in seconds, the ids added and the ids removed."""
    return [
        Delta(key, window, seq, "e", format_time(at * 10**6), list(added), list(removed), 1, seq)
        for seq, (at, added, removed) in enumerate(changes, 1)
    ]


EVENTS = [
    {"id": "a", "at": 0, "since": 0},
    {"id": "a", "at": 6, "since": 1},
    {"id": "b", "at": 7, "since": 7},
    {"id": "b", "at": 9, "op": "delete"},
    {"id": "b", "at": 12, "since": 12},
    {"id": "z", "at": 20, "since": 20},
]


def check(deltas, **options):
    testing.nothing_dead(EVENTS, time="at", max_age=10, delete_when="op=delete", **options)(deltas)


@pytest.mark.parametrize(
    ("member", "start", "last", "options", "cause"),
    [
        ("a", 0, 10, {}, "expires"),
        ("a", 0, 16, {"upsert": True}, "expires"),
        ("a", 0, 11, {"upsert": True, "age_from": "since"}, "expires"),
        ("b", 7, 9, {}, "is deleted"),
        ("b", 12, 22, {"until": 30}, "expires"),
    ],
)
def test_a_member_may_stay_to_its_end_and_no_longer(member, start, last, options, cause):
    check(steps((start, member, ""), (last, "", member)), **options)
    message = f"adds '{member}', which {cause} at 1970-01-01T00:00:{last:02}Z and stays a member"
    for leaving in ([(last + 1, "", member)], []):
        with pytest.raises(BeamAssertException, match=message):
            check(steps((start, member, ""), *leaving), **options)


def test_the_clock_stops_with_the_input_or_the_window():
    check(steps((12, "b", "")))
    check(steps((0, "a", ""), window="1970-01-01T00:00:00Z/1970-01-01T00:00:08Z"), until=30)


@pytest.mark.parametrize(("at", "cause"), [(3, "is not yet among"), (10, "is deleted")])
def test_what_is_not_alive_cannot_join(at, cause):
    with pytest.raises(BeamAssertException, match=cause):
        check(steps((at, "b", "")))


def test_without_times_each_keys_events_count_in_their_order():
    events = [
        {"id": "a", "shop": shop, "gone": gone} for shop, gone in zip("xyx", "001", strict=True)
    ]
    matcher = testing.nothing_dead(events, key="shop", delete_when="gone")
    matcher(steps((0, "a", ""), key="y") + steps((0, "a", ""), (0, "", "a"), key="x"))
    with pytest.raises(BeamAssertException, match="is deleted at seq 2"):
        matcher(steps((0, "a", ""), key="x"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "nothing dies"),
        ({"max_age": 5}, "needs time="),
        ({"max_age": 5, "time": "when"}, r"events\[0\]: missing field 'when'"),
    ],
)
def test_a_check_that_could_not_fail_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        testing.nothing_dead(EVENTS, **options)


@pytest.mark.parametrize("upsert", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_a_living_shelf_passes_its_own_rules_and_fails_stricter_ones(seed, upsert):
    draw = random.Random(seed)

    def event(at):
        id = draw.randrange(25)
        content = draw if upsert else random.Random(id)
        fields = {"tags": content.sample(range(20), 3), "site": content.randrange(3)}
        return {"id": id, "at": at, "gone": draw.random() < 0.15, **fields}

    events = [event(at) for at in sorted(draw.choices(range(150), k=200))]
    rules = {"time": "at", "max_age": 12, "upsert": upsert, "delete_when": "gone"}
    caps = {"site": 2}
    selector = Selector(4, oracles.Coverage("tags"), max_changes=1, caps=caps, keep="site", **rules)
    deltas, view = list(map(selector.add, events)), View()
    assert any(delta.earlier for delta in deltas)
    for matcher in (
        testing.nothing_dead(events, **rules),
        testing.caps_hold(caps),
        testing.recourse_at_most(1),
        testing.size_at_most(4),
        testing.deltas_apply_in_order(),
        testing.final_solution_is(selector.snapshot().members),
    ):
        matcher(deltas)
    for delta in deltas + deltas:
        view.apply(delta)
    assert view.solutions[None, None].members == selector.snapshot().kept
    for stricter in (
        testing.nothing_dead(events, **rules | {"max_age": 11}),
        testing.caps_hold({"site": 1}),
    ):
        with pytest.raises(BeamAssertException):
            stricter(deltas)
