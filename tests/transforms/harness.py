"""Runs a selection on a named engine, and works out what it should have given."""

import random
import uuid
from collections import defaultdict
from dataclasses import dataclass, field

import apache_beam as beam
import orjson
from apache_beam.metrics import MetricsFilter
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing import test_pipeline
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.timestamp import Timestamp

from beam_csm import SelectConsistently, Selector, oracles
from scripts import services
from tests.runners.conftest import require

TAGS = oracles.Coverage("tags")
IN_PROCESS, BUNDLED, PRISM = "FnApiRunner", "BundleBasedDirectRunner", "PrismRunner"
_COLLECTED = {}


@dataclass
class Outputs:
    snapshots: list = field(default_factory=list)
    deltas: list = field(default_factory=list)
    rejected: list = field(default_factory=list)
    derived: list = field(default_factory=list)
    members: list = field(default_factory=list)
    shelves: list = field(default_factory=list)
    state: list = field(default_factory=list)
    result: object = None

    def metric(self, name):
        found = self.result.metrics().query(MetricsFilter().with_name(name))
        return [each.committed or each.attempted for kind in found.values() for each in kind]

    def count(self, name):
        return sum(each or 0 for each in self.metric(name))


def pipeline(runner=IN_PROCESS, *flags):
    if runner == PRISM:
        require("prism")
        flags = (*flags, f"--prism_location={services.prism_binary()}")
    return test_pipeline.TestPipeline(options=PipelineOptions([f"--runner={runner}", *flags]))


def _collect(element, run_id, name):
    getattr(_COLLECTED[run_id], name).append(element)


def in_order(records):
    return sorted(records, key=lambda each: (each.key or "", each.window or "", each.seq))


def run(source, k=3, oracle=TAGS, *, runner=IN_PROCESS, shelves=False, **options):
    """`source` is a list of events, a `Script` or a PTransform; `resume` is a list."""
    run_id = uuid.uuid4().hex
    outputs = _COLLECTED[run_id] = Outputs()
    p = pipeline(runner, *(["--streaming"] if isinstance(source, Script) else []))
    events = p | (beam.Create(source) if isinstance(source, list) else source)
    if "resume" in options:
        options["resume"] = p | "Saved" >> beam.Create(options["resume"]).with_output_types(bytes)
    selection = events | SelectConsistently(k, oracle, **options)
    further = ["members", *["state"] * hasattr(selection, "state"), *["shelves"] * shelves]
    for name in (*selection._fields, *further):
        getattr(selection, name) | name >> beam.Map(_collect, run_id, name)
    outputs.result = p.run()
    outputs.result.wait_until_finish()
    outputs.deltas, outputs.snapshots = in_order(outputs.deltas), in_order(outputs.snapshots)
    return _COLLECTED.pop(run_id)


class Script(beam.PTransform):
    """An unbounded input.

    A step is a watermark, a list of events stamped with their "t", or a function of the stream.
    """

    def __init__(self, *steps, windowing=None):
        super().__init__()
        self.steps, self.window_into = steps, windowing

    def expand(self, begin):
        stream = TestStream(coder=beam.coders.BytesCoder()).with_output_types(bytes)
        for step in self.steps:
            if isinstance(step, list):
                stream.add_elements([TimestampedValue(orjson.dumps(e), _at(e["t"])) for e in step])
            elif callable(step):
                step(stream)
            else:
                stream.advance_watermark_to(_at(step))
        events = begin | stream.advance_watermark_to_infinity() | beam.Map(_parse)
        return events | self.window_into if self.window_into else events


def _at(seconds):
    """Older releases of Beam would round a float down."""
    return Timestamp(micros=round(seconds * 1e6))


def _parse(data):
    return orjson.loads(data)


def event(t, name=None, **fields):
    """An event that covers something new, so that it is added while there is room."""
    name = name or f"e{t}"
    return {"id": name, "t": t, "tags": [name], **fields}


def random_events(count, *, keys="abc", span=100, seed=0):
    """In order of time and id, with ties in time."""
    draw = random.Random(seed)
    times = sorted(draw.randrange(span) for _ in range(count))
    return [
        {
            "id": number,
            "t": t,
            "section": draw.choice(keys),
            "tags": draw.sample(range(200), draw.randint(1, 2 + 12 * number // count)),
            "xy": [draw.gauss(0, 1), draw.gauss(0, 1)],
        }
        for number, t in enumerate(times)
    ]


def shuffled(items, seed=1):
    return random.Random(seed).sample(items, len(items))


def expected(events, k=3, oracle=TAGS, *, key=None, windows=lambda event: [None], **options):
    """The deltas and last snapshots of plain `Selector`s that get the events in the given order."""
    groups = defaultdict(list)
    for each in events:
        for window in windows(each):
            groups[key and str(each[key]), window].append(each)
    deltas, snapshots = [], []
    for (label, window), group in groups.items():
        selector = Selector(k, oracle, key=label, window=window, **options)
        deltas += selector.add_many(group)
        snapshots.append(selector.snapshot())
    return in_order(deltas), in_order(snapshots)


def interval(start, end):
    def text(seconds):
        return f"1970-01-01T00:{seconds // 60:02}:{seconds % 60:02}Z"

    return f"{text(start)}/{text(end)}"
