"""The baselines, against their published rules written plainly."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from beam_csm import Selector, oracles
from tests.support import covered, solutions, tag_streams


def swapping(events, k):
    weighted = []
    for event in events:
        members = [member for _, member in weighted]
        gain = covered([*members, event]) - covered(members)
        if len(weighted) == k and gain >= 2 * (lightest := min(weighted, key=lambda w: w[0]))[0]:
            weighted.remove(lightest)
        if len(weighted) < k and gain:
            weighted.append((gain, event))
        yield {member["id"] for _, member in weighted}


def encompassing_set(events, k):
    accepted = []
    for event in events:
        gain = covered([*accepted, event]) - covered(accepted)
        if gain and gain >= 1.14 / k * covered(accepted):
            accepted.append(event)
        yield {member["id"] for member in accepted[-k:]}


@pytest.mark.parametrize("rule", [swapping, encompassing_set])
@given(tag_streams(40, items=100), st.integers(1, 5), st.sampled_from([None, 3]))
def test_a_baseline_follows_its_rule(rule, events, k, max_candidates):
    name = rule.__name__.replace("_", "-")
    options = {"algorithm": name, "keep_empty": True, "max_candidates": max_candidates}
    deltas = Selector(k, oracles.Coverage("tags"), **options).add_many(events)
    assert list(solutions(deltas)) == list(rule(events, k))


def test_encompassing_set_forgets_accepted_events_that_have_faded():
    selector = Selector(
        3, oracles.Score("s"), algorithm="encompassing-set", time="t", half_life=1, max_candidates=8
    )
    selector.add_many({"t": t, "s": 1} for t in range(1000))
    assert len(selector._stream._algorithm.accepted.members) < 50
    assert selector.snapshot().members == ["998", "999", "1000"]
