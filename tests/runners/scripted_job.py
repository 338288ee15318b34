"""Plays a script of events and watermarks through a selection by the minute, into a folder.

Usage: SCRIPT OUTPUT LATENESS SHARDS BEAM_FLAG...  A step of the script is a watermark or a list of
events. SHARDS may be 0.
"""

import json
import sys
from pathlib import Path

import apache_beam as beam
from apache_beam.coders import BytesCoder
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms.window import FixedWindows, TimestampedValue
from apache_beam.utils.timestamp import Timestamp

from beam_csm import SelectConsistently, oracles
from beam_csm.io import WriteSelection
from tests.runners import articles


def stamped(event):
    return TimestampedValue(json.dumps(event).encode(), Timestamp(micros=1000 * event["time"]))


def main(script, output, lateness, shards, *flags):
    # Prism and Flink take a TestStream of bytes and of nothing else.
    stream = TestStream(coder=BytesCoder())
    for step in json.loads(Path(script).read_text()):
        if isinstance(step, list):
            stream.add_elements(list(map(stamped, step)))
        else:
            stream.advance_watermark_to(Timestamp(micros=1000 * step))
    stream.advance_watermark_to_infinity()
    select = SelectConsistently(
        articles.K,
        oracles.Coverage("tags"),
        key="section",
        window=FixedWindows(60),
        allowed_lateness=int(lateness),
        shards=int(shards) or None,
        **articles.OPTIONS,
    )
    with beam.Pipeline(options=PipelineOptions(list(flags), streaming=True)) as pipeline:
        events = pipeline | stream.with_output_types(bytes) | beam.Map(json.loads)
        events | select | WriteSelection(output)


if __name__ == "__main__":
    main(*sys.argv[1:])
