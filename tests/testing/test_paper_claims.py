"""The reproduction job, at small size."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

JOB = Path(__file__).resolve().parents[2] / "pipelines" / "paper_claims.py"


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper") / "out"
    subprocess.run([sys.executable, JOB, "--small", "--output", folder], check=True)
    return folder


def figures(output, claim, **wanted):
    rows = map(json.loads, (output / "figures.jsonl").read_text().splitlines())
    found = [row for row in rows if row.items() >= {"claim": claim, **wanted}.items()]
    assert found
    return found


@pytest.mark.slow
def test_alignment_holds_local_search_to_a_half_and_min_max_reaches_three_quarters(output):
    for row in figures(output, "routines", series="local-search"):
        assert row["share"] == 0.5
    for row in figures(output, "routines", series="anchored-greedy"):
        assert 0.57 < row["share"] < 0.75 + 0.04  # sampling error, as below
    for row in figures(output, "routines", series="min-max-sampling"):
        assert row["share"] == pytest.approx(0.75, abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("claim", ["aligned", "lifted"])
def test_nothing_passes_the_ceiling(output, claim):
    rows = figures(output, claim)
    assert all(0.5 < row["share"] <= row["ceiling"] + 1e-9 for row in rows)
    assert min(row["ceiling"] for row in rows) < 0.9


def test_a_smaller_epsilon_buys_value_with_recourse(output):
    (fine,), (coarse,) = (
        figures(output, "trade-off", series="check-point, textbook", epsilon=epsilon, bandwidth=0.1)
        for epsilon in (0.1, 0.3)
    )
    assert fine["share"] > coarse["share"]
    assert fine["changes"] > coarse["changes"]
    for row in [*figures(output, "trade-off", series="check-point"), fine, coarse]:
        assert row["share"] >= row["floor"]
        assert row["most_additions"] <= row["changes"]


def test_the_plots_are_written(output):
    for name in "alignment", "lifted", "trade-off":
        assert (output / f"paper-{name}.png").read_bytes().startswith(b"\x89PNG")
