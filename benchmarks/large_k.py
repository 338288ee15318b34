"""k = 1,000 on 10,000 events: every prefix's answer, against one lazy greedy on them all."""

from collections.abc import Iterator

import numpy as np

from beam_csm import Selector, oracles
from beam_csm.search.greedy import greedy
from benchmarks.measure import Row, at_most, side_by_side
from benchmarks.workloads import Event, Logs

EVENTS, K = 10_000, 1000


def _events(logs: Logs) -> list[Event]:
    """The first packages, with random vectors and scores."""
    rng, packages = np.random.default_rng(0), logs.workload("packages").events
    return [
        {
            "words": event["words"],
            "counts": dict.fromkeys(event["words"], 1.0),
            "amounts": rng.random(32),
            "point": rng.normal(size=8),
            "score": rng.random(),
        }
        for event in packages[: logs.scaled(EVENTS)]
    ]


def _compare(what: str, oracle: oracles.Oracle, events: list[Event], k: int, repeats: int) -> Row:
    values = {}

    def stream() -> None:
        values["stream"] = Selector(k, oracle).add_many(events)[-1].value

    def offline() -> None:
        objective = oracle.objective()
        objective.append(oracle.features(events, {}))
        values["greedy"] = greedy(objective.evaluate(()), np.arange(len(events)), k).value

    Selector(k // 8 + 1, oracle).add_many(events[: k // 4 + 1])  # compiles
    seconds, greedy_seconds = side_by_side(stream, offline, repeats=repeats)
    row = at_most(what, seconds / greedy_seconds, 20, "×")
    share = values["stream"] / values["greedy"]
    times = f"{seconds:.3g} s against {greedy_seconds:.3g} s"
    return row._replace(measured=f"{row.measured} ({times}), for {share:.3f} of its value")


def run(logs: Logs) -> Iterator[Row]:
    events, k = _events(logs), logs.scaled(K)
    score, sample = oracles.Score("score"), events[:512]
    dense, facility = (
        oracles.FeatureBased("amounts"),
        oracles.FacilityLocation("point", reference=sample),
    )
    for what, oracle in {
        "feature-based, 32 dense amounts": dense,
        "feature-based, words": oracles.FeatureBased("counts"),
        "score + coverage of words": oracles.Sum((1, score), (1, oracles.Coverage("words"))),
        "score + feature-based": oracles.Sum((1, score), (1, dense)),
        "score + facility location": oracles.Sum((0.1, score), (1, facility)),
    }.items():
        yield _compare(what, oracle, events, k, repeats=3)
    log_det = oracles.LogDet("point", reference=sample)
    yield _compare("log-det, 8 dimensions", log_det, events, k, repeats=1)
