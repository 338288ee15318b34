"""One key's events in shards."""

import base64
import itertools
import json
import math
import random
import tempfile
from collections import Counter, defaultdict
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from apache_beam.transforms.window import FixedWindows
from apache_beam.utils.timestamp import Timestamp
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from beam_csm import OptionError, Selector, StateError, View, oracles
from beam_csm.engine.eviction.evicted import Evicted
from beam_csm.engine.options import Options
from beam_csm.engine.shards import narrowing
from beam_csm.engine.shards.merging import MergingStream
from beam_csm.events.extraction.times import as_micros
from beam_csm.transforms.settings import Settings
from beam_csm.transforms.shards.dispatchers import MergingDispatcher, ShardDispatcher
from beam_csm.transforms.shuffle import packing
from beam_csm.transforms.shuffle.address import Address
from beam_csm.transforms.streaming import graph, select_fn
from tests.transforms.driver import CELLS, Driver, in_all_conditions, pack, stamped
from tests.transforms.harness import BUNDLED, PRISM, TAGS, Script, event, in_order, run

pytestmark = pytest.mark.filterwarnings("ignore")
GOLDEN = Path(__file__).parents[1] / "golden/shards-v1.json"
QUICK = settings(max_examples=4, suppress_health_check=list(HealthCheck))
_POINTS = np.random.default_rng(0).normal(size=(12, 9))
ORACLES = {
    "coverage": TAGS,
    "score": oracles.Score("points"),
    "feature-based": oracles.FeatureBased("amounts"),
    "facility location": oracles.FacilityLocation("xy", reference=_POINTS[:, :2], bandwidth=0.5),
    "facility location, 9-d": oracles.FacilityLocation("far", reference=_POINTS, metric="cosine"),
    "log-det": oracles.LogDet("xy", bandwidth=2),
    "log-det, 9-d": oracles.LogDet("far", bandwidth=6),
    "sum": oracles.Sum((1, TAGS), (0.5, oracles.Score("points"))),
    "function": oracles.Function(lambda events: len({t for e in events for t in e["tags"]}) ** 0.5),
}
REVISED = {"upsert": True, "delete_when": "gone"}
RULES = {
    "plain": {},
    "decay": {"relevance": "points", "half_life": 4},
    "expiry": {"max_age": 5, "relevance": "points"},
    "revised": REVISED,
    "budget": {"cost": "cost", "budget": 7, "half_life": 9},
    "all": {**REVISED, "max_age": 8, "half_life": 6, "caps": {"site": 2}},
}


def log_of(count, seed=0, rules=()):
    """About five events a second. If they are revised, ids recur and a fifth are deletes."""
    draw, events = random.Random(seed), []
    for n, millis in enumerate(sorted(draw.sample(range(200 * count), count))):
        each = {"id": f"e{draw.randrange(count // 3) if 'upsert' in rules else n}"}
        each |= {"t": 1000 + millis / 1000, "gone": "upsert" in rules and draw.random() < 0.2}
        each |= {"tags": draw.sample(range(25), draw.randint(1, 7)), "points": draw.random()}
        each |= {"xy": [draw.gauss(0, 1) for _ in range(2)], "site": draw.choice("abc")}
        each["cost"] = 1 + each["tags"][0] % 6
        each["amounts"] = {str(tag % 9): tag for tag in each["tags"]}
        events.append(each | {"far": [draw.gauss(0, 1) for _ in range(9)]})
    return events


