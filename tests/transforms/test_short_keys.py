"""Short keys that are run together give the records that each gives alone."""

import random

import pytest
from apache_beam.transforms.window import FixedWindows

from beam_csm import Selector, oracles
from beam_csm.engine.options import Options
from beam_csm.engine.short_keys import ShortKeys
from beam_csm.events.arrivals import Labels
from beam_csm.events.batch import EventBatch
from beam_csm.events.columns import offsets_of
from beam_csm.events.intake import Intake
from beam_csm.transforms.bounded import short_keys
from tests.transforms.harness import TAGS, in_order, random_events, run

WEIGHED = oracles.Coverage("tags", weights={tag: tag % 7 / 10 for tag in range(30)})
SLOW = pytest.mark.slow


def events_of_a_key(seed):
    draw = random.Random(seed)
    items, most = draw.choice([(5, 2), (30, 6), (2000, 2), (2000, 9)])
    return [
        {
            "id": f"e{number}",
            "tags": (tags := draw.sample(range(items), draw.randint(0, most))),
            "amounts": {str(tag): draw.random() for tag in tags},
            "points": draw.choice([0, 1, draw.random()]),
        }
        for number in range(draw.choice([1, 3, 20, 90]))
    ]


def together(events_by_key, k, oracle, **given):
    options = Options(k, **given)
    intake = Intake(Labels("id", None, "points"), options.rules)
    events = EventBatch([each for events in events_by_key for each in events])
    arrivals = intake.extract_and_admit(events, oracle.features).arrivals
    edges = offsets_of([len(events) for events in events_by_key])
    return ShortKeys(options, oracle.objective()), arrivals, edges


@pytest.mark.parametrize(
    ("oracle", "options"),
    [
        (TAGS, {}),
        (WEIGHED, {"keep_empty": True}),
        pytest.param(WEIGHED, {"max_changes": 1}, marks=SLOW),
        pytest.param(TAGS, {"relevance": "points"}, marks=SLOW),
        pytest.param(oracles.FeatureBased("amounts"), {}, marks=SLOW),
        pytest.param(oracles.FeatureBased("amounts"), {"relevance": "points"}, marks=SLOW),
    ],
)
@pytest.mark.parametrize("k", [1, 6, 20])
def test_each_key_gets_the_records_of_a_selector(monkeypatch, oracle, options, k):
    by_key = {str(seed): events_of_a_key(seed) for seed in range(60)}
    options = {"algorithm": "auto" if "max_changes" in options else "check-point"} | options
    engine, arrivals, edges = together(by_key.values(), k, oracle, **options)
    if not engine.has_kernel:  # Check-Point has a simpler plan for so small a k.
        assert (k < 20, engine._algorithm.compiled()) == (True, None)
        return
    assert engine.can_take(arrivals, edges).all()
    bounded, bound = [], ShortKeys._bound
    monkeypatch.setattr(ShortKeys, "_bound", lambda *args: bounded.append(1) or bound(*args))
    for key, result in zip(by_key, engine.select([*by_key], arrivals, edges), strict=True):
        alone = Selector(k, oracle, key=key, id="id", keep="points", **options)
        assert list(result.deltas) == alone.add_many(by_key[key])
        assert result[1:] == (alone.snapshot(), alone.ranking())
    assert len(bounded) in (range(1, len(by_key)) if k > 1 else range(len(by_key)))


def test_a_key_that_repeats_an_id_or_needs_an_eviction_is_left_to_a_stream():
    def with_ids(ids):
        return [{"id": each, "tags": [each]} for each in ids]

    keys = [with_ids(ids) for ids in (range(80), range(81), [1, 2, 1], [1, 2])]
    engine, arrivals, edges = together(keys, 20, TAGS, max_candidates=80)
    assert engine.can_take(arrivals, edges).tolist() == [True, False, False, True]


@pytest.mark.parametrize(
    ("oracle", "options"),
    [
        (oracles.Function(len), {}),
        (oracles.Score("points"), {}),
        (TAGS, {"textbook": True}),
        (TAGS, {"upsert": True}),
    ],
)
def test_what_has_no_such_kernel_is_left_to_a_stream(oracle, options):
    engine, _, _ = together([events_of_a_key(3)], 20, oracle, **options)
    assert not engine.has_kernel


@pytest.mark.parametrize("windows", [{}, {"window": FixedWindows(50)}])
def test_a_pipeline_gives_the_same_outputs_either_way(monkeypatch, windows):
    events = random_events(900, keys=[*"abcdefghijkl", *"z" * 6])
    events.append(next(each for each in events if each["section"] == "a") | {"tags": [999]})
    calls, select = [], ShortKeys.select
    monkeypatch.setattr(ShortKeys, "select", lambda *args: calls.append(args[1]) or select(*args))

    def outputs():
        options = {"key": "section", "time": "t", "key_groups": 1, "max_candidates": 100}
        found = run(events, 20, shelves=True, **options, **windows)
        ranked = sorted(found.members, key=lambda each: (each.key, each.window or "", each.rank))
        counts = found.count("events"), found.count("changes")
        return (
            found.deltas,
            found.snapshots,
            ranked,
            in_order(found.shelves),
            found.rejected,
            counts,
        )

    at_once = outputs()
    assert calls
    assert all(len(keys) >= 11 and "z" not in keys for keys in calls)
    assert len(at_once[4]) == 1
    assert at_once[5][0] == 900
    calls.clear()
    monkeypatch.setattr(short_keys, "FEWEST_KEYS", 100)
    assert outputs() == at_once
    assert not calls
