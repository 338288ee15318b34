"""`select_rows` on long vectors: log-det's own greedy, and facility location's sample."""

import numpy as np
import pytest

from beam_csm import oracles, select_rows
from beam_csm.rows import sample_size
from benchmarks.embeddings import clustered, log_det, representation
from tests.oracles.embeddings import vectors

COSINE = oracles.FacilityLocation("*", metric="cosine")


@pytest.mark.parametrize("k", [1, 12, 500])
@pytest.mark.parametrize("bandwidth", [None, 4.0])
def test_log_det_picks_what_greedy_by_determinants_picks(bandwidth, k):
    points = vectors(30)[[*range(30), 3, 0]]  # Of two copies, the first must come first.
    exact = points.astype(float)
    if bandwidth is None:
        exact /= np.linalg.norm(exact, axis=1, keepdims=True)
        kernel, oracle = exact @ exact.T, oracles.LogDet("*", metric="cosine", scale=3)
    else:
        kernel = np.exp(-((exact[:, None] - exact) ** 2).sum(axis=2) / 2 / bandwidth**2)
        oracle = oracles.LogDet("*", bandwidth=bandwidth, scale=3)

    def value(rows):
        return np.linalg.slogdet(np.eye(len(rows)) + 3 * kernel[np.ix_(rows, rows)])[1]

    expected = []
    for _ in range(min(k, 32)):
        others = (row for row in range(32) if row not in expected)
        expected.append(max(others, key=lambda row: round(value([*expected, row]), 9)))
    ranking = select_rows(points, k, oracle)
    assert ranking.positions.tolist() == expected
    assert ranking.gains.sum() == pytest.approx(value(expected))


def test_the_benchmark_scores_as_the_oracles_do():
    points = vectors(40)
    for score, oracle in (representation, COSINE), (log_det, oracles.LogDet("*", metric="cosine")):
        ranking = select_rows(points, 5, oracle)
        assert score(points, ranking.positions) == pytest.approx(ranking.gains.sum(), rel=1e-5)


def test_the_sample_grows_where_members_would_fit_its_noise(monkeypatch):
    points = clustered(1500)
    whole = oracles.FacilityLocation("*", metric="cosine", reference=points)
    best = representation(points, select_rows(points, 50, whole).positions)
    assert representation(points, select_rows(points, 50, COSINE).positions) > 0.99 * best

    monkeypatch.setattr(sample_size, "_MOST_PAIRS", 1)
    with pytest.warns(UserWarning, match="fit a sample of 512 much better"):
        assert representation(points, select_rows(points, 50, COSINE).positions) < 0.95 * best


def test_the_sample_stays_small_where_that_is_enough():
    points = np.random.default_rng(0).normal(size=(3000, 2))
    # Each reference point adds at most 1, and here nearly that.
    assert 450 < select_rows(points, 5, COSINE).gains.sum() <= 512


def test_rows_of_another_length_do_not_upset_the_trial():
    rows, rejected = [*clustered(600), *np.ones((40, 3))], []
    assert len(select_rows(rows, 20, COSINE, on_rejected=rejected.append).positions) == 20
    assert len(rejected) == 40
