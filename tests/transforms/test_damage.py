"""A runner's cells, damaged behind valid checksums, fail with a `StateError` or are harmless."""

import random

import pytest

from beam_csm import StateError
from tests.engine.damage import damaged, within_bounds
from tests.transforms.driver import Driver
from tests.transforms.harness import random_events

CASES = {
    "one-key": {"snapshot_interval_millis": 5000},
    "group": {"key": "key", "options": {"max_age": 15}},
}
EVENTS = [each | {"key": "ab"[each["id"] % 2]} for each in random_events(40, span=40)]


class Case:
    def __init__(self, name):
        self.driver = Driver(**CASES[name])
        self.driver.send(EVENTS[:30])
        self.driver.settle(20)
        self.intact = self.driver.checkpoint()

    def damaged(self, rng, count):
        for cell, items in self.intact[0].items():
            for change, data in damaged(items[-1], rng, count) if items else ():
                yield f"{cell}: {change}", (cell, data)

    def goes_on(self, cell, data):
        self.driver.restore(self.intact)
        self.driver.state[cell][-1] = data
        try:
            self.driver.send(EVENTS[30:])
            self.driver.settle()
        except StateError:
            return False
        assert all(len(snapshot.members) <= 3 for snapshot in self.driver.snapshots)
        return True


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_damage_behind_valid_checksums_is_refused_or_harmless(name, monkeypatch):
    monkeypatch.setattr("beam_csm.transforms.state.cache.Cache.take", lambda *_: None)
    case, outcomes = Case(name), set()
    with within_bounds():
        for change, harm in case.damaged(random.Random(name), 15):
            print(change)
            outcomes.add(case.goes_on(*harm))
    assert outcomes == {False, True}
