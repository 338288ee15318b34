"""A banned id leaves and stays out, whatever comes later."""

import pytest

from beam_csm import Selector, oracles
from beam_csm.engine import versions

SCORE = oracles.Score("points")
pytestmark = pytest.mark.usefixtures("plain")


def restored(selector, **options):
    return Selector.from_bytes(selector.to_bytes(), 2, SCORE, **options)


@pytest.mark.parametrize(
    "rules", [{}, {"upsert": True}, {"time": "t", "upsert": True}, {"time": "t", "max_age": 10}]
)
def test_a_banned_id_leaves_and_no_later_event_brings_it_back(rules):
    options = {"ban_when": "banned", **rules}
    selector = Selector(2, SCORE, **options)
    selector.add_many({"id": name, "points": 3 - n, "t": 5} for n, name in enumerate("abc"))
    delta = selector.add({"id": "a", "banned": True, "t": 1})  # A ban holds even if it is late.
    assert (delta.added, delta.removed) == (["c"], ["a"])
    selector.add({"id": "unseen", "banned": True, "t": 6})
    selector.remove("a")
    selector.advance(1000)  # A shelf that has emptied keeps its bans.
    selector = restored(selector, **options)
    assert not selector.add_many({"id": name, "points": 9, "t": 1001} for name in ("a", "unseen"))
    assert selector.add({"id": "d", "points": 9, "t": 1002}).added == ["d"]


def test_bans_outlast_versions_and_forgetting_one_is_told(monkeypatch):
    monkeypatch.setattr(versions, "MOST_IDS", 40)
    selector = Selector(2, SCORE, time="t", upsert=True, ban_when="banned", max_candidates=8)
    selector.add({"id": "first", "banned": True, "t": 0})
    selector.add_many({"id": n, "points": 1, "t": n} for n in range(1, 200))
    assert not selector.add({"id": "first", "points": 9, "t": 200}).added
    with pytest.warns(UserWarning, match="more bans than a key can remember"):
        selector.add_many({"id": -n, "banned": True, "t": n} for n in range(201, 300))
    assert not selector.add({"id": -299, "points": 9, "t": 300}).added
    assert selector.add({"id": "first", "points": 9, "t": 301}).added == ["first"]
