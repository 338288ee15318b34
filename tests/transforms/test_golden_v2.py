"""Stored groups of keys, living shelves and saved state must open in every later release."""

import base64
import json
from pathlib import Path

import apache_beam as beam
import pytest
from apache_beam.utils.timestamp import Timestamp

from beam_csm import Delta, Snapshot, StateError, View
from beam_csm.io import state
from beam_csm.transforms.streaming.layout_check import CheckFn
from tests.living_model import RULES, living_events
from tests.transforms.driver import CELLS, Cell, Driver, in_all_conditions
from tests.transforms.harness import pipeline, run

GOLDEN = Path(__file__).parents[1] / "golden"
CELLS_FILE, SAVED = GOLDEN / "beam-state-v2.json", GOLDEN / "saved-state-v1"
OPTIONS = {**RULES, "max_age": 60, "max_changes": 1, "max_candidates": 6}
EVENTS = [each | {"desk": "ab"[n % 2]} for n, each in enumerate(living_events(60, ids=25))]
KEYS = {"alone": None, "grouped": "desk"}


def check_layout(driver, groups):
    CheckFn({"key_groups": groups}, driver.fn.dispatcher).process(("", b""), Cell(driver, "head"))


def write_golden():
    """Run by hand, once, for a new version of the format."""
    stored = {}
    for name, key in KEYS.items():
        driver = Driver(options=OPTIONS, key=key)
        driver.send(EVENTS)
        driver.settle(EVENTS[40]["t"])
        timers = {tag: at.micros for tag, at in driver.timers.items()}
        deltas = [each._asdict() for each in driver.deltas]
        stored[name] = {"cells": driver.state, "timers": timers, "deltas": deltas}
    check_layout(checker := Driver(options=OPTIONS), "16")
    stored["layout"] = checker.state["head"]
    text = json.dumps(stored, indent=1, default=lambda data: base64.b64encode(data).decode())
    CELLS_FILE.write_text(text + "\n")
    monday = run(EVENTS[:40], key="desk", time="t", save_state=True, **OPTIONS)
    with pipeline() as p:
        p | beam.Create(monday.state) | state.WriteState(SAVED)
    (SAVED / "snapshots.json").write_text(
        json.dumps([s._asdict() for s in monday.snapshots]) + "\n"
    )


def members(snapshots):
    return {each.key: sorted(each.members) for each in snapshots}


@pytest.mark.slow
@pytest.mark.parametrize("name", KEYS)
@in_all_conditions
def test_a_stored_living_shelf_goes_on_to_the_end(name):
    stored = json.loads(CELLS_FILE.read_text())[name]
    driver, view = Driver(options=OPTIONS, key=KEYS[name]), View()
    driver.state = {name: list(map(base64.b64decode, stored["cells"][name])) for name in CELLS}
    driver.timers = {tag: Timestamp(micros=at) for tag, at in stored["timers"].items()}
    driver.settle(EVENTS[-1]["t"] + 1)
    driver.settle()
    assert driver.deltas
    for delta in [*(Delta(**each) for each in stored["deltas"]), *driver.deltas]:
        view.apply(delta)
    assert members(driver.snapshots) == {
        each.key: sorted(view.members(each.key)) for each in driver.snapshots
    }
    assert len(driver.snapshots) == (2 if KEYS[name] else 1)


def test_a_stored_layout_still_tells_the_number_of_groups():
    driver = Driver(options=OPTIONS)
    driver.state["head"] = list(map(base64.b64decode, json.loads(CELLS_FILE.read_text())["layout"]))
    check_layout(driver, "16")
    with pytest.raises(StateError, match="key_groups=16"):
        check_layout(driver, "17")


def test_saved_state_is_resumed_where_it_ended():
    saved = list(state.read_state(state.state_path(SAVED)))
    ended = [Snapshot(**each) for each in json.loads((SAVED / "snapshots.json").read_text())]
    got, view = run(EVENTS[40:], key="desk", time="t", resume=saved, **OPTIONS), View()
    assert members(got.snapshots[::2]) == members(ended)
    for snapshot in ended:
        view.restore(snapshot)
    for delta in got.deltas:
        view.apply(delta)
    assert members(got.snapshots) == {key: sorted(view.members(key)) for key in "ab"}
    assert members(got.snapshots) != members(ended)
