"""Prints all by which Flink finds a streaming job's state and timers. A release runs it too.

Usage: VERSION, which is that of the golden file.
"""

import json
import sys
import tempfile
from collections import Counter
from pathlib import Path
from unittest import mock

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.portability import common_urns
from apache_beam.portability.api import beam_runner_api_pb2 as model
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms.window import FixedWindows, SlidingWindows

from beam_csm import SelectConsistently, io, oracles
from beam_csm.io import WriteSelection, kafka

SELECTIONS = {
    "Plain": {},
    "Keyed": {"key": "section", "snapshot_interval": 60},
    "Fixed": {"window": FixedWindows(60), "allowed_lateness": 10},
    "Sliding": {"window": SlidingWindows(60, 20), "key": "section"},
    "Arrival": {"order": "arrival"},
    "Sum": {"oracle": oracles.Sum((1, oracles.Coverage("tags")), (2, oracles.Text("title")))},
    "Function": {"oracle": len},
    "Last": {},
}
SAVED = str(Path(__file__).parents[1] / "golden/saved-state-v1")
GROUPED = {"key": "section", "key_groups": 4}
SELECTIONS_V2 = {
    "Grouped": GROUPED,
    "Weighted": {"relevance": "points", "half_life": 60},
    "Ageing": {"max_age": 60},
    "Grouped ageing": {**GROUPED, "max_age": 60, "upsert": True},
    "Grouped windows": {**GROUPED, "window": FixedWindows(60), "allowed_lateness": 10},
    "Ageing arrival": {"max_age": 60, "order": "arrival"},
    "Resumed": {"key": "section", "resume": SAVED},
    "Resumed ageing": {**GROUPED, "max_age": 60, "resume": SAVED},
    "Resumed windows": {**GROUPED, "window": FixedWindows(60), "resume": SAVED},
    "Last": {},
}
SELECTIONS_V3 = {
    "Paced": {"max_swaps": "2/1m"},
    "Grouped bans": {**GROUPED, "ban_when": "seen", "cost": "tokens", "budget": 9},
    "Following": {"oracle": oracles.FacilityLocation("at"), "retune": True},
    "Sharded": {"shards": 2},
    "Sharded ageing": {**GROUPED, "shards": 2, "max_age": 60, "upsert": True},
    "Sharded windows": {"shards": 2, "window": FixedWindows(60), "allowed_lateness": 10},
    "Sharded resumed": {"key": "section", "shards": 2, "resume": SAVED},
    "Last": {},
}


def build(selections=SELECTIONS, from_topic=True, store=None):
    """Each selection's names depend on every step before it, so each kind is followed by one."""
    pipeline = beam.Pipeline("FnApiRunner", PipelineOptions([], streaming=True))
    with mock.patch.multiple(
        kafka,
        ReadFromKafka=lambda *_, **__: "Connector" >> TestStream(),
        WriteToKafka=lambda *_, **__: beam.Map(print),
    ):
        source = kafka.ReadKafkaEvents("127.0.0.1:9092", "in") if from_topic else TestStream()
        events = pipeline | source
        for label, options in selections.items():
            options = {"oracle": oracles.Coverage("tags"), **options}
            if "resume" in options:
                options["resume"] = pipeline | f"Read {label}" >> io.ReadState(options["resume"])
            result = events | label >> SelectConsistently(2, **options)
            result.deltas | f"Publish {label}" >> kafka.WriteKafkaDeltas("127.0.0.1:9092", "out")
            result | f"Write {label}" >> WriteSelection("out")
            if store:
                result.shelves | f"Store {label}" >> io.WriteShelves(store)
    return pipeline


def stored_names(pipeline):
    """By the name of each stateful step's input, under which Flink files that step's state."""
    graph = pipeline.to_runner_api().components
    steps = {id: step for id, step in graph.transforms.items() if not step.subtransforms}
    consumers = Counter(name for step in steps.values() for name in step.inputs.values())

    def urns(coder_id):
        coder = graph.coders[coder_id]
        return [coder.spec.urn, *map(urns, coder.component_coder_ids)]

    found = {}
    for id, step in steps.items():
        if step.spec.urn != common_urns.primitives.PAR_DO.urn:
            continue
        payload = model.ParDoPayload.FromString(step.spec.payload)
        if payload.state_specs:
            [name] = step.inputs.values()
            found[graph.pcollections[name].unique_name] = {
                "id in its timers": id,
                "consumers of its input": consumers[name],
                "coder of its input": urns(graph.pcollections[name].coder_id),
                **{
                    f"state {cell}": [
                        spec.WhichOneof("spec"),
                        urns(
                            spec.bag_spec.element_coder_id or spec.read_modify_write_spec.coder_id
                        ),
                    ]
                    for cell, spec in payload.state_specs.items()
                },
                **{
                    f"timer {family}": spec.time_domain
                    for family, spec in payload.timer_family_specs.items()
                },
            }
    return found


def names_of(version):
    if version == "v1":
        return stored_names(build())
    # Only a topic is watched for stalls, so another source gets other DoFns, with other timers.
    if version == "v2":
        some = {n: SELECTIONS_V2[n] for n in ("Ageing", "Grouped ageing", "Resumed", "Last")}
        pipelines = {"first options": build(), "later options": build(SELECTIONS_V2)}
    else:
        with tempfile.TemporaryDirectory() as folder:
            stored = build(SELECTIONS_V3, store=f"sqlite:///{folder}/shelves.db")
        some, pipelines = SELECTIONS_V3, {"a topic": stored}
    pipelines["another source"] = build(some, from_topic=False)
    return {
        f"{kind}: {step}": names
        for kind, pipeline in pipelines.items()
        for step, names in stored_names(pipeline).items()
    }


def as_text(version):
    names = names_of(version)
    if version == "v1":
        return json.dumps(names, indent=1, sort_keys=True)
    lines = (f"{json.dumps(step)}: {json.dumps(names[step], sort_keys=True)}" for step in names)
    return "{\n" + ",\n".join(sorted(lines)) + "\n}"


if __name__ == "__main__":
    print(as_text(sys.argv[1]))
