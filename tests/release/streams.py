"""Seeded streams of every kind, and what a `Selector` makes of them. A release runs this too.

    streams.py           prints the golden file
    streams.py NAME...   prints all that these cases give, one record a line, to compare two trees

PYTHONPATH decides which tree runs, so this file uses the public API alone.

A case's name, such as `living/max-age+cap/coverage/k5`, is its whole definition: the family, the
traits from `TRAITS`, the oracle from `ORACLES`, and k. It also seeds the events.

exp and log may differ in the last bit between processors. Times, relevances and vectors are
therefore irregular, so that two values which pass through them are equal only for equal inputs.
"""

import hashlib
import json
import math
import random
import sys
import warnings
from collections import Counter
from itertools import groupby
from typing import NamedTuple

import numpy as np

from beam_csm import InvalidEventError, Selector, oracles
from beam_csm.objectives import Column, Evaluation, Objective

START = 1_700_000_000
MEAN_GAP = 10
"""Seconds between two events."""

CALLS = Counter()
"""How often each piece of a user's code has been called in the current case."""


def distinct_tags(events):
    CALLS["function"] += 1
    return len({tag for event in events for tag in event["tags"]})


def fragile_distinct_tags(events):
    """Fails on some sets, though on no event alone."""
    value = distinct_tags(events)
    if sum(event["number"] % 7 == 3 for event in events) > 1:
        raise RuntimeError("these events do not go together")
    return value


class Peaks(oracles.Oracle):
    """A user's own objective: the sum, over the axes, of the members' largest amount."""

    def __init__(self, may_fail):
        super().__init__()
        self._may_fail = may_fail

    def features(self, events, problems):
        problems.update({n: "no amounts" for n, e in enumerate(events) if "amounts" not in e})
        return (Column.of_lists([event.get("amounts", [0.0] * 8) for event in events]),)

    def objective(self, sample=None):
        objective = PeakSum()
        objective.may_fail = self._may_fail
        return objective


class PeakSum(Objective):
    def evaluate(self, members):
        CALLS["objective"] += 1
        return AtPeaks(self, members)

    def amounts(self, rows):
        return self.features[0].values.reshape(-1, 8)[rows] if len(rows) else np.zeros((0, 8))


class AtPeaks(Evaluation):
    def __init__(self, objective, members):
        super().__init__(objective, members)
        self._peaks = objective.amounts(list(self.members)).max(axis=0, initial=0)
        self.value = float(self._peaks.sum())

    def gains(self, rows):
        CALLS["objective"] += 1
        return np.maximum(self.objective.amounts(rows) - self._peaks, 0).sum(axis=1)


class BestAlone:
    """A user's own routine."""

    alpha = 0.3

    def select(self, objective, candidates, size, rng):
        return sorted(candidates.tolist(), key=lambda row: -objective.value([row]))[:size]


class Dice:
    """Rests on `random()` alone, the one method whose sequence Python promises to keep."""

    def __init__(self, seed):
        self.share = random.Random(seed).random

    def below(self, limit):
        return int(self.share() * limit)

    def chance(self, probability):
        return self.share() < probability

    def point(self, axes, spread=1.0):
        return [round(spread * (self.share() - self.share()), 6) for _ in range(axes)]


def reference(count, spread=1.0):
    dice = Dice("reference")
    return [dice.point(3, spread) for _ in range(count)]


ORACLES = {
    "coverage": lambda: oracles.Coverage("tags"),
    "item-weights": lambda: oracles.Coverage(
        "tags", "site", weights={f"t{n}": n % 7 / 4 for n in range(60)}
    ),
    "text": lambda: oracles.Text("text"),
    "score": lambda: oracles.Score("score"),
    "feature-sqrt": lambda: oracles.FeatureBased("counts"),
    "feature-log": lambda: oracles.FeatureBased("amounts", concave="log"),
    "facility": lambda: oracles.FacilityLocation("vector", reference=reference(150), bandwidth=0.4),
    "facility-cosine": lambda: oracles.FacilityLocation(
        "vector", reference=reference(40), metric="cosine"
    ),
    "facility-globe": lambda: oracles.FacilityLocation(
        "place",
        reference=[point[:2] for point in reference(40, 20)],
        bandwidth=900,
        metric="haversine",
    ),
    "log-det": lambda: oracles.LogDet("vector", bandwidth=0.8, scale=10),
    "log-det-cosine": lambda: oracles.LogDet("vector", metric="cosine"),
    "sum": lambda: oracles.Sum((0.25, oracles.Score("score")), (1, oracles.Coverage("tags"))),
    "sum-vectors": lambda: oracles.Sum((1, ORACLES["facility"]()), (2, ORACLES["log-det"]())),
    "sum-function": lambda: oracles.Sum((0.25, oracles.Score("score")), (1, distinct_tags)),
    "function": lambda: distinct_tags,
    "function-fragile": lambda: fragile_distinct_tags,
    "objective-may-fail": lambda: Peaks(may_fail=True),
    "objective-never-fails": lambda: Peaks(may_fail=False),
}

