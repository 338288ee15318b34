"""Which examples to label next, with some labelled already and so many tokens to spend.

Each way chooses without seeing a label. A classifier then learns from the given and the chosen
examples, and is scored on a test set.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from sklearn.cluster import KMeans
from sklearn.linear_model import LogisticRegression

from beam_csm import oracles, select_rows
from benchmarks.measure import Row
from benchmarks.workloads import Event, Logs

GIVEN, TOKENS, DRAWS = 120, 1000, 20

Way = Callable[[list[Event], list[Event], int], list[Event]]
"""It takes the pool, the given examples and a seed, and returns its choice."""


def _vectors(events: list[Event]) -> np.ndarray:
    return np.array([event["vector"] for event in events])


def while_they_fit(events: Iterable[Event]) -> list[Event]:
    chosen, left = [], TOKENS
    for event in events:
        if event["tokens"] <= left:
            chosen.append(event)
            left -= event["tokens"]
    return chosen


def _by_k_means(pool: list[Event], given: list[Event], seed: int) -> list[Event]:
    """The example nearest to each centre, from the largest cluster down."""
    count = round(TOKENS / np.median([event["tokens"] for event in pool]))
    clusters = KMeans(count, n_init=1, random_state=seed).fit(vectors := _vectors(pool))
    nearest = clusters.transform(vectors).argmin(axis=0)
    by_size = nearest[np.argsort(-np.bincount(clusters.labels_, minlength=count))]
    return while_they_fit(pool[row] for row in dict.fromkeys(by_size.tolist()))


def _ours(pool: list[Event], given: list[Event] | None, seed: int) -> list[Event]:
    oracle = oracles.FacilityLocation("vector", metric="cosine")
    ranking = select_rows(
        pool, TOKENS, oracle, cost="tokens", budget=TOKENS, given=given, seed=seed
    )
    return [pool[position] for position in ranking.positions]


WAYS: dict[str, Way] = {
    "nothing more": lambda pool, given, seed: [],
    "random": lambda pool, given, seed: while_they_fit(pool),  # The pool is shuffled.
    "shortest first": lambda pool, given, seed: while_they_fit(
        sorted(pool, key=lambda event: event["tokens"])
    ),
    "k-means": _by_k_means,
    "`select_rows`, not told what is given": lambda pool, given, seed: _ours(pool, None, seed),
    "`select_rows`": _ours,
}


def _accuracy(examples: list[Event], test: list[Event]) -> float:
    classifier = LogisticRegression(C=100, max_iter=1000)
    classifier.fit(_vectors(examples), [event["intent"] for event in examples])
    return float(classifier.score(_vectors(test), [event["intent"] for event in test]))


def run(logs: Logs) -> Iterator[Row]:
    label, events = logs.intents()
    train, test = ([e for e in events if e["split"] == split] for split in ("train", "test"))
    for name, choose in WAYS.items():
        outcomes = []
        for seed in range(logs.scaled(DRAWS)):
            shuffled = [train[row] for row in np.random.default_rng(seed).permutation(len(train))]
            chosen = choose(shuffled[GIVEN:], given := shuffled[:GIVEN], seed)
            outcomes.append((_accuracy(given + chosen, test), len(chosen)))
        (accuracy, count), (spread, _) = np.mean(outcomes, axis=0), np.std(outcomes, axis=0)
        measured = f"accuracy {accuracy:.3f} ± {spread:.3f}, with {count:.0f} examples more"
        yield Row(f"`{label}`, {name}", measured)
