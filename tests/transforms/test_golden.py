"""A checkpoint of the first release must open in every later one."""

import base64
import json
from pathlib import Path

from apache_beam.transforms.userstate import get_dofn_specs
from apache_beam.transforms.window import IntervalWindow
from apache_beam.utils.timestamp import Timestamp

from beam_csm import Snapshot, View
from beam_csm.events.arrivals import Labels
from beam_csm.events.batch import EventBatch
from beam_csm.transforms.shuffle.address import Address, addressed
from beam_csm.transforms.shuffle.parcels import Sealed
from beam_csm.transforms.streaming import window_expiry
from tests.transforms.driver import CELLS, Driver, pack
from tests.transforms.harness import event, random_events, shuffled

GOLDEN = Path(__file__).parents[1] / "golden" / "beam-state-v1.json"
EVENTS = random_events(120, span=40)


def golden_driver():
    return Driver(
        k=8, options={"keep_empty": True, "max_changes": 1}, snapshot_interval_millis=20_000
    )


def write_golden():
    """Run by hand, once, for a new version of the format."""
    driver = golden_driver()
    driver.send(shuffled(EVENTS))
    driver.advance(20.0005)
    batches = [EventBatch([event(2)], "b", 1, [1], [10]), EventBatch([event(1)], "a", 0, [5])]
    [(_, parcel)] = pack(batches, labels=Labels(None, "t", "tags"))
    stored = {
        "snapshot": driver.snapshots[-1]._asdict(),
        "timers": {tag: at.micros for tag, at in driver.timers.items()},
        "cells": driver.state,
        "parcel": parcel,
    }
    text = json.dumps(stored, indent=1, default=lambda data: base64.b64encode(data).decode())
    GOLDEN.write_text(text + "\n")


def test_a_stored_selection_goes_on_to_the_end():
    stored, driver, view = json.loads(GOLDEN.read_text()), golden_driver(), View()
    driver.state = {name: list(map(base64.b64decode, stored["cells"][name])) for name in CELLS}
    driver.timers = {tag: Timestamp(micros=at) for tag, at in stored["timers"].items()}
    driver.advance()

    view.restore(Snapshot(**stored["snapshot"]))
    remaining = EVENTS[stored["snapshot"]["seq"] :]
    assert [(each.seq, each.event_id) for each in driver.deltas] == [
        (each["id"] + 1, str(each["id"])) for each in remaining
    ]
    for delta in driver.deltas:
        view.apply(delta)
        assert delta.value == len({tag for id in view.members() for tag in EVENTS[int(id)]["tags"]})
    assert sorted(driver.snapshots[-1].members) == sorted(view.members())


def test_a_stored_parcel_keeps_its_files_and_kept_fields():
    parcel = Sealed.of(base64.b64decode(json.loads(GOLDEN.read_text())["parcel"])).open()
    places = [parcel.reject(row, "", Address(None, None, 0))[2:] for row in range(2)]
    assert places == [("a", 5), ("b", 10)]
    assert parcel.arrivals.kept == ['{"tags":["e1"]}', '{"tags":["e2"]}']


def test_the_names_keys_and_coders_of_state_stay_as_released():
    def names(fn):
        cells, timers = get_dofn_specs(fn)
        return {each.name: str(each.coder) for each in cells}, [each.name for each in timers]

    assert names(Driver().fn) == (dict.fromkeys(CELLS, "BytesCoder"), ["ts-release"])
    assert names(window_expiry.GateFn(0)) == (
        dict.fromkeys(["expired", "ended"], "VarIntCoder"),
        ["ts-expiry"],
    )
    element = addressed(("é", b""), True, IntervalWindow(0, 1))
    assert element[0] == '["é","1970-01-01T00:00:00Z/1970-01-01T00:00:01Z",999]'
    assert window_expiry.sharded(element)[0] == 62