TRAITS = {
    "default": {},
    "one-change": {"max_changes": 1},
    "two-changes": {"max_changes": 2},
    "nine-changes": {"max_changes": 9},
    "epsilon": {"epsilon": 0.3},
    "any-gain": {"min_gain": 0},
    "high-gain": {"min_gain": 0.5},
    "evicting": {"max_candidates": 24},
    "retain-all": {"max_candidates": None},
    "keep-empty": {"keep_empty": True},
    "check-point": {"algorithm": "check-point", "seed": 5},
    "guarded-swap": {"algorithm": "guarded-swap"},
    "swapping": {"algorithm": "swapping"},
    "encompassing-set": {"algorithm": "encompassing-set"},
    "textbook": {"textbook": True},
    **{
        name: {"algorithm": "check-point", "routine": name}
        for name in (
            "anchored-greedy",
            "greedy-with-certificate",
            "min-max-sampling",
            "concave-rounding",
        )
    },
    "own-routine": {"algorithm": "check-point", "routine": BestAlone()},
    "relevance": {"relevance": "points"},
    "decay": {"half_life": 40 * MEAN_GAP},
    # An epoch of decay lasts 64 half-lives, which is about 50 events here.
    "epochs": {"half_life": 0.8 * MEAN_GAP},
    "max-age": {"max_age": 60 * MEAN_GAP},
    "age-from": {"age_from": "since"},
    "until": {"until": START + 170 * MEAN_GAP},
    "upsert": {"upsert": True},
    "delete": {"delete_when": "op=delete"},
    "cap": {"caps": {"site": 2}},
    "two-caps": {"caps": {"site": 1, "desk": 3}},
    "pins": {"pin_when": "pinned"},
    # The rest only shape the stream.
    "bad-events": {},
    "repeats": {},
    "ties": {},
    "disorder": {},
    "gaps": {},
    "clearances": {},
    "remove": {},
    "advance": {},
    "no-ids": {},
    "untimed": {"time": None},
    "tiny": {},
    "long": {},
    "many-ids": {},
}

_MAIN = "coverage facility log-det feature-sqrt"
_USERS = "function objective-may-fail objective-never-fails"
_ALL = " ".join(ORACLES)

