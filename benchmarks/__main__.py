"""Runs the benchmarks and prints a Markdown table for each. docs/performance.md has the method."""

import argparse
from pathlib import Path

from benchmarks import (
    alternatives,
    command,
    drift,
    embeddings,
    engine,
    labelling,
    large_k,
    living,
    peers,
    quality,
    shards,
)
from benchmarks.workloads import Logs

SUITES = {
    "quality": quality,
    "alternatives": alternatives,
    "peers": peers,
    "engine": engine,
    "embeddings": embeddings,
    "shards": shards,
    "large-k": large_k,
    "living": living,
    "drift": drift,
    "labelling": labelling,
    "command": command,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", choices=SUITES, action="append", help="may be repeated")
    parser.add_argument("--data", type=Path, help="a folder of real logs (default: generated ones)")
    parser.add_argument("--share", type=float, default=1, help="use this much of each log")
    arguments = parser.parse_args()
    if arguments.data and not arguments.data.is_dir():
        parser.error(f"{arguments.data} is not a folder")
    for name in arguments.only or SUITES:
        print(f"\n| {name} | measured | target |\n| --- | --- | --- |")
        for row in SUITES[name].run(Logs(arguments.data, arguments.share)):
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
