"""Embeddings against a bare matrix product, and `select_rows` against the fastest peers.

The data is 384-d float32 around 200 centres, compared by cosine. Run it with one BLAS thread.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from beam_csm import Selector, oracles, select_rows
from benchmarks.measure import Row, python_process, side_by_side, speed_up
from benchmarks.workloads import Logs

AXES, CENTRES = 384, 200
K, REFERENCE_POINTS = 100, 800
_ROWS_A_GROUP, _ROWS_A_PRODUCT = 20_000, 2048


def clustered(count: int, seed: int = 0) -> np.ndarray:
    """All seeds have the same centres, and the noise around one is as long as the centre."""
    centres = np.random.default_rng(0).standard_normal((CENTRES, AXES), np.float32)
    rng = np.random.default_rng([1, seed])
    return centres[rng.integers(CENTRES, size=count)] + rng.standard_normal((count, AXES), "f4")


def write_parquet(path: Path, count: int) -> Path:
    """Writes the columns `id` and `vector` a row group at a time, so any count fits in memory."""
    schema = pa.schema({"id": pa.int64(), "vector": pa.list_(pa.float32(), AXES)})
    with pq.ParquetWriter(path, schema) as writer:
        for start in range(0, count, _ROWS_A_GROUP):
            ids = np.arange(start, min(start + _ROWS_A_GROUP, count))
            vectors = pa.FixedSizeListArray.from_arrays(clustered(len(ids), start).ravel(), AXES)
            writer.write_table(pa.table([ids, vectors], schema=schema))
    return path


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _product_and_gains(vectors: np.ndarray, reference: np.ndarray) -> None:
    """The least that facility location must do: each event's gain, once."""
    others, best = _unit(reference).T, np.zeros(len(reference), np.float32)
    for start in range(0, len(vectors), _ROWS_A_PRODUCT):
        similarities = _unit(vectors[start : start + _ROWS_A_PRODUCT]) @ others
        np.maximum(similarities - best, 0).sum(axis=1)


def _against_the_product(count: int) -> Iterator[Row]:
    vectors, reference = clustered(count), clustered(REFERENCE_POINTS, seed=1)
    oracle = oracles.FacilityLocation("*", metric="cosine", reference=reference)
    product = partial(_product_and_gains, vectors, reference)
    Selector(K, oracle).add_many(vectors[:5000])  # Loads the kernels.
    seconds = side_by_side(lambda: Selector(K, oracle).add_many(vectors), product, repeats=3)
    yield speed_up(f"`Selector`, {count:,} embeddings, against numpy's product", *seconds, 0.4)
    with TemporaryDirectory() as scratch:
        path, peaks = write_parquet(Path(scratch, "embeddings.parquet"), count), []
        flags = "--oracle=facility-location", "--field=vector", "--metric=cosine", "--overwrite"
        command = "-m", "beam_csm", "select", path, f"-k{K}", *flags, f"--output={scratch}/out"
        seconds = side_by_side(
            lambda: peaks.append(python_process(*command).peak_mib), product, repeats=3
        )
    yield speed_up(f"`select` on them in Parquet, in {min(peaks):,.0f} MiB", *seconds, 0.2)


def log_det(vectors: np.ndarray, chosen: np.ndarray) -> float:
    members = _unit(vectors[chosen].astype(np.float64))
    return float(np.linalg.slogdet(np.eye(len(members)) + members @ members.T)[1])


def representation(vectors: np.ndarray, chosen: np.ndarray) -> float:
    """Facility location's value with every row as a reference point."""
    return float((_unit(vectors) @ _unit(vectors[chosen]).T).max(axis=1).clip(0).sum())


def _against_pyversity(count: int, k: int) -> Row:
    import pyversity

    vectors, oracle = clustered(count), oracles.LogDet("*", metric="cosine")

    def ours() -> np.ndarray:
        return select_rows(vectors, k, oracle).positions

    def theirs() -> np.ndarray:
        return pyversity.dpp(vectors, np.ones(count), k, diversity=1).indices

    share = log_det(vectors, ours()) / log_det(vectors, theirs())
    what = f"`select_rows`, log-det, {count:,} rows, k = {k}, at {share:.3f} of pyversity's value"
    return speed_up(what, *side_by_side(ours, theirs, repeats=9), 1)


def _against_kmedoids(count: int, k: int) -> Iterator[Row]:
    import kmedoids

    vectors, oracle = clustered(count), oracles.FacilityLocation("*", metric="cosine")

    def ours() -> np.ndarray:
        return select_rows(vectors, k, oracle).positions

    def theirs() -> np.ndarray:
        units = _unit(vectors)
        distances = 1 - np.maximum(units @ units.T, 0)
        return kmedoids.fasterpam(distances, k, random_state=0, n_cpu=1).medoids

    share = representation(vectors, ours()) / representation(vectors, theirs())
    what = f"`select_rows`, facility location, {count:,} rows, k = {k}, against FasterPAM"
    yield speed_up(what, *side_by_side(ours, theirs), 1)
    verdict = "met" if share >= 0.97 else "MISSED"
    yield Row("its value on all rows, over FasterPAM's", f"{share:.3f}", f"0.97: {verdict}")


def run(logs: Logs) -> Iterator[Row]:
    yield from _against_the_product(logs.scaled(300_000))
    try:
        yield from (_against_pyversity(logs.scaled(20_000), k) for k in (20, 200))
        yield from _against_kmedoids(logs.scaled(6000), 50)
    except ImportError as error:
        reason = f"not run, since {error.name} is missing: install the extra `peers`"
        yield Row("pyversity and kmedoids", reason)
