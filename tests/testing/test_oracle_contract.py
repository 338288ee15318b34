import math

import numpy as np
import pytest

from beam_csm import InvalidEventError, OptionError, oracles
from beam_csm.objectives.coverage.objective import CoverageEvaluation
from beam_csm.testing import check_oracle

EVENTS = [{"n": at, "tags": [at % 7, (3 * at) % 11, 20 + at // 2]} for at in range(16)]


def failure(oracle, events=EVENTS):
    """The message's first line, and how many events it lists."""
    with pytest.raises(AssertionError) as caught:
        check_oracle(oracle, events)
    first, *legend = str(caught.value).splitlines()
    return first, len(legend)


@pytest.mark.parametrize("count", [1, 2, 16])
@pytest.mark.parametrize(
    "oracle",
    [oracles.Coverage("tags"), oracles.LogDet("n"), lambda events: math.sqrt(len(events))],
    ids=["coverage", "sampled", "function"],
)
def test_good_oracles_pass(oracle, count):
    assert check_oracle(oracle, EVENTS[:count], trials=30) is None


@pytest.mark.parametrize(
    ("function", "fault", "size"),
    [
        (lambda events: len(events) ** 2, "not submodular", 2),
        (lambda events: len(events) + (len(events) >= 6), "not submodular", 6),
        (lambda events: min(event["n"] for event in events), "not monotone", 2),
        (lambda events: min(len(events), 8 - len(events) / 4), "not monotone", 8),
        (lambda events: 100 * len(events) + events[0]["n"], "order matters", 2),
    ],
)
def test_a_bad_function_gets_the_smallest_counter_example(function, fault, size):
    message, listed = failure(function)
    assert (message.split(":")[0], listed) == (fault, size)


def test_one_pair_that_is_worth_more_together_is_found_and_shown():
    def synergy(events):
        return len(events) + ({3, 12} <= {event["n"] for event in events})

    with pytest.raises(AssertionError) as caught:
        check_oracle(synergy, [{"n": at} for at in range(16)])
    first, *legend = str(caught.value).splitlines()
    assert first in (
        "not submodular: e3 adds 1 to {}, but 2 to {e12}",
        "not submodular: e12 adds 1 to {}, but 2 to {e3}",
    )
    assert legend == ["  e3 = {'n': 3}", "  e12 = {'n': 12}"]


@pytest.mark.parametrize(
    ("method", "spoil", "named"),
    [
        ("gains", lambda self, gains, rows: gains * 0.9, "the gain of e"),
        ("gains", lambda self, gains, rows: gains + self.is_member(rows), "gain of the member"),
        ("gains", lambda self, gains, rows: gains + 1e-12 * len(rows), "depends on the batch"),
        ("losses", lambda self, losses: losses[::-1], "the loss of e"),
        ("prefix_values", lambda self, values: values[::-1], "the prefix"),
        ("plus", lambda self, larger, row: self, "the value plus"),
        ("minus", lambda self, smaller, slot: self, "the value minus"),
        ("swapped", lambda self, other, slot, row: self.plus(row), "the value with"),
        ("swaps", lambda self, best, *_: (best[0] * 2, best[1]), "the gain of the best swap"),
        ("swaps", lambda self, best, *_: (best[0], np.minimum(best[1], 0)), "the slot given"),
    ],
)
def test_a_wrong_incremental_answer_is_named(monkeypatch, method, spoil, named):
    right = getattr(CoverageEvaluation, method)
    monkeypatch.setattr(
        CoverageEvaluation, method, lambda self, *on: spoil(self, right(self, *on), *on)
    )
    message, listed = failure(oracles.Coverage("tags"))
    assert named in message
    assert listed <= 5


def test_bad_input_is_not_taken_for_a_bad_oracle():
    with pytest.raises(InvalidEventError, match=r"event 1: .*tags"):
        check_oracle(oracles.Coverage("tags"), [EVENTS[0], {"n": 1}])
    with pytest.raises(OptionError, match="no events"):
        check_oracle(len, [])
    with pytest.raises(OptionError, match="trials must be"):
        check_oracle(len, EVENTS, trials=0)
