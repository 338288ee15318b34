"""A shelf that has lost a digest refills by steps of its own, on every runner alike."""

import pytest

from beam_csm import Selector, View
from tests.transforms.driver import Driver, in_all_conditions
from tests.transforms.harness import BUNDLED, PRISM, TAGS, Script, event, run

NAMES = list("abcde")
EVENTS = [event(0, "digest", tags=NAMES), *(event(50, name) for name in NAMES)]
OPTIONS = {"max_age": 100, "max_changes": 1}


def expected(until=110):
    selector = Selector(5, TAGS, time="t", **OPTIONS)
    return selector.add_many(EVENTS) + selector.advance(until)


def test_each_step_keeps_the_bound_and_has_a_time_of_its_own():
    deltas, view = expected(), View()
    for delta in deltas:
        view.apply(delta)
    assert sorted(view.members()) == NAMES
    assert [(each.event_id, len(each.added), each.event_time[14:]) for each in deltas[1:]] == [
        ("digest", 1, "01:40Z"),
        *(("", 1, f"01:40.{n}00000Z") for n in range(1, 5)),
    ]
    assert expected(until=100.25) == deltas[:4]


def test_without_times_a_shelf_waits_for_its_next_event():
    selector = Selector(5, TAGS, upsert=True, max_changes=1)
    selector.add_many(EVENTS)
    selector.remove("digest")
    assert len(selector.snapshot().members) == 1
    assert len(selector.add(event(0, "nothing", tags=[])).added) == 1


def test_a_bounded_input():
    assert run(EVENTS, 5, time="t", until=110, **OPTIONS).deltas == expected()


@pytest.mark.parametrize("runner", [BUNDLED, PRISM])
def test_a_stream(runner):
    assert run(Script(EVENTS, 60, 110), 5, runner=runner, time="t", **OPTIONS).deltas == expected()


@in_all_conditions
@pytest.mark.parametrize("rules", [{}, {"max_age": None, "delete_when": "gone"}], ids=str)
def test_a_quiet_key_needs_only_the_watermark(rules):
    driver = Driver(5, options=OPTIONS | rules)
    driver.send(EVENTS + [{"id": "digest", "t": 100, "gone": True}] * bool(rules))
    for watermark in (60, 100.15, 110):
        driver.settle(watermark)
    assert driver.deltas[2:] == expected()[2:]
