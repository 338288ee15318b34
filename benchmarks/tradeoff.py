"""Plots value against total changes as `min_gain` varies, beside the baselines and greedy.

python -m benchmarks.tradeoff docs/images/tradeoff.png [--data FOLDER]
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from beam_csm.objectives import Objective
from beam_csm.search.greedy import greedy
from benchmarks.quality import Judge, K
from benchmarks.workloads import Logs

MIN_GAINS = (0.01, 0.05, 0.2, 0.5, 1, 2)
PANELS = ("commits", "packages", "rome-facility", "youtube-logdet")


def recomputed_additions(objective: Objective) -> int:
    """What running greedy afresh after every event would add, in all."""
    empty = objective.evaluate(())
    prefixes, picked_gains, additions = [empty], np.zeros(1), 0
    members: tuple[int, ...] = ()
    for start in range(0, len(objective), 256):
        rows = np.arange(start, min(start + 256, len(objective)))
        while len(rows):
            # Greedy's answer changes only if the event beats one of its picks.
            gains = np.array([prefix.gains(rows) for prefix in prefixes])
            beating = rows[(gains > picked_gains[:, None]).any(axis=0)]
            if not len(beating):
                break
            solution = greedy(empty, np.arange(beating[0] + 1), K)
            additions += len(set(solution.members) - set(members))
            members, rows = solution.members, rows[rows > beating[0]]
            prefixes = [objective.evaluate(members[:n]) for n in range(min(len(members) + 1, K))]
            picked_gains = np.diff([0, *solution.prefix_values(), solution.value])[: len(prefixes)]
    return additions


def draw(logs: Logs, path: Path) -> None:
    figure = Figure(figsize=(10, 7), layout="constrained")
    for axes, name in zip(figure.subplots(2, 2).flat, PANELS, strict=True):
        workload = logs.workload(name)
        judge = Judge(workload)
        for label, options in (
            ("Check-Point, ε = 0.1", {"algorithm": "check-point"}),
            ("Guarded-Swap, one change", {"max_changes": 1}),
        ):
            runs = [judge.run(min_gain=gain, **options) for gain in MIN_GAINS]
            points = [(run.additions, run.mean) for run in runs]
            axes.plot(*zip(*points, strict=True), marker=".", label=label)
        for point, gain in dict(zip(points, MIN_GAINS, strict=True)).items():
            axes.annotate(gain, point, (3, -11), textcoords="offset points", fontsize=8)
        for baseline, marker in (("Swapping", "s"), ("Encompassing-Set", "^")):
            run = judge.run(algorithm=baseline.lower())
            axes.plot(run.additions, run.mean, marker, label=baseline)
        axes.plot(recomputed_additions(judge.objective), 1, "k*", label="greedy after every event")
        axes.set(title=workload.label, xscale="log", xlabel="members added in all")
        axes.set(ylabel="mean value over greedy's")
        axes.grid(alpha=0.3, which="both")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set(major_formatter="{x:.0f}", minor_formatter=NullFormatter())
    entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(*entries, title="The numbers are min_gain.", loc="outside lower center", ncols=3)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("picture", type=Path)
    parser.add_argument("--data", type=Path, help="a folder of real logs")
    arguments = parser.parse_args()
    draw(Logs(arguments.data), arguments.picture)