class Sharded:
    """A `Driver` for each shard of one key, and one for the key."""

    def __init__(self, shards=3, k=3, oracle=TAGS, interval=None, **options):
        options, self.oracle = Options(k, shards=shards, **options), oracle
        self.settings = Settings(
            bounded=False, rules=options.rules, shards=shards, snapshot_interval_millis=interval
        )
        of_key = MergingDispatcher(self.settings, options, oracle)
        *self.shards, self.key = self.drivers = [Driver() for _ in range(shards + 1)]
        for number, driver in zip([*range(shards), None], self.drivers, strict=True):
            dispatcher = of_key if number is None else ShardDispatcher(of_key)
            driver.fn = graph.select_fn(dispatcher, False, False, driver.conditions.strict)
            driver.address = Address.from_text(driver.address)._replace(shard=number).to_text()

    def send(self, events):
        for shard, data in pack([stamped(events)], self.settings, self.oracle):
            self.shards[int(shard[:-1])].deliver(data, Timestamp(min(e["t"] for e in events)))

    def settle(self, watermark=math.inf):
        for shard in self.shards:
            shard.settle(watermark)
            for passed in [each for each in shard.outputs if type(each) is tuple]:
                self.key.deliver(passed[1])
            shard.outputs.clear()
        self.key.settle(watermark)

    def stream(self, events, per_bundle, ahead=0):
        """The watermark stays `ahead` events behind what has been sent."""
        for start in range(0, len(events), per_bundle):
            self.send(events[start : start + per_bundle][::-1])
            if 0 <= (last := start + per_bundle - 1 - ahead) < len(events):
                self.settle(events[last]["t"])
        self.settle(events[-1]["t"] + 1)
        return self.key


def living(events, now, rules):
    latest = {each["id"]: each for each in events if each["t"] < now}.values()
    return [e for e in latest if not e["gone"] and e["t"] + rules.get("max_age", math.inf) > now]


def best_possible(events, k, oracle, rules, now):
    """Tries every set. Members count from the heaviest down, each for its weight times its gain."""
    if not events:
        return 0
    f = oracle.objective().empty()
    f.append(oracle.features(events, {}))
    weights = [
        e.get(rules.get("relevance"), 1) * 2 ** ((e["t"] - now) / rules.get("half_life", math.inf))
        for e in events
    ]
    rows, best = sorted(range(len(events)), key=lambda row: -weights[row]), 0
    for chosen in (each for size in range(k) for each in itertools.combinations(rows, size + 1)):
        sites = Counter(events[row]["site"] for row in chosen)
        fits = sum(events[row]["cost"] for row in chosen) <= rules.get("budget", math.inf)
        if fits and max(sites.values()) <= rules.get("caps", {}).get("site", k):
            gains = np.diff([0, *(f.value(chosen[: n + 1]) for n in range(len(chosen)))])
            best = max(best, gains @ [weights[row] for row in chosen])
    return best


@pytest.fixture
def tiny_reports(monkeypatch):
    """Leaves nearly all events to the summaries."""
    monkeypatch.setattr(narrowing, "_whole_events", lambda *_: 1)


@pytest.mark.slow
@pytest.mark.parametrize("rules", RULES)
@pytest.mark.parametrize("name", ORACLES)
@settings(QUICK, max_examples=2)
@given(st.integers(0, 10**6))
def test_the_certificate_covers_every_event(tiny_reports, name, rules, seed):
    check_certificate(ORACLES[name], RULES[rules], seed)


def check_certificate(oracle, rules, seed):
    """A large `min_gain` makes the shards hold back events that belong to the best set."""
    events = log_of(27, seed, rules)
    driver = Sharded(3, 2, oracle, max_candidates=4, min_gain=3, **rules)
    driver.send(events)
    driver.settle(math.inf if "max_age" not in rules else events[-1]["t"] + 0.0011)
    for each in driver.drivers:  # This is a drain, which stops the clock.
        each.timers = {"": each.timers[""]} if each.timers else {}
    driver.settle()
    last, now = driver.key.snapshots[-1], events[-1]["t"]
    alive = living(events, now + 0.002, rules)
    assert last.upper_bound >= best_possible(alive, 2, oracle, rules, now + 0.002) * (1 - 1e-9)


