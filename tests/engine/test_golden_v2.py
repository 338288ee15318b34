"""Selector bytes whose head and rows have format version 2. The file is never made again."""

from pathlib import Path

import msgpack
import pytest

from beam_csm import Selector, View
from tests.living_model import Model
from tests.support import ORACLES

GOLDEN = msgpack.unpackb((Path(__file__).parents[1] / "golden/selector-v2.msgpack").read_bytes())
CASES = GOLDEN["cases"]
LIVING = [case for case in CASES if "upsert" in case["options"]]


def opened(case):
    """The selector, and a model that has seen the same events."""
    oracle, formula = ORACLES[case["oracle"]]
    options, events = case["options"], GOLDEN[case["events"]]
    model = Model(options["k"], formula, options)
    for event in events[: GOLDEN["taken"]]:
        model.take(event)
    selector = Selector.from_bytes(case["bytes"], oracle=oracle, **options)
    return selector, model, events[GOLDEN["taken"] :]


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_it_opens_whole_and_goes_on(case):
    (selector, model, later), view = opened(case), View()
    snapshot = selector.snapshot()
    assert [snapshot.key, snapshot.seq, snapshot.version, snapshot.members] == case["state"]
    assert snapshot.history_complete == case["history_complete"]
    assert snapshot.kept == {
        name: {"title": model.latest[name]["title"]} for name in snapshot.members
    }
    assert snapshot.value == pytest.approx(model.value([model.latest[n] for n in snapshot.members]))
    assert snapshot.upper_bound >= model.optimum() - 1e-9

    view.restore(snapshot)
    rejected = []
    for delta in selector.add_many(later, rejected.append):
        view.apply(delta)
    assert len(rejected) == [model.take(event) for event in later].count(False)
    members = [model.alive()[name] for name in view.members("a")]
    assert model.allows(members)
    assert selector.snapshot().value == pytest.approx(model.value(members))
    assert selector.snapshot().upper_bound >= model.optimum() - 1e-9


@pytest.mark.parametrize("case", LIVING, ids=lambda case: case["name"])
def test_a_shelf_still_knows_its_deletes_and_when_members_expire(case):
    selector, model, _ = opened(case)
    before, events = selector.snapshot(), GOLDEN[case["events"]][: GOLDEN["taken"]]
    last = {event["id"]: event for event in events}
    delete = max((event for event in last.values() if "op" in event), key=lambda event: event["t"])
    stale = {**events[0], "id": delete["id"], "t": delete["t"] - 0.5, "since": delete["t"] - 1}
    assert not selector.add(stale | {"votes": 1e6, "pinned": True}).changed
    first_end = min(model.end(model.latest[name]) for name in before.members)
    assert selector.advance(first_end - 0.001) == []
    assert selector.advance(first_end)[0].event_id in before.members


def test_a_position_is_still_told_from_an_id():
    selector = Selector.from_bytes(GOLDEN["unnamed"], 3, ORACLES["coverage"][0])
    assert selector.add({"id": 1, "tags": ["new"]}).added == ["1'"]
