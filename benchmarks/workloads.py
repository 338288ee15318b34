"""The logs to measure on: real ones from a folder if it has them, or else generated stand-ins."""

import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import accumulate, islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet as pq

from beam_csm import oracles
from beam_csm.io import read_events

Event = dict[str, Any]
REFERENCE_STEP = 16


def _item_lists(
    count: int, items: int, size: Callable[[random.Random], int]
) -> Iterator[list[int]]:
    """Sets of items whose popularity follows Zipf's law."""
    rng = random.Random(0)
    popularity = list(accumulate(1 / rank for rank in range(1, items + 1)))
    for _ in range(count):
        yield sorted(set(rng.choices(range(items), cum_weights=popularity, k=size(rng))))


def _words(count: int) -> list[Any]:
    lists = _item_lists(count, 30_000, lambda rng: 1 + int(rng.gammavariate(6, 1.1)))
    return [[f"word{item}" for item in items] for items in lists]


def _neighbours(count: int) -> list[Any]:
    return list(_item_lists(count, count, lambda rng: 1 + int(rng.lognormvariate(3.4, 1.1))))


def _track(count: int) -> list[Any]:
    heading = np.random.default_rng(0).normal(0, 0.08, count).cumsum()
    return list((0.002 * np.c_[np.cos(heading), np.sin(heading)]).cumsum(axis=0).tolist())


def _scenes(count: int) -> list[Any]:
    rng = np.random.default_rng(0)
    centres = rng.dirichlet(np.ones(4), count // 50 + 1).repeat(50, axis=0)[:count]
    return list((centres + rng.normal(0, 0.02, centres.shape)).tolist())


# name: the real file, its field, its number of events, and the generator of a stand-in
_LOGS = {
    "packages": ("packages.jsonl.gz", "words", 63_743, _words),
    "facebook": ("facebook.jsonl", "reach", 4_039, _neighbours),
    "commits": ("commits.jsonl", "files", 5_038, _words),
    "rome": ("rome.jsonl", "km", 8_425, _track),
    "youtube": ("youtube.jsonl", "vector", 9_010, _scenes),
}
_BANDWIDTHS = {
    "rome-facility": 0.4,
    "youtube-facility": 0.1,
    "rome-logdet": 1.57,
    "youtube-logdet": 0.42,
}
WORKLOADS = ("facebook", "commits", "packages", *_BANDWIDTHS)
LOG_DET_SCALE = 10


@dataclass(frozen=True)
class Workload:
    label: str
    events: list[Event]
    field: str
    bandwidth: float | None
    is_log_det: bool

    def oracle(self) -> oracles.Oracle:
        if self.bandwidth is None:
            return oracles.Coverage(self.field)
        if self.is_log_det:
            return oracles.LogDet(self.field, bandwidth=self.bandwidth, scale=LOG_DET_SCALE)
        reference = self.events[::REFERENCE_STEP]
        return oracles.FacilityLocation(self.field, bandwidth=self.bandwidth, reference=reference)


@dataclass(frozen=True)
class Logs:
    """Attributes:
    share: how much of each log to use; below 1 for a quick look.
    """

    folder: Path | None = None
    share: float = 1.0

    def scaled(self, count: int) -> int:
        return max(1, round(count * self.share))

    def _real(self, name: str) -> Path | None:
        return self.folder / name if self.folder and (self.folder / name).exists() else None

    def workload(self, name: str) -> Workload:
        file, field, count, generate = _LOGS[name.split("-")[0]]
        if path := self._real(file):
            label, events = name, list(islice(read_events(str(path)), self.scaled(count)))
        else:
            label = f"{name} (generated)"
            events = [{"id": f"e{n}", field: v} for n, v in enumerate(generate(self.scaled(count)))]
        return Workload(label, events, field, _BANDWIDTHS.get(name), name.endswith("logdet"))

    def stories(self) -> tuple[str, list[Event]]:
        """A label, and a year of posts in order of time."""
        count = self.scaled(21_348)
        if path := self._real("stories.jsonl.gz"):
            return "stories", list(islice(read_events(str(path)), count))
        rng, now, events = random.Random(0), datetime(2024, 1, 1), []
        sites = _item_lists(count, 8000, lambda rng: 1)
        for number, (words, (site,)) in enumerate(zip(_words(count), sites, strict=True)):
            now += timedelta(seconds=round(rng.expovariate(1 / 1500)))
            fields = {
                "words": words,
                "site": f"s{site}",
                "points": int(rng.lognormvariate(4.5, 0.9)),
            }
            events.append({"id": f"e{number}", "time": now.isoformat(), **fields})
        return "stories (generated)", events

    def intents(self) -> tuple[str, list[Event]]:
        """A label, and questions in 30 classes of uneven size, each with its tokens and vector."""
        if path := self._real("intents.jsonl.gz"):
            return "intents", list(read_events(str(path)))
        rng, sizes = np.random.default_rng(0), 1 / np.arange(1, 31)
        centres, classes = rng.normal(size=(30, 64)), rng.choice(30, 1500, p=sizes / sizes.sum())
        return "intents (generated)", [
            {
                "split": "train" if number % 3 else "test",
                "intent": int(intent),
                "tokens": int(rng.lognormal(2.5, 0.5)) + 1,
                "vector": (centres[intent] + rng.normal(0, 1.5, 64)).tolist(),
            }
            for number, intent in enumerate(classes)
        ]

    def flights(self) -> Iterator[Event]:
        if path := self._real("flights-3m.parquet"):
            for batch in pq.ParquetFile(path).iter_batches():
                yield from ({**row, "date": row["date"].isoformat()} for row in batch.to_pylist())
            return
        rng, start = random.Random(0), datetime(2001, 1, 1)
        for index, airports in enumerate(_item_lists(3_000_000, 230, lambda rng: 2)):
            yield {
                "date": (start + timedelta(minutes=index // 12)).isoformat(),
                "delay": round(rng.expovariate(0.05)) - 15,
                "distance": rng.randint(50, 3000),
                "origin": f"A{airports[0]}",
                "destination": f"A{airports[-1]}",
            }
