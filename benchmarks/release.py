"""Times this tree's Selector against another tree's, with options that both have.

python -m benchmarks.release OTHER_TREE [--data DIR]
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

from benchmarks.measure import speed_up

_ROUNDS = 2
_TARGETS = {"`stories`, relevance and decay": 4, "`stories`, front page": 2, "`votes`": 2}
# Run with each tree's own package and workloads. The first pass loads the kernels.
_TIMING = """
import json, sys, time
from pathlib import Path
from beam_csm import Selector, oracles
from beam_csm.io import read_events
from benchmarks.living import FRONT_PAGE, WORDS
from benchmarks.workloads import WORKLOADS, Logs

logs, seconds = Logs(Path(sys.argv[1]) if sys.argv[1:] else None), {}

def measure(label, events, k, oracle, **options):
    passes = []
    for _ in range(3):
        selector, started = Selector(k, oracle, **options), time.process_time()
        selector.add_many(events)
        passes.append(time.process_time() - started)
    seconds[label] = min(passes)

for workload in map(logs.workload, WORKLOADS):
    for label, options in (("default", {}), ("one change", {"max_changes": 1})):
        measure(f"`{workload.label}`, {label}", workload.events, 20, workload.oracle(), **options)
stories, timed = logs.stories()[1], {"time": "time", "max_changes": 1}
decay = {"relevance": "points", "half_life": "1d"}
measure("`stories`, relevance and decay", stories, 10, WORDS, **timed, **decay)
measure("`stories`, front page", stories, 20, WORDS, **timed, **FRONT_PAGE)
words = lambda events: len({word for event in events for word in event["words"]})
measure("`stories`, a plain function", stories[:3000], 10, words)
if sys.argv[1:] and (path := Path(sys.argv[1], "votes.jsonl.gz")).exists():
    rules = {"upsert": True, "age_from": "since", "half_life": "6h", "max_age": "1d"}
    measure("`votes`", list(read_events(str(path))), 10, WORDS, **timed, **decay | rules)
print(json.dumps(seconds))
"""


def _seconds(tree: Path, data: Path | None) -> dict[str, float]:
    command = [sys.executable, "-c", _TIMING, *([str(data.resolve())] if data else [])]
    environment = {**os.environ, "PYTHONPATH": str(tree.resolve())}
    return dict(json.loads(subprocess.check_output(command, cwd=tree, env=environment)))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.release", description=__doc__)
    parser.add_argument("other", type=Path, help="a checkout of another release")
    parser.add_argument("--data", type=Path, help="a folder of real logs (default: generated ones)")
    arguments = parser.parse_args()
    trees = Path(__file__).parents[1], arguments.other
    rounds = [[_seconds(tree, arguments.data) for tree in trees] for _ in range(_ROUNDS)]
    print("| against the other tree, by least CPU time | measured | target |\n| --- | --- | --- |")
    for what in rounds[0][0]:
        ours, theirs = (min(each[side][what] for each in rounds) for side in (0, 1))
        row = speed_up(what, ours, theirs, _TARGETS.get(what, 1))
        print(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    main()
