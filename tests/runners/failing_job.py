"""Kafka to Kafka, with a worker that fails once it sees one file, and waits while it sees another.

Usage: SERVERS EXPANSION_SERVICE FUSE GATE BEAM_FLAG...
"""

import contextlib
import os
import sys
import time

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from beam_csm import SelectConsistently, oracles
from beam_csm.io import ReadKafkaEvents, WriteKafkaDeltas
from tests.runners import articles

INPUT, OUTPUT, GROUP = "recovery-articles", "recovery-deltas", "recovery"


def fail_once(delta, fuse):
    """It comes after the selection, whose state and cache have by then moved on."""
    try:
        os.remove(fuse)
    except FileNotFoundError:
        return delta
    raise RuntimeError("the fuse blew")


def wait_at(delta, gate):
    """Writes into the file, to say that a delta is waiting."""
    with contextlib.suppress(FileNotFoundError), open(gate, "r+") as file:
        file.write("waiting")
    while os.path.exists(gate):
        time.sleep(0.05)
    return delta


def main(servers, service, fuse, gate, *flags):
    with beam.Pipeline(options=PipelineOptions(list(flags), streaming=True)) as pipeline:
        result = (
            pipeline
            | ReadKafkaEvents(servers, INPUT, group=GROUP, expansion_service=service)
            | SelectConsistently(
                articles.K, oracles.Coverage("tags"), key="section", **articles.OPTIONS
            )
        )
        deltas = result.deltas | beam.Map(fail_once, fuse) | beam.Map(wait_at, gate)
        deltas | WriteKafkaDeltas(servers, OUTPUT, expansion_service=service)


if __name__ == "__main__":
    main(*sys.argv[1:])