# Each line gives a case for every oracle and every k that it names.
_FAMILIES = {
    "plain": [
        ("default", _ALL, [6]),
        ("one-change+evicting", _ALL, [4]),
        ("check-point+evicting", f"{_MAIN} sum {_USERS}", [5]),
        ("default", "coverage log-det", [1, 2]),
        ("default", _MAIN, [53]),
        ("one-change", "log-det facility", [53]),
        ("one-change", "coverage log-det feature-sqrt", [104]),
        ("check-point", "coverage log-det", [104]),
        ("check-point+two-changes", "coverage facility", [24]),
        ("check-point+nine-changes+evicting", "coverage log-det", [20]),
        ("epsilon+retain-all", "coverage", [30]),
        ("guarded-swap+two-changes+any-gain", "coverage facility function", [5]),
        ("high-gain", "coverage score log-det", [8]),
        ("swapping+evicting", "coverage log-det function", [5]),
        ("encompassing-set", "coverage score", [5]),
        ("textbook", "coverage log-det", [12]),
        ("anchored-greedy+evicting", "coverage facility", [6]),
        ("greedy-with-certificate", "coverage feature-sqrt", [8]),
        ("min-max-sampling+tiny", "coverage", [3]),
        ("concave-rounding", "coverage", [6]),
        ("own-routine", "coverage", [6]),
        ("ties", "coverage score facility function", [5]),
        ("ties+one-change+any-gain+evicting", "coverage score", [7]),
        ("bad-events+repeats+keep-empty", f"coverage log-det {_USERS}", [4]),
        ("no-ids+untimed+repeats", "coverage", [5]),
        ("long+one-change", "coverage facility", [10]),
        ("long", "coverage", [20]),
    ],
    "weighted": [
        ("relevance+decay", _ALL, [5]),
        ("relevance+one-change+evicting", f"{_MAIN} score function", [4]),
        ("relevance+epochs", f"{_MAIN} score sum objective-never-fails", [4]),
        ("epochs+one-change+evicting+disorder", "coverage facility log-det function", [3]),
        ("relevance+decay+check-point+evicting", _MAIN, [8]),
        ("relevance+decay", "coverage", [1, 53]),
        ("relevance+one-change", "log-det", [53, 104]),
        ("decay+age-from+disorder+keep-empty", "coverage", [6]),
        ("relevance+epochs+gaps+advance", "coverage log-det", [5]),
        ("relevance+decay+bad-events+repeats+until", "coverage facility", [5]),
        ("relevance+ties+any-gain", "coverage score", [6]),
        ("relevance+decay+swapping", "coverage", [5]),
        ("relevance+decay+anchored-greedy", "coverage", [5]),
        ("relevance+decay+long", "coverage", [10]),
    ],
    "living": [
        ("max-age", _ALL, [4]),
        ("max-age+evicting+one-change", f"{_MAIN} function", [3]),
        ("max-age+advance+keep-empty", "coverage log-det", [1, 6]),
        ("max-age+age-from+disorder+until", "coverage", [5]),
        ("max-age+no-ids+bad-events", "coverage", [5]),
        ("max-age+repeats+bad-events", "coverage facility objective-may-fail", [4]),
        ("upsert", "coverage score log-det function", [5]),
        ("upsert+delete+remove+evicting", f"coverage facility {_USERS}", [4]),
        ("upsert+delete+untimed+ties", "coverage score", [5]),
        ("upsert+delete+disorder+keep-empty", "coverage", [5]),
        ("upsert+delete", "coverage log-det", [53]),
        ("upsert+delete+many-ids+disorder+evicting", "coverage", [3]),
        ("delete+repeats+two-changes", "coverage feature-log", [6]),
        ("cap", "coverage facility score function", [7]),
        ("cap+one-change", "log-det", [104]),
        ("two-caps+evicting", "coverage log-det sum", [5]),
        ("two-caps+max-age+ties+any-gain", "coverage", [5]),
        ("pins", "coverage facility", [3]),
        ("pins+two-caps+upsert+delete+max-age", "coverage log-det function", [4]),
        ("gaps+max-age+upsert+delete+disorder", "coverage score facility", [3]),
        ("gaps+max-age+upsert+remove+advance", "coverage function", [4]),
        ("clearances+upsert+delete+disorder", "coverage facility objective-may-fail", [3]),
        ("clearances+relevance+decay+max-age+upsert+delete+disorder", "coverage log-det", [4]),
        ("relevance+decay+max-age+cap", f"{_MAIN} score sum {_USERS}", [6]),
        ("relevance+decay+max-age+cap+evicting+high-gain", "coverage facility", [5]),
        ("relevance+decay+max-age+upsert+age-from", "coverage log-det", [5]),
        ("relevance+epochs+max-age+upsert+evicting", f"{_MAIN} function", [4]),
        ("relevance+epochs+gaps+max-age+delete+advance", "coverage", [4]),
        ("relevance+upsert+pins+cap+one-change+bad-events", "coverage facility", [5]),
        ("relevance+decay+max-age+cap+long", "coverage", [10]),
        ("relevance+decay+upsert+long", "coverage", [10]),
    ],
}

CASES = [
    f"{family}/{traits}/{oracle}/k{k}"
    for family, lines in _FAMILIES.items()
    for traits, names, sizes in lines
    for oracle in names.split()
    for k in sizes
]


