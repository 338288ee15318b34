"""A plain model of a living shelf, which uses none of the package's own arithmetic."""

import math
import random
from collections import Counter
from datetime import datetime
from fractions import Fraction
from itertools import combinations

from tests.support import rich_events

RULES = {
    "relevance": "votes",
    "half_life": 7,
    "max_age": 12,
    "upsert": True,
    "delete_when": "op=delete",
    "caps": {"site": 2, "author": 1},
    "pin_when": "pinned",
}


def living_events(count, seed=0, ids=None, pins=0.06):
    """In order of time, with ties and gaps. With `ids`, they are drawn from so many."""
    rng, now, events = random.Random(seed), 1000, []
    for event in rich_events(count, seed):
        now += rng.choice([0, 0, 1, 1, 2, 5])
        name = event["id"] if ids is None else f"e{rng.randrange(ids)}"
        events.append(
            {
                **event,
                "id": name,
                "t": now,
                "since": now - rng.choice([0, 0, 3, 20]),
                "votes": rng.choice([0, 1, 1, 2, 5, rng.random()]),
                "site": rng.choice("abc"),
                "author": rng.randrange(5),
                "title": rng.choice("xy"),
                "pinned": rng.random() < pins,
            }
            if ids is None or rng.random() > 0.2
            else {"id": name, "t": now, "op": "delete"}
        )
    return events


def with_costs(events, seed=0, most=1):
    rng, costs = random.Random(seed), [0, 0.1, 0.2, 0.2, 0.3, 0.5, 0.7, 1]
    return [event | {"cost": min(rng.choice(costs), most)} for event in events]


def weighted_value(formula, events, weight):
    ordered = sorted(events, key=weight, reverse=True)
    values = [formula(ordered[:size]) for size in range(len(ordered) + 1)]
    return sum(weight(event) * (values[n + 1] - values[n]) for n, event in enumerate(ordered))


def seconds(text):
    return datetime.fromisoformat(text).timestamp()


class Model:
    """Holds the latest version of each id, and judges a set of members."""

    def __init__(self, k, formula, rules):
        self.k, self.formula, self.rules = k, formula, rules
        self.latest, self.now = {}, -math.inf
        self.swap_times, self.came_at = [], {}

    def born(self, event):
        return event[self.rules.get("age_from", "t")]

    def end(self, event):
        return self.born(event) + self.rules.get("max_age", math.inf)

    def alive(self):
        return {name: event for name, event in self.latest.items() if self.end(event) > self.now}

    def pins(self):
        return [e for e in self.alive().values() if "pin_when" in self.rules and e["pinned"]]

    def take(self, event):
        """Returns whether the event should be accepted."""
        self.now = event["t"]
        if event.get("op") == "delete":
            self.latest.pop(event["id"], None)
            return True
        others = [pin for pin in self.pins() if pin["id"] != event["id"]]
        is_pin = "pin_when" in self.rules and event["pinned"] and self.end(event) > self.now
        if is_pin and not self.allows([*others, event]):
            return False
        self.latest[event["id"]] = event
        return True

    def allows(self, events):
        spent = sum(Fraction(str(event.get("cost", 0))) for event in events)
        if "budget" in self.rules and spent > Fraction(str(self.rules["budget"])):
            return False
        return len(events) <= self.k and all(
            max(Counter(event[field] for event in events).values(), default=0) <= most
            for field, most in self.rules.get("caps", {}).items()
        )

    def check_pace(self, delta, before, event):
        """`event` made the delta, unless it is None. `before` has the versions before it."""
        most, span = map(float, self.rules.get("max_swaps", "inf/1s")[:-1].split("/"))
        now, displaced = round(seconds(delta.event_time), 3), {*delta.removed} - {*delta.added}
        displaced = {name for name in displaced if self.end(before[name]) > now}
        if event in self.pins():
            displaced = set()
        elif event is not None and event["id"] in displaced:
            others = [before[name] for name in self.came_at if name != event["id"]]
            if event["id"] not in self.alive() or not self.allows([*others, event]):
                displaced.remove(event["id"])
        self.swap_times += [now] * len(displaced)
        assert sum(time > now - span + 1e-6 for time in self.swap_times) <= most
        assert most == math.inf or all(self.came_at[name] < now for name in displaced)
        stay = {*self.came_at} - {*delta.removed} | {*delta.added}
        self.came_at = {name: self.came_at.get(name, now) for name in stay}

    def weight(self, event):
        relevance = event["votes"] if "relevance" in self.rules else 1
        return relevance * 2 ** (
            (self.born(event) - self.now) / self.rules.get("half_life", math.inf)
        )

    def value(self, events):
        return weighted_value(self.formula, events, self.weight)

    def optimum(self):
        pins = self.pins()
        free = [event for event in self.alive().values() if event not in pins]
        sizes = range(self.k - len(pins) + 1)
        sets = ([*pins, *extra] for size in sizes for extra in combinations(free, size))
        return max(self.value(chosen) for chosen in sets if self.allows(chosen))
