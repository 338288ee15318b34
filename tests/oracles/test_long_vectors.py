"""Embeddings are held in float32 and summed in blocks. Neither may show in a result."""

import itertools
import os
import subprocess
import sys
from pathlib import Path

import msgpack
import numpy as np
import pytest

from beam_csm import InvalidEventError, Selector, oracles
from beam_csm.jit.simd import pair_sums
from tests.oracles import embeddings
from tests.oracles.embeddings import CASES, EVENTS, REFERENCE, STORED_AFTER, facility

GOLDEN = Path(__file__).parents[1] / "golden/embeddings-1551b88.msgpack"


@pytest.mark.parametrize(("kind", "as_distances"), [("f4", False), ("f8", True)])
def test_a_pair_has_the_same_bits_in_any_batch(kind, as_distances):
    points, others = (embeddings.vectors(n, n).astype(kind) for n in (39, 133))
    whole = pair_sums(points, others.T.copy(), as_distances)
    left, right = points.astype(float)[:, None], others.astype(float)
    exact = ((left - right) ** 2 if as_distances else left * right).sum(axis=2)
    assert whole == pytest.approx(exact, abs=500 * float(np.finfo(kind).eps))
    spans = [slice(0, 0), slice(5, 6), slice(1, 4), slice(2, 19), slice(3, 67), slice(7, None)]
    for down, across in itertools.product(spans, spans):
        part = pair_sums(points[down], others[across].T.copy(), as_distances)
        assert np.array_equal(part, whole[down, across])


@pytest.mark.slow
@pytest.mark.skipif(os.uname().machine != "x86_64", reason="it names an x86 processor")
def test_narrower_registers_give_the_same_bits(tmp_path):
    program = (
        "import sys, numpy as np; from beam_csm.jit.simd import pair_sums\n"
        "points = np.random.RandomState(0).randn(70, 70).astype('f4')\n"
        "sys.stdout.buffer.write(pair_sums(points, points, False).tobytes())"
    )
    older = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
    environment = os.environ | older | {"NUMBA_CACHE_DIR": str(tmp_path)}
    theirs = subprocess.check_output([sys.executable, "-c", program], env=environment)
    points = np.random.RandomState(0).randn(70, 70).astype("f4")
    assert pair_sums(points, points, False).tobytes() == theirs


@pytest.mark.slow
@pytest.mark.parametrize("name", [*CASES, "following"])
def test_deltas_depend_on_neither_batches_nor_types_nor_restores(name):
    whole = embeddings.selector(name)
    expected, deltas = whole.add_many(EVENTS), []
    assert name == "following" or not whole.snapshot().history_complete
    chooser, start = embeddings.selector(name), 0
    for turn, size in enumerate([3, 1, 40, 1, 7, 33, 5, 150]):
        events = EVENTS[start : start + size]
        if turn % 3 == 2:  # As lists they are float64, and a bad event makes the batch ragged.
            events = [{**e, "v": e["v"].tolist()} for e in events] + [{"v": None}] * (turn > 2)
        deltas += chooser.add_many(events, on_rejected=lambda _: None)
        start += size
        if turn % 2:
            chooser = embeddings.selector(name, chooser.to_bytes())
    assert deltas == expected
    assert chooser.snapshot() == whole.snapshot()


@pytest.mark.parametrize("name", CASES)
def test_the_releases_state_goes_on_and_knows_its_repeats(name):
    data, released = msgpack.unpackb(GOLDEN.read_bytes())[name]
    chooser = embeddings.selector(name, data)
    deltas = chooser.add_many(EVENTS[STORED_AFTER:])
    assert released
    assert [[d.seq, d.added, d.removed] for d in deltas] == [each[:3] for each in released]
    assert [d.value for d in deltas] == pytest.approx([each[3] for each in released], rel=1e-6)

    chooser = embeddings.selector(name, data)
    member = EVENTS[int(chooser.snapshot().members[0])]
    assert not chooser.add(member).added
    with pytest.raises(InvalidEventError, match="seen before with other features"):
        chooser.add(member | {"v": member["v"] + np.eye(embeddings.AXES)[0] / 1000})


def test_the_certificate_holds_for_exact_cosines():
    chooser = Selector(2, facility(metric="cosine"), max_candidates=16)
    chooser.add_many(EVENTS)
    events, reference = (
        each / np.linalg.norm(each, axis=1, keepdims=True)
        for each in (np.array([e["v"] for e in EVENTS], float), REFERENCE.astype(float))
    )
    cosines, snapshot = (events @ reference.T).clip(0), chooser.snapshot()
    value = cosines[list(map(int, snapshot.members))].max(axis=0).sum()
    assert snapshot.value == pytest.approx(value, rel=1e-6)
    assert (
        np.maximum(cosines[:, None], cosines).sum(axis=2).max() <= snapshot.upper_bound * 1.000001
    )


def test_float64_keeps_digits_that_float32_lacks():
    small = [{"v": np.zeros(64, np.float32)}]
    far = [{"v": np.full(64, 1e9) + step} for step in (0, 0.125)]
    chooser = Selector(3, oracles.LogDet("v", bandwidth=1))
    chooser.add_many(small)
    chooser.add_many(far)
    assert chooser.snapshot().value == pytest.approx(np.log(2 * (4 - np.exp(-1))), rel=1e-12)


def test_vectors_with_nothing_in_common_add_nothing():
    vectors = np.kron(np.eye(2), embeddings.vectors(10) ** 2)
    oracle = oracles.FacilityLocation("*", metric="cosine", reference=vectors[:10])
    assert Selector(3, oracle).add_many(vectors[10:]) == []


@pytest.mark.parametrize(("bad", "reason"), [(0, "zero"), (np.nan, "NaN"), (np.inf, "limit")])
def test_a_bad_row_of_float32_is_rejected_alone(bad, reason):
    vectors, rejected = embeddings.vectors(5), []
    vectors[2] = bad
    oracle = oracles.FacilityLocation("*", metric="cosine", reference=REFERENCE)
    Selector(3, oracle).add_many(vectors, rejected.append)
    assert [(each.line, reason in each.reason) for each in rejected] == [(3, True)]


def test_minus_zero_is_zero():
    chooser = Selector(3, oracles.LogDet("v", bandwidth=1))
    chooser.add_many([{"id": 1, "v": np.full(64, zero, np.float32)} for zero in (0.0, -0.0)])
    assert chooser.snapshot().members == ["1"]
