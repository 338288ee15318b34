"""The latest version of an id wins in any order, within a stated limit on memory."""

import random
from itertools import permutations

import pytest

from beam_csm import InvalidEventError, Selector, oracles
from beam_csm.engine import versions
from beam_csm.engine.living_stream import LivingStream
from beam_csm.engine.options import Options
from beam_csm.engine.storage.generations import GENERATION
from beam_csm.events.arrivals import Labels
from beam_csm.events.batch import EventBatch
from beam_csm.events.intake import Intake
from tests.transforms.harness import run

SCORE = oracles.Score("s")
pytestmark = pytest.mark.filterwarnings("ignore:.*changed nothing")


def delete(name, t):
    return {"id": name, "t": t, "gone": True}


def shelf(k=2, **options):
    return Selector(k, SCORE, time="t", delete_when="gone", **options)


@pytest.mark.parametrize("upsert", [False, True])
@pytest.mark.parametrize(("deleted_at", "members"), [(5, ["x"]), (11, [])])
def test_the_latest_version_wins_in_every_order(upsert, deleted_at, members):
    events = [{"id": "x", "t": t, "s": 1} for t in (1, 4, 10)] + [delete("x", deleted_at)]
    for order in permutations(events):
        selector = shelf(upsert=upsert)
        selector.add_many(order)
        assert selector.snapshot().members == members, order


def test_a_shuffled_catalogue_loses_no_row():
    draw = random.Random(0)
    rows = [{"id": n, "s": draw.random(), "t": draw.randrange(10**7)} for n in range(6000)]
    selector = shelf(5, upsert=True, max_candidates=100)
    selector.add_many(rows)
    best = sorted(rows, key=lambda row: row["s"])[-5:]
    assert set(selector.snapshot().members) == {str(row["id"]) for row in best}


def test_past_the_limit_only_what_may_be_stale_is_rejected(monkeypatch):
    monkeypatch.setattr(versions, "MOST_IDS", 40)
    selector = shelf(max_candidates=8)
    selector.add_many(delete(n, 10 + n) for n in range(100))
    selector.add(delete(0, 4))  # A stale delete must not vouch for the stale version after it.
    with pytest.raises(InvalidEventError, match="too late to tell whether a newer version of '0'"):
        selector.add({"id": 0, "t": 5, "s": 1})
    assert not selector.add({"id": 99, "t": 5, "s": 1}).changed
    assert selector.add({"id": "new", "t": 100, "s": 1}).added == ["new"]


def test_a_key_that_has_had_only_deletes_remembers_them_across_a_resume():
    options = {"key": "desk", "time": "t", "upsert": True, "delete_when": "gone"}
    oracle = oracles.FacilityLocation("xy", bandwidth=1)
    monday = run([delete("x", 100) | {"desk": "a"}], 2, oracle, save_state=True, **options)
    events = [
        {"desk": "a", "id": name, "t": t, "xy": [t, 0]} for name, t in (("x", 50), ("z", 200))
    ]
    assert run(events, 2, oracle, resume=monday.state, **options).snapshots[-1].members == ["z"]


def test_an_eviction_does_not_write_every_version_again():
    options, objective = Options(2, upsert=True, max_candidates=40), SCORE.objective()
    stream, intake = (
        LivingStream(options, objective),
        Intake(Labels(None, "t", None), options.rules),
    )
    history, written, generations = [], 0, 0
    for start in range(0, 20_000, 100):
        events = [{"id": n, "t": n, "s": n % 97} for n in range(start, start + 100)]
        stream.feed(intake.extract_and_admit(EventBatch(events), SCORE.features).arrivals)
        head, chunks, replaces = stream.save()
        history, written = chunks + ([] if replaces else history), written + sum(map(len, chunks))
        if start % 3000 == 0:
            generations += any(chunk.startswith(GENERATION.tag) for chunk in history)
            twin = LivingStream.load(options, objective, head, history)
            assert twin.snapshot() == stream.snapshot()
            assert len(twin._versions) == start + 100
    whole = sum(map(len, stream.save_whole().history))
    assert generations
    assert sum(map(len, history)) < 3 * whole
    assert written < 30 * whole  # Rewriting them at each of the 200 saves would take 100 times.
