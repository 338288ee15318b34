"""The matchers for a pace, a budget and bans, and how all matchers take a shelf's own steps."""

import pytest
from apache_beam.testing.util import BeamAssertException

from beam_csm import Selector, oracles, testing
from tests.report.records import delta
from tests.testing.test_lifetimes import steps

EVENTS = [{"id": name, "at": 0} for name in "abcd"]
FILLED = (0, "a", ""), (0, "b", "")


def test_a_span_may_hold_so_many_swaps_and_no_more():
    def swaps_at(*times):
        return steps(*FILLED, *zip(times, "cdab", "abcd", strict=False))

    matcher = testing.pace_holds("2/1m", EVENTS, time="at")
    matcher(swaps_at(1, 2, 61, 62))
    with pytest.raises(BeamAssertException, match=r"seq 6: 3 swaps from .*:02Z to .*01:01Z are"):
        matcher(swaps_at(1, 2, 61, 61))
    with pytest.raises(BeamAssertException, match=r"swaps 'a' out at .*:00Z, when it came"):
        matcher(swaps_at(0))


@pytest.mark.parametrize(
    ("later", "options"),
    [
        ([], {"max_age": 9}),
        ([{"id": name, "at": 9, "off": 1} for name in "ab"], {"delete_when": "off"}),
        ([{"id": name, "at": 9, "off": 1} for name in "ab"], {"ban_when": "off"}),
        ([{"id": "e", "at": 9, "top": 1}], {"pin_when": "top"}),
    ],
)
def test_deaths_pins_and_updates_are_no_swaps(later, options):
    deltas = steps(*FILLED, (5, "a", "a"), (6, "b", "b"), (9, "c", "a"), (9, "d", "b"))
    testing.pace_holds("1/1m", EVENTS + later, time="at", **options)(deltas)
    with pytest.raises(BeamAssertException, match="2 swaps"):
        testing.pace_holds("1/1m", EVENTS + later, time="at")(deltas)


def test_the_budget_follows_an_update_of_a_cost():
    deltas = [delta(n, n, name, kept={name: {"bytes": "4"}}) for n, name in enumerate("ab", 1)]
    testing.budget_holds("bytes", 8)(deltas)
    deltas.append(delta(3, 3, "a", "a", kept={"a": {"bytes": 4.5}}))
    with pytest.raises(BeamAssertException, match=r"seq 3: the members cost 8\.5, which is more"):
        testing.budget_holds("bytes", 8)(deltas)
    with pytest.raises(BeamAssertException, match="no kept field 'size'"):
        testing.budget_holds("size", 8)(deltas)


@pytest.mark.parametrize(("key", "reaches"), [({"shop": "x"}, 1), ({}, 1), ({"shop": "y"}, 0)])
def test_a_ban_outlasts_later_events_in_its_key_or_in_all(key, reaches):
    events = [{"id": "a", "at": at, "shop": "x"} for at in (0, 7)]
    events.append({"id": "a", "at": 5, "off": True, **key})
    options = {"time": "at", "key": "shop", "upsert": True}
    deltas = steps((0, "a", ""), (5, "", "a"), (7, "a", ""), key="x")
    testing.nothing_dead(events, delete_when="off", **options)(deltas)
    matcher = testing.nothing_dead(events, ban_when="off", **options)
    matcher(deltas[:2])
    if reaches:
        with pytest.raises(BeamAssertException, match=r"seq 3: adds 'a', which is banned at .*05Z"):
            matcher(deltas)
    else:
        matcher(deltas)


@pytest.mark.usefixtures("plain")
def test_matchers_take_the_steps_of_a_refill():
    events = [{"id": "all", "at": 0, "tags": [1, 2, 3]}]
    events += [{"id": tag, "at": tag, "tags": [tag]} for tag in (1, 2, 3)]
    events += [{"id": "all", "at": 4, "off": True}, {"id": 4, "at": 9000, "tags": [4]}]
    events += [{"id": 4, "at": 9001, "off": True}]
    rules = {"delete_when": "off", "time": "at"}
    deltas = Selector(4, oracles.Coverage("tags"), max_changes=1, **rules).add_many(events)
    assert "" in {each.event_id for each in deltas}
    testing.nothing_dead(events, **rules)(deltas)
    testing.pace_holds("1/1d", events, **rules)(deltas)
    testing.deltas_apply_in_order()(deltas)
    testing.recourse_at_most(1)(deltas)
    testing.final_solution_is([1, 2, 3])(deltas)
