"""What a key retains is bounded in bytes, and not only in events."""

import random

import pytest

from beam_csm import Selector, oracles

TAGS = oracles.Coverage("tags")


def articles(count, body):
    rng = random.Random(0)
    for number in range(count):
        tags = rng.sample(range(5000), rng.randint(1, 9))
        yield {"id": number, "t": number, "tags": tags, "body": body}


@pytest.mark.parametrize("rules", [{}, {"upsert": True}, {"max_age": 1500}], ids=str)
def test_a_large_kept_field_means_fewer_retained_events(rules):
    selector, largest = Selector(5, TAGS, time="t", keep="body", **rules), 0
    events = list(articles(1200, "x" * 100_000))
    for start in range(0, len(events), 40):
        selector.add_many(events[start : start + 40])
        largest = max(largest, selector._stream.footprint)
    assert 16 * 2**20 < largest < 34 * 2**20
    assert len(selector.to_bytes()) < 34 * 2**20
    assert (selector.snapshot().value, len(selector.snapshot().kept)) == (45, 5)


@pytest.mark.parametrize("rules", [{}, {"max_age": 150}], ids=str)
def test_where_bytes_decide_an_eviction_batches_do_not(rules, monkeypatch):
    monkeypatch.setattr("beam_csm.engine.eviction.limit._RETAINED_BYTES", 2**16)
    events = [event | {"body": "x" * (event["t"] % 7 * 400)} for event in articles(300, "")]
    whole, single = (Selector(3, TAGS, time="t", keep="body", **rules) for _ in range(2))
    deltas = [delta for event in events for delta in single.add_many([event])]
    assert (deltas, single.snapshot()) == (whole.add_many(events), whole.snapshot())
    assert not whole.snapshot().history_complete


def test_a_number_of_candidates_is_kept_whatever_their_size():
    selector = Selector(5, TAGS, keep="body", max_candidates=500)
    selector.add_many(articles(500, "x" * 100_000))
    assert selector.snapshot().history_complete
