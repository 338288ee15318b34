"""Run by a release: stores selectors part of the way through a stream, and what they held.

Usage: FOLDER CASE...
"""

import json
import random
import sys
from pathlib import Path

from beam_csm import Selector, oracles


def event(number):
    draw = random.Random(number)
    return {
        "id": f"e{number}",
        "title": f"Event {number}",
        "tags": [f"t{draw.randrange(400)}" for _ in range(1 + draw.randrange(2 + number // 12))],
        "place": [draw.gauss(0, 1 + number / 60), draw.gauss(0, 1)],
    }


def change(number):
    """An event as the living and weighted cases need it: some update or delete an earlier one."""
    draw = random.Random(-number)
    return event(number) | {
        "id": f"e{number - draw.randrange(30) * (draw.random() < 0.4)}",
        "time": 1_700_000_000 + 10 * number + round(9 * draw.random(), 3),
        "points": round(1 + 9 * draw.random(), 6),
        "site": f"s{draw.randrange(4)}",
        "deleted": draw.random() < 0.05,
        "pinned": number % 100 == 99,
    }


def distinct_tags(events):
    return len({tag for each in events for tag in each["tags"]})


EARLIER, LATER = list(map(event, range(120))), list(map(event, range(120, 300)))
TAGS = oracles.Coverage("tags")
REFERENCE = [each["place"] for each in LATER[::4]]
CASES = {
    name: (oracle, {"k": 5, "keep": "title", **options})
    for name, (oracle, options) in {
        "check-point": (TAGS, {"algorithm": "check-point", "seed": 3}),
        "one-change": (TAGS, {"max_changes": 1}),
        "evicted": (TAGS, {"max_changes": 1, "max_candidates": 40}),
        "swapping": (TAGS, {"algorithm": "swapping"}),
        "facility-location": (oracles.FacilityLocation("place", reference=REFERENCE), {}),
        "function": (distinct_tags, {"max_changes": 1}),
    }.items()
}
_WEIGHTED = {"relevance": "points", "half_life": 300}
_CHANGING = {"upsert": True, "delete_when": "deleted", "caps": {"site": 2}, "pin_when": "pinned"}
# The first release lacks these options.
RULE_CASES = {
    name: (oracle, {"k": 5, "keep": "title", "time": "time", **options})
    for name, (oracle, options) in {
        "weighted": (TAGS, _WEIGHTED),
        "weighted-epochs": (TAGS, {"half_life": 12, "max_changes": 1, "max_candidates": 40}),
        "ageing": (TAGS, {"max_age": 600}),
        "ageing-evicted": (TAGS, {"max_age": 600, "max_candidates": 24}),
        "changing": (TAGS, _CHANGING),
        "front-page": (TAGS, {**_WEIGHTED, **_CHANGING, "max_age": 600}),
        "living-vectors": (oracles.LogDet("place", bandwidth=4), {**_WEIGHTED, "max_age": 600}),
        "living-function": (distinct_tags, {**_CHANGING, "max_age": 600}),
    }.items()
}
ALL_CASES = CASES | RULE_CASES


def events_of(name):
    """Those before the selector is stored, and those after."""
    if name in CASES:
        return EARLIER, LATER
    events = list(map(change, range(300)))
    if "upsert" not in RULE_CASES[name][1]:
        events = [each | {"id": f"e{number}"} for number, each in enumerate(events)]
    return events[:120], events[120:]


def main(folder, names):
    for name in names:
        (oracle, options), (earlier, later) = ALL_CASES[name], events_of(name)
        selector = Selector(**options, oracle=oracle)
        selector.add_many(earlier)
        (folder / name).write_bytes(selector.to_bytes())
        held = selector.snapshot()
        deltas = selector.add_many(later)
        facts = {
            "state": [held.seq, held.version, held.members, held.kept],
            "value": held.value,
            "upper_bound": held.upper_bound,
            "later_deltas": [delta._asdict() for delta in deltas],
            "later_value": selector.snapshot().value,
        }
        (folder / f"{name}.json").write_text(json.dumps(facts))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
