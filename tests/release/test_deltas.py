"""This code gives the deltas that release 1551b88 gave, with no more calls of a user's code.

To see where a case differs, compare the output of `streams.py NAME` under the two trees.
"""

import json
from pathlib import Path

import pytest

from tests.release import streams

RELEASED = json.loads((Path(__file__).parents[1] / "golden/deltas-1551b88.json").read_text())

# The release's deltas were wrong or poor in these cases. `tests/engine` has the right ones.
CORRECTED = {
    "two-caps": "swaps rested far behind greedy",
    "clearances": "an emptied shelf forgot its versions",
    "many-ids+disorder+evicting": "new ids were rejected as too late",
    "delete+remove+evicting": "too few successors were kept for deletes",
    "max-age+evicting+one-change/coverage/k3": "an empty slot waited for the next event",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n in RELEASED if not any(map(n.count, CORRECTED))])
def test_a_stream_gives_what_it_gave_in_the_release(name):
    ours, theirs = streams.Run(name).summary(), RELEASED[name]

    assert ours["exact"] == theirs["exact"]
    assert ours["close"] == pytest.approx(theirs["close"], rel=1e-9, abs=0)
    for code, calls in theirs["calls"].items():
        assert 0 < ours["calls"][code] <= calls


def test_every_case_was_recorded():
    assert list(RELEASED) == streams.CASES


def test_the_cases_do_what_their_names_say():
    for name, recorded in RELEASED.items():
        case, facts = streams.Case.named(name), recorded["exact"]
        assert facts["changes"] >= case.k, name
        assert bool(recorded["calls"]) == case.runs_users_code, name
        if "evicting" in case.traits:
            assert facts["evicted"], name
        if {"bad-events", "until", "pins", "clearances"} & set(case.traits):
            assert facts["rejections"], name
