"""Times this tree's Selector against another tree's, with options that both have.

python -m benchmarks.release OTHER_TREE [--data DIR]
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from benchmarks.measure import speed_up

_ROUNDS = 11
_TARGETS = {"`stories`, relevance and decay": 4, "`stories`, front page": 2, "`votes`": 2}
# Run with each tree's own package and workloads. The first round loads the kernels.
_TIMING = """
import gc, json, sys, time
from pathlib import Path
from beam_csm import Selector, oracles
from beam_csm.io import read_events
from benchmarks.living import FRONT_PAGE, WORDS
from benchmarks.workloads import WORKLOADS, Logs

logs, cases = Logs(Path(sys.argv[1]) if sys.argv[1:] else None), {}

def add(label, events, k, oracle, **options):
    cases[label] = events, k, oracle, options

for workload in map(logs.workload, WORKLOADS):
    for label, options in (("default", {}), ("one change", {"max_changes": 1})):
        add(f"`{workload.label}`, {label}", workload.events, 20, workload.oracle(), **options)
stories, timed = logs.stories()[1], {"time": "time", "max_changes": 1}
decay = {"relevance": "points", "half_life": "1d"}
add("`stories`, relevance and decay", stories, 10, WORDS, **timed, **decay)
add("`stories`, front page", stories, 20, WORDS, **timed, **FRONT_PAGE)
words = lambda events: len({word for event in events for word in event["words"]})
add("`stories`, a plain function", stories[:3000], 10, words)
if sys.argv[1:] and (path := Path(sys.argv[1], "votes.jsonl.gz")).exists():
    rules = {"upsert": True, "age_from": "since", "half_life": "6h", "max_age": "1d"}
    add("`votes`", list(read_events(str(path))), 10, WORDS, **timed, **decay | rules)
gc.freeze()
print(json.dumps(list(cases)), flush=True)
for line in sys.stdin:
    events, k, oracle, options = cases[line.strip()]
    selector, started = Selector(k, oracle, **options), time.process_time()
    selector.add_many(events)
    print(time.process_time() - started, flush=True)
"""


class _Timer:
    """A process that times one tree's cases on request, so that two trees can take turns."""

    def __init__(self, stack: ExitStack, tree: Path, data: Path | None) -> None:
        command = [sys.executable, "-c", _TIMING, *([str(data.resolve())] if data else [])]
        environment = {**os.environ, "PYTHONPATH": str(tree.resolve())}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self._process = stack.enter_context(
            subprocess.Popen(command, cwd=tree, env=environment, **pipes)
        )
        self.cases = json.loads(self._process.stdout.readline())

    def seconds(self, case: str) -> float:
        print(case, file=self._process.stdin, flush=True)
        return float(self._process.stdout.readline())


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.release", description=__doc__)
    parser.add_argument("other", type=Path, help="a checkout of another release")
    parser.add_argument("--data", type=Path, help="a folder of real logs (default: generated ones)")
    arguments = parser.parse_args()
    trees = Path(__file__).parents[1], arguments.other
    print("| against the other tree, by median CPU time | measured | target |\n| --- | --- | --- |")
    with ExitStack() as stack:
        timers = [_Timer(stack, tree, arguments.data) for tree in trees]
        for case in timers[0].cases:
            _, *rounds = ([timer.seconds(case) for timer in timers] for _ in range(1 + _ROUNDS))
            ours, theirs = map(statistics.median, zip(*rounds, strict=True))
            print(f"| {' | '.join(speed_up(case, ours, theirs, _TARGETS.get(case, 1)))} |")


if __name__ == "__main__":
    main()
