"""Streams, plain formulas and brute force, none of which use the package's own arithmetic."""

import math
import random
from collections import Counter
from itertools import combinations

import numpy as np
from hypothesis import strategies as st

from beam_csm import oracles, registry

REFERENCE = np.random.default_rng(0).normal(size=(12, 3))
WEIGHTS = {str(item): 0.1 + item / 7 for item in range(0, 30, 2)}


def rich_events(count, seed=0):
    """Events with a field for every oracle. Some vectors repeat, and some fields are empty."""
    rng = random.Random(seed)
    points = [[rng.gauss(0, 1) for _ in range(3)] for _ in range(max(1, count * 3 // 4))]
    events = []
    for index in range(count):
        tags = rng.sample(range(30), rng.randint(0, 6))
        events.append(
            {
                "id": f"e{index}",
                "tags": tags,
                "text": " ".join(f"Word{tag}," for tag in tags),
                "vector": rng.choice(points),
                "dense": [rng.choice([0, rng.random()]) for _ in range(4)],
                "sparse": {f"f{tag}": rng.random() for tag in tags},
                "score": rng.choice([0, rng.random()]),
            }
        )
    return events


def covered(events):
    return len({tag for event in events for tag in event["tags"]})


def _weighted(events):
    return sum(WEIGHTS.get(str(tag), 1) for tag in {t for event in events for t in event["tags"]})


def _rbf(a, b):
    return math.exp(-(math.dist(a, b) ** 2) / (2 * 0.9**2))


def _cosine(a, b):
    return np.dot(a, b) / math.hypot(*a) / math.hypot(*b)


def _facility(similarity):
    return lambda events: sum(
        max([0, *(similarity(event["vector"], point) for event in events)]) for point in REFERENCE
    )


def _log_det(similarity):
    def value(events):
        gram = [[similarity(a["vector"], b["vector"]) for a in events] for b in events]
        return np.linalg.slogdet(np.eye(len(events)) + 3 * np.array(gram))[1] if events else 0

    return value


def _dense(events):
    return sum(math.sqrt(sum(event["dense"][j] for event in events)) for j in range(4))


def _sparse(events):
    return sum(map(math.log1p, sum((Counter(e["sparse"]) for e in events), Counter()).values()))


def _score(events):
    return sum(event["score"] for event in events)


def _mixed(events):
    return 2 * _score(events) + 0.5 * _weighted(events) + _facility(_rbf)(events)


_COVERAGE = oracles.Coverage("tags", weights=WEIGHTS)
_FACILITY = oracles.FacilityLocation("vector", reference=REFERENCE, bandwidth=0.9)

ORACLES = {
    "coverage": (oracles.Coverage("tags"), covered),
    "weighted-coverage": (_COVERAGE, _weighted),
    "text": (oracles.Text("text"), covered),
    "facility-rbf": (_FACILITY, _facility(_rbf)),
    "facility-cosine": (
        oracles.FacilityLocation("vector", reference=REFERENCE, metric="cosine"),
        _facility(_cosine),
    ),
    "log-det-rbf": (oracles.LogDet("vector", scale=3, bandwidth=0.9), _log_det(_rbf)),
    "log-det-cosine": (oracles.LogDet("vector", scale=3, metric="cosine"), _log_det(_cosine)),
    "dense": (oracles.FeatureBased("dense"), _dense),
    "sparse": (oracles.FeatureBased("sparse", concave="log"), _sparse),
    "score": (oracles.Score("score"), _score),
    "function": (oracles.Function(covered), covered),
    "sum": (oracles.Sum((2, oracles.Score("score")), (0.5, _COVERAGE), (1, _FACILITY)), _mixed),
}

_FIELD_OF_KIND = {
    "items": "tags",
    "words": "text",
    "vector": "vector",
    "amounts": "dense",
    "number": "score",
}


def from_registry(entry):
    """The entry's oracle on `rich_events`, with its value from scratch in place of a formula.

    Against that, the tests hold its gains, losses and swaps, and all that the engine does with it.
    """
    settings = {"reference": REFERENCE} if registry.REFERENCE in entry.settings else {}
    oracle = entry.load()(_FIELD_OF_KIND[entry.reads], **settings)

    def value(events):
        return loaded(oracle, events).evaluate(range(len(events))).value if events else 0

    return oracle, value


def without_a_formula():
    """The registered oracles that `ORACLES` does not have yet."""
    known = {type(oracle) for oracle, _ in ORACLES.values()}
    entries = registry.ORACLES.items()
    return {name: from_registry(entry) for name, entry in entries if entry.load() not in known}


ORACLES |= without_a_formula()

MODES = {
    "check-point": {"algorithm": "check-point"},
    "slow-moves": {"algorithm": "check-point", "max_changes": 2},
    "textbook": {"textbook": True, "max_changes": 2},
    "guarded-swap": {"max_changes": 1},
    "guarded-swap-3": {"algorithm": "guarded-swap", "max_changes": 3},
    "swapping": {"algorithm": "swapping"},
    "encompassing-set": {"algorithm": "encompassing-set"},
}


def tagged(tag_lists):
    return [{"id": f"e{index}", "tags": list(tags)} for index, tags in enumerate(tag_lists)]


def tag_streams(most_events, items=12):
    tags = st.sets(st.integers(0, items - 1), max_size=items // 2)
    return st.lists(tags, min_size=1, max_size=most_events).map(tagged)


def rising(count, growth=1.3):
    """Every event beats the last."""
    return [{"id": f"e{index}", "score": growth**index} for index in range(count)]


def optimum(value, events, k):
    return max(value(list(chosen)) for chosen in combinations(events, min(k, len(events))))


def solutions(deltas):
    """The members after each delta. Fails on a delta that does not apply."""
    members = frozenset()
    for delta in deltas:
        assert members.isdisjoint(delta.added)
        assert members.issuperset(delta.removed)
        assert len(set(delta.added)) == len(delta.added)
        members = members.difference(delta.removed).union(delta.added)
        yield members


def loaded(oracle, events):
    """The oracle's objective with these events as its rows."""
    problems = {}
    objective = oracle.objective()
    objective.append(oracle.features(events, problems))
    assert not problems
    return objective