@pytest.mark.parametrize("lacking", ["reports", "summaries"])
def test_it_would_not_without_all_that_the_shards_report(tiny_reports, lacking, monkeypatch):
    if lacking == "reports":
        monkeypatch.setattr(MergingStream, "take_report", lambda *_: None)
    else:
        monkeypatch.setattr(Evicted, "merged", lambda parts, *_: parts[0])
    with pytest.raises(AssertionError):  # noqa: PT012
        for seed in range(30):
            check_certificate(ORACLES["score"], {}, seed)


@pytest.mark.parametrize("seed", range(3))
def test_so_does_that_of_each_interval(tiny_reports, seed):
    events = log_of(40, seed, REVISED)
    key = Sharded(3, 2, TAGS, 2000, max_candidates=4, min_gain=3, **REVISED).stream(events, 6)
    key.settle(events[-1]["t"] + 3)
    ends = sorted({(each["t"] // 2 + 1) * 2 for each in events})[:-1]
    assert len({each.seq for each in key.snapshots}) == len(key.snapshots) >= len(ends)
    for snapshot, end in zip(key.snapshots, ends, strict=False):
        assert snapshot.upper_bound >= best_possible(living(events, end, {}), 2, TAGS, {}, end)


@pytest.mark.slow
@pytest.mark.parametrize("rules", RULES)
@QUICK
@given(st.integers(0, 10**6))
def test_an_arrival_adds_one_member_at_most_and_nothing_dead_stays(rules, seed):
    rules = RULES[rules]
    events, view = log_of(120, seed, rules), View()
    options = {"max_changes": 1, "max_candidates": 6, **rules}
    by_time = defaultdict(list)
    for delta in Sharded(**options).stream(events, 120).deltas:
        by_time[as_micros(delta.event_time) // 1000].append(delta)
    arrivals = {round(each["t"] * 1000) for each in events}
    own_steps = {t + 1000 * rules["max_age"] for t in arrivals} if "max_age" in rules else set()
    own_steps |= {t + 100 * n for t in own_steps | arrivals for n in (1, 2, 3) if rules}
    for millis in sorted({*by_time, *arrivals}):
        if millis not in own_steps:
            assert sum(len(delta.added) for delta in by_time[millis]) <= 1
        for delta in by_time[millis]:
            view.apply(delta)
        assert set(view.members()) <= {e["id"] for e in living(events, millis / 1000 + 1e-5, rules)}


def test_a_delete_and_the_successor_that_it_brings_are_one_step():
    events = [event(t, points=10 - t) for t in (1, 2, 3)] + [{"id": "e1", "t": 4, "gone": True}]
    key = Sharded(1, 2, ORACLES["score"], max_changes=1, **REVISED).stream(events, 1)
    assert [(each.added, each.removed) for each in key.deltas[2:]] == [(["e3"], ["e1"])]


@pytest.mark.parametrize("seed", range(3))
def test_the_top_scores_are_exactly_those_of_one_selector(seed):
    events = log_of(300, seed)
    selector = Selector(5, ORACLES["score"], time="t")
    got = Sharded(4, 5, ORACLES["score"]).stream(events, 50).deltas
    without_seq = lambda deltas: [each._replace(seq=0) for each in deltas]  # noqa: E731
    assert without_seq(got) == without_seq(selector.add_many(events))
    assert got[-1].seq < 100, "the shards should hold most events back"


def test_the_key_keeps_the_pace_and_the_shards_do_not():
    events = [event(t, points=t) for t in range(1, 30)]
    key = Sharded(2, 1, ORACLES["score"], max_swaps="1/10s").stream(events, 5)
    swaps = [as_micros(each.event_time) / 1e6 for each in key.deltas if each.removed]
    assert len(swaps) > 1
    assert min(np.diff(swaps)) >= 10
    assert all(int(d.added[0][1:]) >= t - 1 for d, t in zip(key.deltas[1:], swaps, strict=True))


def test_a_late_version_neither_overtakes_nor_undoes_a_later_one():
    driver = Sharded(1, 1, ORACLES["score"], **REVISED)
    driver.stream([event(1, "a", points=9), event(5, "b", points=3), event(6, "a", points=1)], 3)
    driver.send([event(2, "b", points=50), event(3, "c", points=7)])
    driver.settle(9)
    assert [(each.added, each.value) for each in driver.key.deltas] == [
        (["a"], 9),
        (["b"], 3),
        (["c"], 7),
    ]


@in_all_conditions
@pytest.mark.parametrize("rules", ["decay", "all"])
def test_no_bundling_or_failure_changes_the_output(rules):
    events, options = log_of(40, 1, RULES[rules]), {"max_candidates": 4, **RULES[rules]}
    with mock.patch.object(Driver, "conditions", Driver.conditions._make([False] * 3)):
        wanted = Sharded(interval=3000, **options).stream(events, 40)
    got = Sharded(interval=3000, **options).stream(events, 7, ahead=3)
    assert in_order(got.deltas) == wanted.deltas
    assert in_order(got.snapshots) == wanted.snapshots


def test_it_would_if_the_key_did_not_wait_for_whole_seconds(monkeypatch):
    events = log_of(60, 1)
    wanted = Sharded(k=20, oracle=ORACLES["score"]).stream(events, 60).deltas

    def in_small_steps():
        driver = Sharded(k=20, oracle=ORACLES["score"])
        driver.send(events)
        for each in events:
            driver.settle(each["t"] + 0.002)
        driver.settle()
        return driver.key.deltas

    assert in_small_steps() == wanted
    monkeypatch.setattr(select_fn, "WholeSecondTimer", lambda timer, _: timer)
    assert in_small_steps() != wanted


def test_stored_reports_do_not_pile_up():
    key = Sharded(interval=1000, max_candidates=8).stream(log_of(200), 20)
    assert 3 <= sum(chunk.startswith(b"CSMQ") for chunk in key.state["history"]) <= 6


@pytest.mark.parametrize("runner", [BUNDLED, pytest.param(PRISM, marks=pytest.mark.runners)])
@pytest.mark.parametrize("more", [{}, {"key": "site", "key_groups": 2, "window": FixedWindows(5)}])
def test_a_stream_gives_the_output_of_a_bounded_run(runner, more, caplog):
    events = log_of(60, 2, REVISED)
    options = {"shards": 3, "time": "t", "snapshot_interval": 3, **REVISED, **more}
    wanted = run(events, **options)
    steps = events[:25], events[20]["t"], events[25:50], events[44]["t"], events[50:]
    got = run(Script(*steps), runner=runner, **options)
    assert got.deltas == wanted.deltas
    if runner == PRISM:
        assert got.snapshots == wanted.snapshots
    else:  # Its timers do not hold the watermark back.
        assert "came after the snapshot" in caplog.text
    assert wanted.count("passed_on") < wanted.count("events") == len(events)


@pytest.mark.slow
@pytest.mark.parametrize("rules", ["plain", "all"])
def test_runs_that_resume_give_the_deltas_of_one_run(rules):
    events, options = log_of(90, 3, RULES[rules]), {"shards": 3, "time": "t", **RULES[rules]}
    whole, monday = run(events, **options), run(events[:45], save_state=True, **options)
    tuesday = run(events[45:], resume=monday.state, **options)
    assert monday.deltas + tuesday.deltas == whole.deltas
    assert tuesday.snapshots == monday.snapshots + whole.snapshots
    script = Script(events[45:], events[-1]["t"] + 0.002)
    live = run(script, runner=BUNDLED, resume=monday.state, **options)
    assert live.deltas == tuesday.deltas
    with pytest.raises((StateError, RuntimeError), match="shards=3 and cannot go on with shards=n"):
        run([], resume=monday.state, **options | {"shards": None})


@pytest.mark.slow
def test_a_key_and_its_shards_share_the_sample_of_a_run_without_shards_and_keep_it():
    events, oracle = log_of(700), oracles.FacilityLocation("xy")
    plain, sharded = (run(events, 3, oracle, shards=shards) for shards in (None, 4))
    assert sharded.derived == plain.derived
    assert sharded.snapshots[0].upper_bound >= plain.snapshots[0].value
    assert not sharded.snapshots[0].history_complete
    monday = run(events[:2], 3, oracle, shards=4, save_state=True)
    assert run(events[2:40], 3, oracle, shards=4, resume=monday.state).derived == monday.derived


def test_events_without_ids_stay_apart():
    got = run([{"tags": [n]} for n in range(9)], 9, shards=3)
    assert len(set(got.snapshots[0].members)) == got.snapshots[0].value == 9


def test_in_process_the_events_wait_on_disk_and_leave_nothing_there(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))

    def spying(events):
        if list(tmp_path.glob("beam-csm-shards-*/*")):
            (tmp_path / "seen").touch()
        return len(events)

    run(log_of(5), 2, spying, shards=2)
    assert [path.name for path in tmp_path.iterdir()] == ["seen"]


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"keep_empty": True}, "keep_empty"),
        ({"retune": True}, "retune"),
        ({"snapshot_every": 5}, "snapshot_every"),
        ({"order": "arrival"}, "order='arrival'"),
        ({"oracle": oracles.FacilityLocation("xy", reference="follow")}, "reference='follow'"),
        ({"oracle": oracles.LogDet("xy"), "source": Script()}, "the default on a stream"),
    ],
)
def test_what_cannot_be_made_right_is_refused_by_name(options, named):
    with pytest.raises(OptionError, match=f"shards cannot go with .*{named}"):
        run(**{"source": [], "shards": 2, **options})


