"""The living shelf: its speed, its value against greedy on the living events, and its state."""

import random
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from beam_csm import Selector, oracles
from beam_csm.events.columns import Column
from beam_csm.events.extraction.times import read_times
from beam_csm.objectives.weighting import Decay, weighted
from benchmarks.measure import Row, at_most, speed_up
from benchmarks.quality import MOMENTS, K, Outcome
from benchmarks.workloads import Event, Logs

DAY = 86_400
WORDS = oracles.Coverage("words")
FRONT_PAGE = {"relevance": "points", "half_life": 2 * DAY, "max_age": 7 * DAY, "caps": {"site": 1}}
ARCHIVE = {"max_age": 180 * DAY, "caps": {"site": 1}}


def _shelf(**options: Any) -> Selector:
    return Selector(K, WORDS, time="time", max_changes=1, **options)


def greedy_value(events: list[Event], rules: dict[str, Any]) -> float:
    """Of the events alive at the last one's time, with one from each site."""
    times = read_times(events, "time", {}, None) / 1e6
    ages = times[-1] - times
    living = [event for event, age in zip(events, ages, strict=True) if age < rules["max_age"]]
    weights = [event.get(rules.get("relevance", ""), 1) for event in living]
    weights *= np.exp2(-ages[ages < rules["max_age"]] / rules.get("half_life", np.inf))
    objective = weighted(WORDS.objective(), Decay())
    objective.append((*WORDS.features(living, {}), Column.of_matrix(np.c_[weights, weights])))
    sites = np.unique([event["site"] for event in living], return_inverse=True)[1]
    chosen, rows = objective.evaluate(()), np.arange(len(living))
    while len(chosen.members) < K and len(rows):
        best = int(rows[chosen.gains(rows).argmax()])
        chosen, rows = chosen.plus(best), rows[sites[rows] != sites[best]]
    return chosen.value


def judge(events: list[Event], rules: dict[str, Any], **options: Any) -> Outcome:
    shelf, ratios, additions, start = _shelf(**rules, **options), [], 0, 0
    for stop in np.linspace(min(4 * K, len(events)), len(events), MOMENTS).astype(int):
        additions += sum(len(delta.added) for delta in shelf.add_many(events[start:stop]))
        snapshot, start = shelf.snapshot(), stop
        ratios.append(snapshot.value / greedy_value(events[:stop], rules))
    certified = snapshot.value / snapshot.upper_bound
    return Outcome(float(np.mean(ratios)), min(ratios), additions, certified)


def _cpu_seconds(events: list[Event], rules: dict[str, Any]) -> float:
    started = time.process_time()
    _shelf(**rules).add_many(events)
    return time.process_time() - started


def _rate(label: str, events: list[Event]) -> Row:
    rate = len(events) / np.median([_cpu_seconds(events, FRONT_PAGE) for _ in range(5)])
    verdict = "met" if rate >= 20_000 else "MISSED"
    return Row(f"`{label}`, front page", f"{rate:,.0f} events/s of CPU", f"20,000: {verdict}")


def _option_speeds(label: str, events: list[Event]) -> Iterator[Row]:
    """Each option against the same shelf without it. The budget holds K / 2 average events."""
    events = [
        event | {"length": len(" ".join(event["words"])), "banned": number % 100 == 0}
        for number, event in enumerate(events)
    ]
    budget = K / 2 * np.mean([event["length"] for event in events])
    options: dict[str, tuple[dict[str, Any], float]] = {
        "max_swaps": ({"max_swaps": "4/1d"}, 1 / 2),
        "ban_when": ({"ban_when": "banned"}, 1 / 2),
        "budget": ({"cost": "length", "budget": budget}, 1 / 5),
    }
    for shelf, rules in {"front page": FRONT_PAGE, "no other rule": {}}.items():
        variants = [rules, *(rules | option for option, _ in options.values())]
        rounds = [[_cpu_seconds(events, each) for each in variants] for _ in range(15)]
        without, *seconds = np.median(rounds, axis=0)
        for (name, (_, target)), own in zip(options.items(), seconds, strict=True):
            yield speed_up(f"`{label}`, {shelf}, speed with `{name}`", own, without, target)


def state_sizes(count: int, ids: int, **options: Any) -> list[int]:
    """As updates, deletes and bans come for so many ids, with ever new words.

    With `max_age` the ids move on. Without it each new id would take 16 bytes, up to their limit.
    """
    shelf, rng, sizes = (
        _shelf(upsert=True, delete_when="gone", relevance="points", **options),
        random.Random(0),
        [],
    )
    for start in range(0, count, step := min(2000, count // 20)):
        shelf.add_many(
            {
                "id": n // 4 * ("max_age" in options) + rng.randrange(ids),
                "time": 1.7e9 + n,
                "words": [f"{n}-{word}" for word in range(rng.randint(1, 12))],
                "points": rng.expovariate(1),
                "gone": rng.random() < 0.1,
                "banned": n % 1000 == 0,
                "length": 1 + n % 20,
            }
            for n in range(start, start + step)
        )
        sizes.append(len(shelf.to_bytes()))
    return sizes


def _state(count: int, ids: int, **options: Any) -> Row:
    _, early, *_, late = map(max, np.array_split(state_sizes(count, ids, **options), 10))
    named = "".join(f", `{option}`" for option in options)
    what = f"{count:,} updates, {ids:,} ids at a time{named}"
    what += ": largest state in the last tenth"
    return at_most(f"{what} ({late / 1024:,.0f} KiB) over the second's", late / early, 1.1, "×")


def run(logs: Logs) -> Iterator[Row]:
    label, events = logs.stories()
    yield _rate(label, events)
    runs: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
        "front page": (FRONT_PAGE, {}),
        "180 days": (ARCHIVE, {}),
        "180 days, 400 candidates": (ARCHIVE, {"max_candidates": 400}),
    }
    for name, (rules, options) in runs.items():
        mean, worst, additions, certified = judge(events, rules, **options)
        measured = f"mean {mean:.3f}, worst {worst:.3f}, {additions:,} additions"
        yield Row(f"`{label}`, {name}", f"{measured}, certified {certified:.3f}")
    yield from _option_speeds(label, events)
    yield _state(count := max(40_000, logs.scaled(1_000_000)), count // 20, ban_when="banned")
    yield _state(count, 50_000, max_age="1d", max_swaps="6/1h", cost="length", budget=100)
