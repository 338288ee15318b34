"""One key of embeddings in shards: its memory, two workers, a large run, and a Flink cluster.

`python -m benchmarks.shards large ROWS` and `python -m benchmarks.shards flink` run the last two,
which take long. All of them need room in the temporary folder for twice their input.
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from beam_csm.io import read_deltas, read_snapshots
from benchmarks.embeddings import AXES, K, write_parquet
from benchmarks.measure import Row, Usage, at_most, python_process, speed_up
from benchmarks.workloads import Logs
from scripts import services

SHARDS, FLINK_SHARDS = 8, 32
_TWO_PROCESSES = "--direct_num_workers=2", "--direct_running_mode=multi_processing"
_HEAPS_OF_INPUT = 1.1


def select(path: Path, output: Path, shards: int, *flags: str) -> Usage:
    oracle = "--oracle=facility-location", "--field=vector", "--metric=cosine"
    options = f"-k{K}", f"--shards={shards}", f"--output={output}", "--overwrite"
    return python_process("-m", "beam_csm", "select", path, *oracle, *options, *flags)


def run(logs: Logs) -> Iterator[Row]:
    count = logs.scaled(300_000)
    with TemporaryDirectory() as scratch:
        small, large = (
            write_parquet(Path(scratch, f"{n}.parquet"), n) for n in (count // 10, count)
        )
        output = Path(scratch, "out")
        select(small, output, SHARDS)  # Compiles the kernels.
        few, one = (select(path, output, SHARDS) for path in (small, large))
        two = select(large, output, SHARDS, *_TWO_PROCESSES)
    what = f"peak memory at {count:,} rows ({one.peak_mib:,.0f} MiB), over that at a tenth"
    yield at_most(what, one.peak_mib / few.peak_mib, 1.5, "×")
    yield speed_up("two worker processes, against one", two.seconds, one.seconds, 1.4)


def large(count: int) -> Iterator[Row]:
    with TemporaryDirectory() as scratch:
        path, output = write_parquet(Path(scratch, "in.parquet"), count), Path(scratch, "out")
        usage = select(path, output, SHARDS)
        [last] = read_snapshots(output)
    yield Row(f"{count:,} rows in {SHARDS} shards", f"{usage.seconds:,.0f} s")
    yield Row("processor time", f"{usage.cpu_seconds:,.0f} s")
    yield Row("peak memory", f"{usage.peak_mib:,.0f} MiB")
    yield Row("passed on", f"{last.seq:,} ({last.seq / count:.2%})")
    yield Row("certificate", f"{last.value / last.upper_bound:.3f}")


def on_flink() -> Iterator[Row]:
    """Fails unless the cluster gives the deltas of the same job in process."""
    count = int(_HEAPS_OF_INPUT * services.TASK_MANAGER_HEAP_MIB * 2**20 / (4 * AXES))
    with TemporaryDirectory() as scratch:
        path = write_parquet(Path(scratch, "in.parquet"), count)
        here, there = Path(scratch, "here"), Path(scratch, "there")
        select(path, here, FLINK_SHARDS)
        with services.cluster(Path(scratch, "cluster")) as cluster:
            flags = "--runner=PortableRunner", f"--job_endpoint={cluster.address}"
            flags += "--environment_type=LOOPBACK", "--parallelism=2"
            usage = select(path, there, FLINK_SHARDS, *flags)
        deltas, size = list(read_deltas(here)), path.stat().st_size / 2**20
        if not deltas or deltas != list(read_deltas(there)):
            raise SystemExit("the deltas on Flink differ from those in process")
    heap = services.TASK_MANAGER_HEAP_MIB
    what = f"{count:,} rows ({size:,.0f} MiB) on Flink, with heaps of {heap:,} MiB"
    yield Row(what, f"{usage.seconds:,.0f} s, and the same {len(deltas):,} deltas as in process")


if __name__ == "__main__":
    for row in on_flink() if sys.argv[1] == "flink" else large(int(sys.argv[2])):
        print(f"| {' | '.join(row)} |", flush=True)