class Case(NamedTuple):
    name: str
    traits: list[str]
    oracle: str
    k: int

    @classmethod
    def named(cls, name):
        _, traits, oracle, k = name.split("/")
        return cls(name, traits.split("+"), oracle, int(k[1:]))

    @property
    def length(self):
        if {"long", "many-ids"} & set(self.traits):
            return 5000
        if "tiny" in self.traits:
            return 20
        return (120 if self.runs_users_code else 200) + 3 * self.k

    @property
    def runs_users_code(self):
        return "function" in self.oracle or "objective" in self.oracle

    def arguments(self):
        arguments = {"k": self.k, "oracle": ORACLES[self.oracle](), "time": "time", "keep": "title"}
        for trait in self.traits:
            arguments |= TRAITS[trait]
        return arguments


def content(dice, case, number):
    """What the oracles read. Later events tend to be worth more, so members keep changing."""
    growth = 1 + 2 * number / case.length
    if "ties" in case.traits:
        dice, growth = Dice(dice.below(8 + 30 * number // case.length)), 1
    vocabulary = 30 + 12 * case.k
    tags = [
        f"t{dice.below(vocabulary * (0.2 + dice.share()))}"
        for _ in range(dice.below(4 * growth) + dice.chance(0.95))
    ]
    return {
        "tags": tags,
        "text": " ".join(tags).title(),
        "score": dice.below(12 * growth),
        "counts": {tag: round(0.1 + 4 * dice.share(), 6) for tag in tags},
        "amounts": [round(growth * dice.share() * dice.share(), 6) for _ in range(8)],
        "vector": dice.point(3, growth / 2),
        "place": dice.point(2, 8 * growth),
        "points": dice.below(4) if "ties" in case.traits else round(1 / (dice.share() + 0.03), 6),
    }


def next_event(dice, case, number, now, earlier):
    traits = case.traits
    time = now - 40 * MEAN_GAP * dice.share() * ("disorder" in traits and dice.chance(0.3))
    event = {
        "id": f"e{number}",
        "number": number,
        "time": round(time, 3),
        "since": round(time - 50 * MEAN_GAP * dice.share(), 3),
        "title": f"Event {number}",
        "site": f"s{dice.below(max(5, 0.6 * case.k))}",
        "desk": f"d{dice.below(2)}",
        "pinned": dice.chance(0.08),
        **content(dice, case, number),
    }
    if "no-ids" in traits:
        del event["id"]
    if not earlier:
        return event
    old = earlier[-1 - dice.below(min(len(earlier), 40 + 2 * case.k))]
    when = {"time": event["time"]}
    if "delete" in traits and dice.chance(0.12):
        return {"id": old["id"], "op": "delete", **when}
    if "upsert" in traits and dice.chance(0.1 if "many-ids" in traits else 0.4):
        same_id = {"id": old["id"], "since": old["since"]}
        versions = [
            old | when,
            old | when | {"points": event["points"]},
            old | when | {"title": event["title"]},
            event | same_id | {"title": old["title"]},
            event | same_id,
        ]
        return versions[dice.below(len(versions))]
    if "repeats" in traits and dice.chance(0.15):
        return old | when | (content(dice, case, number) if dice.chance(0.4) else {})
    return event


def spoiled(dice, event):
    faults = [
        {"id": event.get("id"), "time": event["time"]},
        event | {"time": "some day"},
        event | {"vector": [1.0, 2.0], "points": -1},
    ]
    return faults[dice.below(len(faults))]


def steps(case):
    """Pairs of a method of `Selector` and its argument."""
    dice, now, earlier = Dice(case.name), START, []
    for number in range(case.length):
        if not dice.chance(0.1):  # Some events share a moment.
            now += 2.2 * MEAN_GAP * dice.share()
        if "gaps" in case.traits and number % 36 == 35:  # The shelf runs empty.
            now += 75 * MEAN_GAP
        if "clearances" in case.traits and number % 45 == 44:  # So it does here, by deletes.
            for id in dict.fromkeys(event["id"] for event in earlier):
                now += dice.share()
                yield "add", {"id": id, "op": "delete", "time": round(now, 3)}
        if "advance" in case.traits and dice.chance(0.06):
            yield "advance", round(now + 15 * MEAN_GAP * (dice.share() - 0.3), 3)
        if "remove" in case.traits and dice.chance(0.1):
            yield "remove", f"e{number + 2 - dice.below(30)}"
        event = next_event(dice, case, number, now, earlier)
        if "bad-events" in case.traits and number > 5 and dice.chance(0.1):
            event = spoiled(dice, event)
        elif "op" not in event:
            earlier.append(event)
        yield "add", event


class Run:
    """One case's output. The name also picks the size of a batch, and whether state is restored.

    Attributes:
        rejected: the positions of the events that were not taken, from 0.
        snapshots, rankings: after each third of the stream.
    """

    def __init__(self, name):
        self.deltas, self.rejected, self.snapshots, self.rankings = [], [], [], []
        self._events = 0
        case, dice = Case.named(name), Dice(f"feeding {name}")
        self._batch, restores = (1, 7, case.length)[dice.below(3)], dice.chance(0.5)
        if case.length > 1000:
            self._batch = max(self._batch, 500)
        arguments, all_steps = case.arguments(), list(steps(case))
        third = math.ceil(len(all_steps) / 3)
        CALLS.clear()
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            self._selector = Selector(**arguments)
            for start in range(0, len(all_steps), third):
                self._take(all_steps[start : start + third])
                if restores:
                    self._selector = Selector.from_bytes(self._selector.to_bytes(), **arguments)
                self.snapshots.append(self._selector.snapshot())
                self.rankings.append(self._selector.ranking())
        self.calls = dict(CALLS)

    def _take(self, some_steps):
        for method, group in groupby(some_steps, lambda step: step[0]):
            values = [value for _, value in group]
            if method == "advance":
                self.deltas += [delta for time in values for delta in self._selector.advance(time)]
            elif method == "remove":
                self.deltas += map(self._selector.remove, values)
            else:
                for start in range(0, len(values), self._batch):
                    self._add(values[start : start + self._batch])

    def _add(self, events):
        if self._batch > 1:
            rejected = []
            self.deltas += self._selector.add_many(events, rejected.append)
            self.rejected += [self._events + each.line - 1 for each in rejected]
        else:
            try:
                delta = self._selector.add(*events)
                self.deltas += [*delta.earlier, delta]
            except InvalidEventError as error:
                self.deltas += error.deltas
                self.rejected.append(self._events)
        self._events += len(events)

    def summary(self):
        """What must stay exactly, what must stay up to rounding, and what must not grow."""
        members = [member for ranking in self.rankings for member in ranking]
        values = [delta.value for delta in self.deltas]
        return {
            "exact": {
                "changes": sum(delta.changed for delta in self.deltas),
                "deltas": digest(map(discrete, self.deltas)),
                "rejections": len(self.rejected),
                "rejected": digest(self.rejected),
                "evicted": not all(each.history_complete for each in self.snapshots),
                "snapshots": digest(map(discrete, self.snapshots)),
                "rankings": digest(map(discrete, members)),
            },
            "close": {
                "sum of values": math.fsum(values),
                "sum of gains by rank": math.fsum(each.gain * each.rank for each in members),
                "floor": self.snapshots[-1].floor,
                **{f"value {n}": each.value for n, each in enumerate(self.snapshots, 1)},
                **{f"bound {n}": each.upper_bound for n, each in enumerate(self.snapshots, 1)},
            },
            "calls": self.calls,
        }


_DISCRETE_FIELDS = (
    *("seq", "version", "event_id", "event_time", "added", "removed", "kept_json"),
    *("members", "algorithm", "max_changes", "history_complete", "rank", "id"),
)


def discrete(record):
    """By name, so that a record may gain fields."""
    return [getattr(record, name) for name in _DISCRETE_FIELDS if hasattr(record, name)]


def digest(values):
    return hashlib.sha256(json.dumps(list(values)).encode()).hexdigest()[:12]


def print_golden_file():
    lines = (f"{json.dumps(name)}: {json.dumps(Run(name).summary())}" for name in CASES)
    print("{\n" + ",\n".join(lines) + "\n}")


def print_in_full(name):
    run = Run(name)
    for record in [*run.deltas, *run.snapshots, *(each for r in run.rankings for each in r)]:
        print(json.dumps(record._asdict()))
    print(json.dumps({"case": name, "rejected": run.rejected, "calls": run.calls}))


if __name__ == "__main__":
    for name in sys.argv[1:]:
        print_in_full(name)
    if not sys.argv[1:]:
        print_golden_file()