def test_a_delete_with_no_key_is_rejected():
    got = run([{"id": "a", "gone": True}], shards=2, key="site", **REVISED)
    assert "a job with shards cannot reach every key" in got.rejected[0].reason


@pytest.mark.parametrize("shards", [None, 2])
def test_a_large_key_gets_a_hint_unless_it_has_shards(shards, monkeypatch, caplog):
    monkeypatch.setattr(packing, "LARGE_KEY_BYTES", 100)
    monkeypatch.setattr(packing.metrics, "_quiet_until", {})
    pack([stamped(log_of(30))], Settings(shards=shards))
    assert ("--shards" in caplog.text) == (shards is None)


_STORED = {"max_candidates": 4, **RULES["all"]}


def write_golden():
    """Run by hand, once, for a new version of the formats."""
    events, driver = log_of(60, 5, REVISED)[:30], Sharded(interval=2000, **_STORED)
    driver.send(events)
    driver.settle(events[-1]["t"] - 1)
    stored = {
        "cells": [each.state for each in driver.drivers],
        "timers": [{tag: at.micros for tag, at in d.timers.items()} for d in driver.drivers],
        "saved": run(events, shards=3, time="t", save_state=True, **_STORED).state,
    }
    text = json.dumps(stored, indent=1, default=lambda data: base64.b64encode(data).decode())
    GOLDEN.write_text(text + "\n")


def test_stored_shards_open_in_every_later_release():
    stored, events = json.loads(GOLDEN.read_text()), log_of(60, 5, REVISED)
    wanted = Sharded(interval=2000, **_STORED).stream(events, 60)
    driver = Sharded(interval=2000, **_STORED)
    for each, cells, timers in zip(driver.drivers, stored["cells"], stored["timers"], strict=True):
        each.state = {name: list(map(base64.b64decode, cells[name])) for name in CELLS}
        each.timers = {tag: Timestamp(micros=at) for tag, at in timers.items()}
    got = driver.stream(events[30:], 30)
    assert 0 < len(got.deltas) < len(wanted.deltas)
    assert got.deltas == wanted.deltas[-len(got.deltas) :]
    saved = list(map(base64.b64decode, stored["saved"]))
    whole = run(events, shards=3, time="t", **_STORED)
    resumed = run(events[30:], shards=3, time="t", resume=saved, **_STORED)
    assert resumed.deltas == whole.deltas[-len(resumed.deltas) :]
