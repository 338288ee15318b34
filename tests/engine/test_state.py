"""Stored state: old bytes open, and bad bytes give one clear error."""

import random
from pathlib import Path

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beam_csm import Selector, StateError, oracles
from beam_csm.engine.eviction.evicted import EVICTED
from beam_csm.engine.options import Options
from beam_csm.engine.storage import formats
from beam_csm.engine.stream import Stream
from beam_csm.events.arrivals import Labels
from beam_csm.events.batch import EventBatch
from beam_csm.selector import _BYTES
from tests.support import MODES, ORACLES, rich_events, solutions, tagged

GOLDEN = Path(__file__).parents[1] / "golden" / "selector-v1.msgpack"
COVERAGE = oracles.Coverage("tags")


def golden_cases():
    """Made by the first release, and never to be made again: options, bytes and what they hold."""
    return msgpack.unpackb(GOLDEN.read_bytes())


@pytest.mark.parametrize("case", golden_cases()["cases"], ids=lambda case: case["name"])
def test_version_1_opens_whole_and_goes_on(case):
    (oracle, formula), events = ORACLES[case["oracle"]], golden_cases()["events"]
    selector = Selector.from_bytes(case["bytes"], 10, oracle, keep="score", **case["options"])
    snapshot = selector.snapshot()
    members = [event for event in events if event["id"] in case["members"]]
    assert (snapshot.key, snapshot.seq, snapshot.members) == ("a", 40, case["members"])
    assert snapshot.kept == {event["id"]: {"score": event["score"]} for event in members}
    assert snapshot.value == pytest.approx(formula(members))

    # The stored features are still those that the oracle makes, so members count as repeats.
    assert selector.add_many(members) == []
    opening = selector.add(members[0])._replace(added=case["members"])
    later = selector.add_many(events[40:])
    *_, final = solutions([opening, *later])
    assert [delta.version for delta in later] == [
        case["version"] + 1 + n for n in range(len(later))
    ]
    assert selector.snapshot().value == pytest.approx(
        formula([e for e in events if e["id"] in final])
    )


def stored(oracle=COVERAGE, **options):
    selector = Selector(10, oracle, max_candidates=12, key="a", **options)
    selector.add_many(rich_events(40))
    return selector.to_bytes()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"k": 11}, "stored with k=10 and cannot go on with k=11"),
        ({"oracle": oracles.Coverage("other")}, 'oracle=.*"tags".*"other"'),
        ({"oracle": oracles.Coverage("tags", weights={1: 2})}, "oracle="),
        ({"oracle": oracles.Text("tags")}, "oracle="),
        ({"max_changes": 1}, "algorithm="),
        ({"seed": 1}, "seed=0"),
        ({"key": "b"}, "belongs to key 'a'"),
    ],
)
def test_options_that_do_not_fit_are_named(change, message):
    with pytest.raises(StateError, match=message):
        Selector.from_bytes(stored(), **{"k": 10, "oracle": COVERAGE, **change})


def test_the_candidate_limit_may_change():
    selector = Selector.from_bytes(stored(), 10, COVERAGE, max_candidates=2)
    selector.add({"id": "new", "tags": []})
    assert len(selector.to_bytes()) < len(stored())


def test_a_newer_format_is_named():
    data = stored()
    with pytest.raises(StateError, match=r"version 9.*newer beam-csm"):
        Selector.from_bytes(data[:4] + b"\x09" + data[5:], 10, COVERAGE)


INTACT = stored()


@settings(max_examples=200)
@given(st.integers(0, len(INTACT) - 1), st.integers(0, 40), st.binary(max_size=8))
def test_any_damage_is_a_state_error(start, length, patch):
    damaged = INTACT[:start] + patch + INTACT[start + length :]
    for data in {damaged, INTACT[:start], patch} - {INTACT}:
        with pytest.raises(StateError):
            Selector.from_bytes(data, 10, COVERAGE)


@pytest.mark.parametrize("mode", ["slow-moves", "guarded-swap", "swapping"])
@pytest.mark.parametrize(
    "name", ["weighted-coverage", "facility-rbf", "log-det-rbf", "sum", "sparse"]
)
def test_damage_behind_a_valid_checksum_is_refused_or_harmless(name, mode):
    oracle, rng, refusals = ORACLES[name][0], random.Random(0), 0
    with _BYTES.opened(stored(oracle, **MODES[mode])) as (head, (retained, evicted)):
        parts = [(formats.HEAD, head), (formats.RETAINED, retained), (EVICTED, evicted)]
    for _ in range(150):
        sealed = [data for _, data in parts]
        which = rng.randrange(3)
        with parts[which][0].opened(sealed[which]) as content:
            sealed[which] = parts[which][0].seal(mutated(content, rng))
        try:
            selector = Selector.from_bytes(
                _BYTES.seal([sealed[0], sealed[1:]]), 10, oracle, **MODES[mode]
            )
        except StateError:
            refusals += 1
        else:
            selector.add_many(rich_events(45)[40:], lambda rejected: None)
            assert len(selector.snapshot().members) <= 10
    assert refusals > 75


def mutated(value, rng):
    """With one part, at any depth, replaced by something of the wrong size or type."""
    if isinstance(value, list | dict) and value and rng.random() < 0.9:
        place = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
        value[place] = mutated(value[place], rng)
        return value
    if isinstance(value, bytes) and rng.random() < 0.5:
        return rng.choice([value[8:], value + value, b"\xff" * len(value)])
    return rng.choice([-1, 0, 2**40, 2**63, None, "<i8", [], list(range(11)), {}, 1e300])


def feed(stream, events):
    features = COVERAGE.features(events, {})
    return list(stream.feed(Labels(None, None, None).attach(EventBatch(events), features, {}))[0])


def test_saving_costs_what_arrived_and_chunks_load_in_any_order():
    options, events = Options(5, max_candidates=400), tagged([n, n // 2] for n in range(2000))
    stream, bag, written = Stream(options, COVERAGE.objective()), [], 0
    for start in range(0, len(events), 10):
        feed(stream, events[start : start + 10])
        head, history, replace = stream.save()
        bag = history + ([] if replace else bag)
        written += sum(map(len, history))
        assert len(head) < 700
    assert written < 3 * len(events) * sum(map(len, bag)) / len(stream._pool)
    assert Stream.load(options, COVERAGE.objective(), head, bag).save_whole() == stream.save_whole()
    with pytest.raises(StateError, match="missing or doubled"):
        Stream.load(options, COVERAGE.objective(), head, bag[1:])


def test_a_large_history_is_cut_into_bounded_chunks(monkeypatch):
    monkeypatch.setattr(formats, "_CHUNK_BYTES", 500)
    stream = Stream(Options(5), COVERAGE.objective())
    feed(stream, rich_events(200))
    head, history, _ = stream.save()
    assert max(map(len, history)) <= 500 < sum(map(len, history))
    assert (
        Stream.load(Options(5), COVERAGE.objective(), head, history).snapshot() == stream.snapshot()
    )
