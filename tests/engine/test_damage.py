"""Damaged state is refused with a `StateError`, or is a state that the selection can go on from."""

import math
import random
from functools import cache

import pytest

from beam_csm import Selector, StateError
from tests.engine.damage import damaged, opened, sealed, within_bounds
from tests.living_model import living_events
from tests.support import MODES, ORACLES

pytestmark = pytest.mark.filterwarnings("ignore:event .* moved the clock")
K = 10
DECAY = {"time": "t", "relevance": "votes", "half_life": 20}
LIVING = {"time": "t", "max_age": 40, "upsert": True, "caps": {"site": 4}, "pin_when": "pinned"}
SLOW = MODES["slow-moves"]
CASES = {
    **{name: (name, {}) for name in ORACLES},
    **{name: ("coverage", mode) for name, mode in MODES.items()},
    **{
        name: ("coverage", SLOW | {"routine": name})
        for name in ("greedy-with-certificate", "anchored-greedy", "concave-rounding")
    },
    "decay": ("facility-rbf", DECAY),
    "decay-anchored": ("coverage", DECAY | {"routine": "anchored-greedy"}),
    "living": ("coverage", LIVING),
    "living-decay": ("log-det-rbf", LIVING | DECAY),
}


class Case:
    def __init__(self, name):
        oracle, options = CASES[name]
        self.arguments = {"k": K, "oracle": ORACLES[oracle][0], "max_candidates": 12, **options}
        self.arguments |= {"keep": "title", "key": "a"}
        events = living_events(56, ids=40 if "upsert" in options else None)
        self.later = [event for event in events[40:] if "op" not in event]
        selector = Selector(**self.arguments)
        selector.add_many(event for event in events[:40] if "op" not in event)
        self.intact = selector.to_bytes()
        assert self.goes_on(self.intact)

    def goes_on(self, data):
        try:
            selector = Selector.from_bytes(data, **self.arguments)
        except StateError:
            return False
        snapshots = [selector.snapshot()]
        deltas = selector.add_many(self.later, on_rejected=lambda rejected: None)
        snapshots.append(selector.snapshot())
        assert all(len(set(s.members)) == len(s.members) <= K for s in snapshots)
        assert all(s.upper_bound >= 0 for s in snapshots)
        assert all(len(delta.added) <= snapshots[0].max_changes for delta in deltas)
        for output in *snapshots, *deltas:
            assert 0 <= output.value < math.inf
            assert isinstance(output.kept, dict)
        assert len(selector.ranking()) == len(snapshots[1].members)
        Selector.from_bytes(selector.to_bytes(), **self.arguments)
        return True


case_of = cache(Case)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_damage_behind_valid_checksums_is_refused_or_harmless(name):
    case, accepted = case_of(name), 0
    with within_bounds():
        for change, data in damaged(case.intact, random.Random(name), 40):
            print(change)
            accepted += case.goes_on(data)
    assert accepted < 25


@pytest.mark.parametrize(
    ("name", "path", "value"),
    [
        ("slow-moves", ("algorithm", "clock", 1), 99),
        ("slow-moves", ("algorithm", "clock", 2), 99),
        ("slow-moves", ("algorithm", "clock", 2), -1),
        ("slow-moves", ("algorithm", "members"), []),
        ("slow-moves", ("algorithm", "new"), [*range(9)]),
        ("slow-moves", ("algorithm", "certificates", 0, 0), [*range(9)]),
        ("slow-moves", ("counters", 0), -1),
        ("slow-moves", ("counters", 0), 0.5),
        ("slow-moves", ("labels", 1), 5),
        ("slow-moves", ("value",), -1.0),
        ("slow-moves", ("value",), 1e9),
        ("guarded-swap", ("algorithm", "witness"), []),
        ("concave-rounding", ("algorithm", "certificates", 0, 1, -3), 1.5),
        ("greedy-with-certificate", ("algorithm", "certificates", 0, 1), [1.0]),
        ("decay", ("progress", "epoch"), 1000),
        ("decay", ("progress", "epoch"), None),
        ("living", ("progress", "arrived"), 2**63 - 1),
    ],
    ids=str,
)
def test_a_head_that_no_stream_could_have_is_refused(name, path, value):
    case = case_of(name)
    whole = opened(case.intact)
    [[[part], _]] = whole
    for key in path[:-1]:
        part = part[key]
    part[path[-1]] = value
    assert not case.goes_on(sealed(whole))
