"""Timing, and the rows that benchmarks report."""

import gc
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import NamedTuple


class Row(NamedTuple):
    what: str
    measured: str
    target: str = ""


def side_by_side(*runs: Callable[[], object], repeats: int = 5) -> list[float]:
    """Each run's median seconds. They take turns, so that a busy spell hits them alike."""
    seconds: list[list[float]] = [[] for _ in runs]
    for _ in range(repeats):
        for run, times in zip(runs, seconds, strict=True):
            gc.collect()
            started = time.perf_counter()
            run()
            times.append(time.perf_counter() - started)
    return [statistics.median(times) for times in seconds]


def speed_up(what: str, ours: float, theirs: float, target: float) -> Row:
    verdict = "met" if theirs / ours >= target else "MISSED"
    measured = f"{theirs / ours:,.2f}× ({ours:.3g} s against {theirs:.3g} s)"
    return Row(what, measured, f"{target:g}×: {verdict}")


def at_most(what: str, value: float, limit: float, unit: str) -> Row:
    verdict = "met" if value <= limit else "MISSED"
    return Row(what, f"{value:.3g}{unit}", f"at most {limit:g}{unit}: {verdict}")


class Usage(NamedTuple):
    seconds: float
    peak_mib: float
    cpu_seconds: float


# A child's peak memory starts at its parent's, so a small parent stands in between.
_WATCH = """
import os, sys
child = os.posix_spawn(sys.executable, [sys.executable, *sys.argv[2:]], os.environ)
_, status, usage = os.wait4(child, 0)
open(sys.argv[1], "w").write(f"{usage.ru_maxrss} {usage.ru_utime + usage.ru_stime}")
sys.exit(os.waitstatus_to_exitcode(status))
"""


def python_process(*arguments: str | os.PathLike[str]) -> Usage:
    """Runs Python with these arguments, from start to exit."""
    with tempfile.NamedTemporaryFile("r") as report:
        started = time.perf_counter()
        command = [sys.executable, "-S", "-c", _WATCH, report.name, *arguments]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        seconds = time.perf_counter() - started
        peak, cpu_seconds = map(float, report.read().split())
        return Usage(seconds, peak / (2**20 if sys.platform == "darwin" else 2**10), cpu_seconds)
