"""A batch job that saves its state or goes on from it. A release runs this too.

Usage: EVENTS FOLDER
"""

import sys

import apache_beam as beam
from apache_beam.transforms.window import FixedWindows

from beam_csm import SelectConsistently, io, oracles

K = 4
SELECTIONS = {
    "check-point": {"algorithm": "check-point", "seed": 7, "max_candidates": 12},
    "windows": {"max_changes": 1},
    "weighted": {"relevance": "points", "half_life": 0.5},
    "living": {"relevance": "points", "half_life": 10, "max_age": 20, "caps": {"site": 2}},
}


def run(events, folder, earlier=None):
    """Gives each selection a folder. With no `earlier` run to resume, it saves its state there."""
    with beam.Pipeline("FnApiRunner") as pipeline:
        read = pipeline | io.ReadEvents(str(events))
        for name, options in SELECTIONS.items():
            state = earlier and pipeline | f"Resume {name}" >> io.ReadState(f"{earlier}/{name}")
            result = read | name >> SelectConsistently(
                K,
                oracles.Coverage("tags"),
                key="section",
                time="time",
                keep="title",
                window=FixedWindows(60) if name == "windows" else None,
                save_state=not earlier,
                resume=state,
                **options,
            )
            result | f"Write {name}" >> io.WriteSelection(f"{folder}/{name}")
            if not earlier:
                result.state | f"Save {name}" >> io.WriteState(f"{folder}/{name}")


if __name__ == "__main__":
    run(*sys.argv[1:])
