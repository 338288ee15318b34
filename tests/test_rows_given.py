"""`select_rows` under a budget, and beyond rows that are given."""

from itertools import combinations

import pandas as pd
import pytest

from beam_csm import InvalidEventError, oracles, select_rows
from beam_csm.rows import choosing
from tests.living_model import with_costs
from tests.support import ORACLES, rich_events

pytestmark = pytest.mark.usefixtures("plain")
TAGS = oracles.Coverage("tags")


@pytest.mark.parametrize("options", [{}, {"id": "id"}], ids=["greedy", "stream"])
@pytest.mark.parametrize("name", ORACLES)
def test_rows_fit_the_budget_and_count_for_what_they_add_to_the_given(name, options):
    (oracle, formula), events = ORACLES[name], with_costs(rich_events(11))
    given, table = events[:3], events[3:]

    def added(rows):
        return formula([*given, *rows]) - formula(given)

    def fits(rows):
        return round(sum(row["cost"] for row in rows), 9) <= 1

    ranking = select_rows(table, 3, oracle, cost="cost", budget=1, given=given, **options)
    assert fits(ranking.rows)
    prefixes = [added(ranking.rows[: n + 1]) for n in range(len(ranking.rows))]
    assert ranking.gains.cumsum() == pytest.approx(prefixes, abs=1e-6)
    sets = (rows for size in (1, 2, 3) for rows in combinations(table, size))
    assert prefixes[-1] >= 0.8 * max(added(rows) for rows in sets if fits(rows))


def rows(*entries):
    return [{"tags": list(tags), "cost": cost, "lang": "en"} for tags, cost in entries]


@pytest.mark.parametrize(
    ("table", "positions"),
    [
        (rows(("abc", 4), ("de", 2), ("fg", 2)), [1, 2]),
        (rows(("abc", 4), ("d", 0.5)), [0]),
        (rows(("a", 0.1), ("b", 0.1), ("cdef", 4), ("hij", 2), ("klm", 2)), [3, 4]),
    ],
)
def test_the_best_of_greedy_by_gain_for_cost_and_by_gain_is_taken(table, positions):
    assert select_rows(table, 2, TAGS, cost="cost", budget=4).positions.tolist() == positions


def test_costs_stay_with_their_rows_when_memory_runs_short(monkeypatch):
    monkeypatch.setattr(choosing, "_MOST_BYTES", 1)
    table = [{"tags": [n, -n], "cost": 1 if n % 700 == 0 else 3} for n in range(1, 2200)]
    ranking = select_rows(table, 3, TAGS, cost="cost", budget=3)
    assert ranking.positions.tolist() == [699, 1399, 2099]


def test_given_rows_count_for_their_own_key_and_need_no_other_field():
    table = pd.DataFrame(rows(("ab", 1), ("c", 1)) * 2).assign(lang=["en", "en", "fr", "fr"])
    given = pd.DataFrame({"tags": [["a", "b"]], "lang": ["en"]})
    for options in ({}, {"relevance": "cost"}, {"caps": {"cost": 1}}):
        ranking = select_rows(table, 1, TAGS, key="lang", given=given, **options)
        assert ranking.positions.tolist() == [2, 1]


@pytest.mark.parametrize("reference", [None, "follow"])
def test_a_cluster_that_is_given_is_passed_over(reference):
    table = [{"at": [0.0 if n % 4 else 9.0, n / 1000]} for n in range(40)]
    oracle = oracles.FacilityLocation("at", bandwidth=1, reference=reference)
    for given, x in ([], 0), ([{"at": [0.0, 0.0]}], 9):
        assert select_rows(table, 1, oracle, given=given).rows[0]["at"][0] == x


def test_a_bad_given_row_is_named():
    with pytest.raises(InvalidEventError, match=r"in given, the row at position 1: .*'tags'"):
        select_rows(rows(("a", 1)), 1, TAGS, given=[{"tags": ["a"]}, {}], on_rejected=print)
    with pytest.raises(InvalidEventError, match="a row of given: "):
        select_rows([{"v": [1, 2]}], 1, oracles.FacilityLocation("v"), given=[{"v": [1, 2, 3]}])
