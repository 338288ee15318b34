"""The benchmarks measure what they say. Nothing here is timed."""

import numpy as np
import pytest

from beam_csm.search.greedy import greedy
from benchmarks import alternatives, engine, labelling, living, quality, tradeoff
from benchmarks.measure import at_most, speed_up
from benchmarks.workloads import WORKLOADS, Logs

SMALL = Logs(share=0.02)


@pytest.mark.parametrize("name", WORKLOADS)
def test_one_change_per_event_is_close_to_greedy_on_generated_logs(name):
    outcome = quality.Judge(SMALL.workload(name)).run(max_changes=1)
    assert outcome.mean >= 0.98
    assert 0 < outcome.certified <= 1


def test_the_shortcut_counts_what_recomputing_greedy_would_add():
    objective = quality.Judge(SMALL.workload("commits")).objective
    before, additions = set(), 0
    for seen in range(1, len(objective) + 1):
        members = set(greedy(objective.evaluate(()), np.arange(seen), quality.K).members)
        before, additions = members, additions + len(members - before)
    assert tradeoff.recomputed_additions(objective) == additions


def test_the_numpy_greedy_is_greedy():
    workload = SMALL.workload("commits")
    objective = quality.Judge(workload).objective
    expected = greedy(objective.evaluate(()), np.arange(len(objective)), 30).value
    assert engine._numpy_greedy(engine._incidence(workload), 30) == expected


def test_a_front_page_is_close_to_greedy_on_the_living_events():
    outcome = living.judge(Logs(share=0.05).stories()[1], living.FRONT_PAGE)
    assert 0.99 <= outcome.mean <= 1.01
    assert outcome.worst >= 0.97


@pytest.mark.usefixtures("plain")
def test_every_way_to_choose_examples_keeps_to_the_tokens():
    events = SMALL.intents()[1][:300]
    spent = [
        sum(e["tokens"] for e in way(events[20:], events[:20], 0))
        for way in labelling.WAYS.values()
    ]
    assert spent[0] == 0
    assert all(0.9 * labelling.TOKENS < each <= labelling.TOKENS for each in spent[1:])


def test_a_missed_target_is_called_missed():
    assert [speed_up("", ours, 3, 2).target for ours in (1, 2)] == ["2×: met", "2×: MISSED"]
    assert at_most("", 12, 11, "×").target.endswith("MISSED")


def test_the_alternatives_differ_where_events_overlap(monkeypatch):
    monkeypatch.setattr(alternatives, "K", 2)
    log = alternatives.Log([["a", "b", "c"], ["a", "b", "c"], ["d"], ["e", "f"]], [1] * 4)
    ways = [log.again(choose) for choose in (log.top, log.mmr, log.greedy)] + [log.ours()]
    assert [log.value(steps[-1][-1]) for steps in ways] == [3, 5, 5, 5]
    assert alternatives.additions([[[], [0]], [[0], [1, 2]]]) == [0, 1, 0, 2]
