"""Long vectors, and the selections whose state from release 1551b88 is in the golden file.

Run under that release, this file writes the golden file to standard output.
"""

import sys

import msgpack
import numpy as np

from beam_csm import Selector, oracles

AXES, K, STORED_AFTER = 70, 5, 30


def vectors(count, seed=0):
    """Whole numbers from an old generator, over 97, are the same everywhere."""
    dice = np.random.RandomState(seed)
    centres = np.random.RandomState(99).randint(-90, 90, (9, AXES))
    whole = centres[dice.randint(9, size=count)] + dice.randint(-60, 60, (count, AXES))
    return (whole / 97).astype(np.float32)


REFERENCE = vectors(37, seed=1)
EVENTS = [{"id": n, "v": v, "r": 1 + n % 3} for n, v in enumerate(vectors(240))]


def facility(**arguments):
    return oracles.FacilityLocation("v", reference=REFERENCE, **arguments)


CASES = {
    "facility-cosine": (facility(metric="cosine"), {}),
    "facility-rbf": (facility(), {}),
    "log-det-cosine": (oracles.LogDet("v", metric="cosine"), {"max_changes": 1}),
    "sum": (
        oracles.Sum((1, facility(metric="cosine")), (1, oracles.LogDet("v", bandwidth=5))),
        {"relevance": "r"},
    ),
}


def selector(name, data=None):
    """Any other name gives a reference that follows, which the release lacked."""
    oracle, options = CASES.get(name) or (oracles.FacilityLocation("v", metric="cosine"), {})
    if data is None:
        return Selector(K, oracle, max_candidates=24, min_gain=0.001, **options)
    return Selector.from_bytes(data, K, oracle, max_candidates=24, min_gain=0.001, **options)


def recorded(name):
    chooser = selector(name)
    chooser.add_many(EVENTS[:STORED_AFTER])
    data, deltas = chooser.to_bytes(), chooser.add_many(EVENTS[STORED_AFTER:])
    return data, [[delta.seq, delta.added, delta.removed, delta.value] for delta in deltas]


if __name__ == "__main__":
    sys.stdout.buffer.write(msgpack.packb({name: recorded(name) for name in CASES}))
