"""A reference that follows: its speed against a fixed one of the same size, and its state."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from beam_csm import Selector, oracles
from beam_csm.engine.sampling import SAMPLE_SIZE
from benchmarks.measure import Row, at_most, speed_up
from benchmarks.quality import K
from benchmarks.workloads import Event, Logs

_GIVEN_BANDWIDTH: dict[str, Any] = {"bandwidth": 0.7}
_RULES: dict[str, dict[str, Any]] = {
    "events only arrive": {},
    "10,000 alive": {"max_age": 10_000},
    "1,000 alive": {"max_age": 1000},
    "1,000 alive, a derived bandwidth": {"max_age": 1000, "similarity": {}},
    "a half-life of 2,000 events": {"half_life": 2000},
}


def _drifting(first: int, count: int) -> list[Event]:
    """One event a second, from 30 clusters in 4 dimensions that each move on slowly."""
    start, velocity = np.random.default_rng(0).normal(size=(2, 30, 4))
    rng, times = np.random.default_rng(first), np.arange(first, first + count)
    cluster = rng.integers(30, size=count)
    points = start[cluster] + velocity[cluster] * times[:, None] / 200_000
    points += 0.2 * rng.normal(size=points.shape)
    return [{"id": n, "time": n, "at": at} for n, at in enumerate(points.tolist(), first)]


def _as_embeddings(events: list[Event]) -> list[Event]:
    """The same clusters in 384 dimensions, with noise in each."""
    rng, points = np.random.default_rng(0), np.array([event["at"] for event in events])
    vectors = points @ rng.normal(size=(4, 384)) + rng.normal(size=(len(events), 384))
    return [event | {"at": vector} for event, vector in zip(events, vectors, strict=True)]


def _shelf(reference: Any, similarity: dict[str, Any] = _GIVEN_BANDWIDTH, **rules: Any) -> Selector:
    oracle = oracles.FacilityLocation("at", reference=reference, **similarity)
    return Selector(K, oracle, time="time", max_changes=1, **rules)


def _seconds(events: list[Event], reference: Any, rules: dict[str, Any]) -> float:
    shelf, started = _shelf(reference, **rules), time.process_time()
    shelf.add_many(events)
    return time.process_time() - started


def _state(count: int) -> Row:
    shelf, sizes, step = _shelf("follow"), [], count // 500
    for first in range(0, count, step):
        shelf.add_many(_drifting(first, step))
        sizes.append(len(shelf.to_bytes()))
    _, early, *_, late = map(max, np.array_split(sizes, 10))
    what = f"{count:,} events: largest state in the last tenth ({late / 1024:,.0f} KiB)"
    return at_most(f"{what} over the second's", late / early, 1.1, "×")


def _speed(name: str, events: list[Event], rules: dict[str, Any]) -> Row:
    fixed = events[:: len(events) // SAMPLE_SIZE][:SAMPLE_SIZE]
    _seconds(events[:SAMPLE_SIZE], fixed, rules)  # This loads the kernels.
    repeats = 1 if "half_life" in rules else 5
    rounds = [[_seconds(events, r, rules) for r in ("follow", fixed)] for _ in range(repeats)]
    return speed_up(f"following against a fixed reference, {name}", *np.median(rounds, axis=0), 0.5)


def run(logs: Logs) -> Iterator[Row]:
    events = _drifting(0, max(logs.scaled(100_000), SAMPLE_SIZE))
    for name, rules in _RULES.items():
        yield _speed(name, events, rules)
    embeddings = _as_embeddings(events[: max(len(events) // 4, SAMPLE_SIZE)])
    cosines = {"max_age": 1000, "similarity": {"metric": "cosine"}}
    yield _speed("1,000 alive, embeddings", embeddings, cosines)
    yield _state(max(40_000, logs.scaled(1_000_000)))
