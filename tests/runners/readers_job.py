"""Reads several topics, each in its own way, and selects from them.

Usage: SERVERS LEGACY_SERVICE SPLITTABLE_SERVICE BEAM_FLAG...
"""

import sys

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from beam_csm import SelectConsistently, oracles
from beam_csm.io import ReadKafkaEvents, WriteKafkaDeltas
from tests.runners import articles

OUTPUT = "readers-deltas"
# A topic's name: the reader, the timestamp type, and how many of its two partitions have messages.
FLOWING = ["splittable-CreateTime-2", "splittable-LogAppendTime-1", "legacy-ProcessingTime-1"]
STALLING = ["splittable-CreateTime-1", "legacy-LogAppendTime-2"]


def main(servers, legacy, splittable, *flags):
    with beam.Pipeline(options=PipelineOptions(list(flags), streaming=True)) as pipeline:
        deltas = []
        for topic in FLOWING + STALLING:
            reader, kind, _ = topic.split("-")
            service = legacy if reader == "legacy" else splittable
            read = ReadKafkaEvents(servers, topic, timestamp_type=kind, expansion_service=service)
            events = pipeline | f"Read {topic}" >> read
            select = SelectConsistently(
                articles.K, oracles.Coverage("tags"), key="section", **articles.OPTIONS
            )
            deltas.append((events | f"Select {topic}" >> select).deltas)
        deltas | beam.Flatten() | WriteKafkaDeltas(servers, OUTPUT, expansion_service=legacy)


if __name__ == "__main__":
    main(*sys.argv[1:])
