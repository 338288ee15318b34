"""Selector bytes whose head has format version 3. The files are never made again.

They also have version 3 of `CSMR`, version 2 of `CSMS` and `CSMV`, and version 1 of `CSMN` and
`CSMF`.
"""

from pathlib import Path

import msgpack
import pytest

from beam_csm import Selector, View, oracles

FOLDER = Path(__file__).parents[1] / "golden"
GOLDEN = msgpack.unpackb((FOLDER / "selector-v3.msgpack").read_bytes())
CASES = {case["name"]: case for case in GOLDEN["cases"]}
ORACLES = {
    "coverage": oracles.Coverage("tags"),
    "following": oracles.FacilityLocation("vector", reference="follow"),
    "embeddings": oracles.FacilityLocation("vector", metric="cosine"),
}
pytestmark = [pytest.mark.usefixtures("plain"), pytest.mark.filterwarnings("ignore")]


def opened(name):
    case = CASES[name]
    return Selector.from_bytes(case["bytes"], oracle=ORACLES[case["oracle"]], **case["options"])


@pytest.mark.parametrize("name", CASES)
def test_it_opens_whole_and_goes_on(name):
    case, selector, view = CASES[name], opened(name), View()
    snapshot = selector.snapshot()
    assert [snapshot.seq, snapshot.version, snapshot.members] == case["state"]
    assert snapshot.value == pytest.approx(case["value"])
    view.restore(snapshot)
    for delta in selector.add_many(GOLDEN[case["events"]][case["taken"] :], lambda _: None):
        view.apply(delta)
    assert sorted(view.members()) == sorted(selector.snapshot().members)
    assert selector.snapshot().seq > snapshot.seq


def test_bans_and_versions_are_still_known():
    events, rich = GOLDEN["living"], {"tags": list(range(99)), "votes": 99, "pinned": False}
    banned = events[0] | rich | {"id": events[20]["id"], "t": events[99]["t"]}
    assert not opened("pace-budget-bans").add(banned).changed
    stale = events[0] | rich | {"t": events[0]["t"] - 1}
    assert not opened("generations").add(stale).changed
    assert opened("generations").add(stale | {"t": events[29]["t"]}).changed


def test_the_delta_of_a_retuning_is_still_owed():
    [delta] = opened("retuned").add_many([])
    assert (delta.event_id, len(delta.removed), delta.version) == (
        "",
        2,
        CASES["retuned"]["state"][1],
    )


def test_a_bandwidth_from_an_earlier_sample_is_kept():
    oracle = oracles.Sum((1, oracles.FacilityLocation("x")), (0.1, oracles.Score("w")))
    stored = (FOLDER / "selector-bandwidth.bin").read_bytes()
    selector = Selector.from_bytes(stored, 2, oracle, time="t", max_age=12)
    assert selector._stream._unweighted.derived == [0.605, None]  # Its own sample gives 0.756.
    assert selector.snapshot().members == ["18", "24"]
    assert selector.snapshot().value == pytest.approx(4.9759028)
