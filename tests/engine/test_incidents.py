"""Deletes that miss, stale versions and used-up successors are counted and explained."""

import random

import pytest

from beam_csm import Selector, oracles, select_rows
from tests.transforms.harness import run

SCORE = oracles.Score("s")
OPTIONS = {"time": "t", "upsert": True, "delete_when": "gone"}
LOG = [
    {"id": "a", "t": 1_700_000_005, "s": 1, "desk": "x"},
    {"id": "a", "t": 1_700_000_006, "gone": True, "desk": "y"},
    {"id": "b", "t": 1_700_000_007, "gone": True, "desk": "x"},
]


def test_a_selector_warns_once_of_each_kind():
    selector = Selector(2, SCORE, **OPTIONS)
    selector.add(LOG[0])
    with pytest.warns(UserWarning, match="unknown id 'b'.*is earlier than its row's") as caught:
        selector.add_many([LOG[2], LOG[2] | {"id": "c"}])
    assert len(caught) == 1
    with pytest.warns(UserWarning, match="a delete of 'a' changed nothing, since it is dated"):
        selector.add(LOG[1] | {"t": 1_600_000_000})
    assert selector.snapshot().members == ["a"]


def test_select_rows_warns_too():
    with pytest.warns(UserWarning, match="a delete of the unknown id 'b'"):
        select_rows([LOG[0], LOG[2]], 2, SCORE, **OPTIONS)


def test_a_pipeline_counts_them_and_names_the_key_as_a_cause(caplog):
    monday = run(LOG, 2, SCORE, key="desk", save_state=True, **OPTIONS)
    assert monday.count("unknown_deletes") == 2
    assert "its row has another key" in caplog.text
    older = [LOG[0] | {"t": 1_700_000_001}]
    assert run(older, 2, SCORE, key="desk", resume=monday.state, **OPTIONS).count("stale_versions")


def test_the_top_k_survives_deletes_until_a_warning_says_otherwise():
    draw = random.Random(0)
    events = [{"id": n, "s": draw.paretovariate(2)} for n in range(3000)]
    best = [str(event["id"]) for event in sorted(events, key=lambda event: -event["s"])]
    selector = Selector(5, SCORE, delete_when="gone", max_changes=1, max_candidates=200)
    selector.add_many(events)
    done = 0
    with pytest.warns(UserWarning, match="outlived the successors") as caught:  # noqa: PT031
        while not len(caught):
            assert set(selector.snapshot().members) == set(best[done : done + 5])
            selector.remove(best[done])
            done += 1
    assert done >= 100
