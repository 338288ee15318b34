"""Batching, skipping, snapshots and round trips change no delta."""

import random

import pytest

from beam_csm import Selector
from beam_csm.engine.options import Options
from beam_csm.routines.base import Draws
from tests.support import MODES, ORACLES, loaded, rich_events, solutions

EVENTS = rich_events(150)
EVENTS[40:40] = [EVENTS[39], EVENTS[2], EVENTS[20]]


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES.values(), ids=MODES)
@pytest.mark.parametrize("name", ORACLES)
def test_one_batch_equals_any_batches_with_restores_between(name, mode):
    oracle = ORACLES[name][0]
    options = {"max_candidates": 24, "keep_empty": True, "keep": "score", "key": "a", **mode}
    whole, pieces = Selector(10, oracle, **options), Selector(10, oracle, **options)
    rng, deltas = random.Random(0), []
    while len(deltas) < len(EVENTS):
        deltas.append(pieces.add(EVENTS[len(deltas)]))
        pieces.snapshot()
        pieces = Selector.from_bytes(pieces.to_bytes(), 10, oracle, **options)
        deltas += pieces.add_many(EVENTS[len(deltas) : len(deltas) + rng.choice([0, 2, 9, 40])])
    assert whole.add_many(EVENTS) == deltas
    assert whole.snapshot() == pieces.snapshot()
    assert whole.to_bytes() == pieces.to_bytes()


@pytest.mark.parametrize("mode", MODES.values(), ids=MODES)
@pytest.mark.parametrize("name", ["weighted-coverage", "facility-rbf", "log-det-rbf"])
def test_skipping_quiet_rows_equals_stepping_through_all(name, mode):
    oracle, events = ORACLES[name][0], rich_events(150)
    options = Options(10, **mode)
    plain = options.start(options.decide(oracle.is_coverage), loaded(oracle, events), Draws())
    deltas = Selector(10, oracle, keep_empty=True, **mode).add_many(events)
    for row, members in enumerate(solutions(deltas)):
        plain.step(row)
        assert members == {f"e{member}" for member in plain.solution.members}


@pytest.mark.parametrize("mode", MODES.values(), ids=MODES)
def test_compiled_coverage_equals_the_plain_function(mode):
    oracle, function = ORACLES["coverage"]
    assert Selector(4, oracle, **mode).add_many(EVENTS) == Selector(4, function, **mode).add_many(
        EVENTS
    )
