"""Schemas, coders, display data, and what is refused before a pipeline starts."""

import subprocess
import sys

import apache_beam as beam
import fastavro
import pyarrow.parquet
import pytest
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms.display import DisplayData
from apache_beam.transforms.window import FixedWindows, Sessions, SlidingWindows

from beam_csm import Delta, OptionError, Rejected, SelectConsistently, Snapshot
from beam_csm.events.batch import EventBatch
from tests.transforms.harness import BUNDLED, IN_PROCESS, TAGS, Script, event, expected, pipeline

EVENTS = [event(1), event(2)]


def test_outputs_go_straight_into_select_and_schema_sinks(tmp_path):
    with pipeline() as p:
        result = p | beam.Create([*EVENTS, {"id": "bad"}]) | SelectConsistently(3, TAGS)
        rows = result.deltas | beam.Select("seq", "added") | beam.Map(tuple)
        assert_that(rows, equal_to([(1, ["e1"]), (2, ["e2"])]))
        for name in ("deltas", "snapshots", "rejected"):
            records, path = getattr(result, name), str(tmp_path / name)
            single = {"shard_name_template": ""}
            records | f"{name}P" >> beam.io.WriteToParquet(f"{path}.parquet", None, **single)
            records | f"{name}A" >> beam.io.WriteToAvro(f"{path}.avro", **single)

    def both(name, record):
        parquet = pyarrow.parquet.read_table(tmp_path / f"{name}.parquet").to_pylist()
        with open(tmp_path / f"{name}.avro", "rb") as file:
            assert list(fastavro.reader(file)) == parquet
        return [record(**row) for row in parquet]

    assert (both("deltas", Delta), both("snapshots", Snapshot)) == expected(EVENTS)
    assert [each.record for each in both("rejected", Rejected)] == ['{"id":"bad"}']


def test_another_process_decodes_rows_into_the_same_class():
    coder = beam.coders.registry.get_coder(Delta)
    script = (
        "import sys, beam_csm.transforms; from apache_beam.coders import RowCoder;"
        "coder = RowCoder.from_payload(bytes.fromhex(sys.argv[1]));"
        "print(coder.decode(bytes.fromhex(sys.argv[2])).kept)"
    )
    [delta], _ = expected(EVENTS[:1], keep="t")
    arguments = coder.schema.SerializeToString().hex(), coder.encode(delta).hex()
    output = subprocess.check_output([sys.executable, "-c", script, *arguments], text=True)
    assert output == "{'e1': {'t': 1}}\n"


def test_only_portable_coders_cross_into_and_out_of_the_stateful_stages():
    p = pipeline(BUNDLED, "--streaming")
    p | Script(EVENTS) | SelectConsistently(3, TAGS, key="id", window=FixedWindows(10))
    components = p.to_runner_api().components

    def urns(coder_id):
        coder = components.coders[coder_id]
        return {coder.spec.urn}.union(*map(urns, coder.component_coder_ids))

    stateful = [
        each
        for each in components.transforms.values()
        if each.unique_name.endswith(("(SelectFn)", "(GateFn)"))
    ]
    assert len(stateful) == 2
    for each in stateful:
        for name in [*each.inputs.values(), *each.outputs.values()]:
            found = urns(components.pcollections[name].coder_id)
            assert not any("pickle" in urn for urn in found), (each.unique_name, name)


def test_type_hints_hold_at_run_time():
    with pipeline(IN_PROCESS, "--runtime_type_check") as p:
        result = p | beam.Create([*EVENTS, {"id": "bad"}]) | SelectConsistently(3, TAGS)
        assert_that(result.deltas, equal_to(expected(EVENTS)[0]))
    assert [each.element_type for each in result[:3]] == [Snapshot, Delta, Rejected]


def test_display_data_shows_what_will_run():
    transform = SelectConsistently(20, TAGS, key="section", max_changes=1, window=FixedWindows(9))
    shown = {item.key: item.value for item in DisplayData.create_from(transform).items}
    wanted = {"k": 20, "oracle": "Coverage", "key": "section", "window": "FixedWindows"}
    assert shown.items() >= {**wanted, "max_changes": 1, "algorithm": "guarded-swap"}.items()


def test_one_transform_can_be_applied_to_two_inputs():
    select = SelectConsistently(3, TAGS)
    with pipeline() as p:
        for name in "ab":
            result = p | f"{name} in" >> beam.Create([event(1, name)]) | name >> select
            ids = result.deltas | f"{name} ids" >> beam.Map(lambda delta: delta.event_id)
            assert_that(ids, equal_to([name]), label=f"{name} check")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": Sessions(10)}, "Sessions is a merging window"),
        ({"window": "1h"}, "WindowFn such as"),
        ({"order": "random"}, "order must be"),
        ({"key": 3}, "key must be"),
        ({"allowed_lateness": -1}, "allowed_lateness must be"),
        ({"allowed_lateness": "soon"}, "allowed_lateness must be"),
        ({"snapshot_interval": 0}, "snapshot_interval must be"),
        ({"snapshot_interval": float("nan")}, "snapshot_interval must be"),
        ({"snapshot_every": 1.5}, "snapshot_every must be"),
        ({"max_changes": 0}, "max_changes"),
    ],
)
def test_impossible_options_fail_at_once(options, message):
    with pytest.raises(OptionError, match=message):
        SelectConsistently(3, TAGS, **options)


def windowed(window_fn, events=EVENTS):
    return beam.Create(events) | beam.WindowInto(window_fn)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (windowed(Sessions(10)), {}, "merging window"),
        (windowed(FixedWindows(10)), {"allowed_lateness": 5}, "set it on their WindowInto"),
        (windowed(SlidingWindows(10, 5)), {"window": FixedWindows(5)}, "several times"),
        (windowed(FixedWindows(10), [EventBatch(EVENTS)]), {}, "Pass window="),
    ],
)
def test_an_input_that_does_not_fit_is_refused_at_construction(source, options, message):
    with pytest.raises(OptionError, match=message):
        pipeline() | source | SelectConsistently(3, **{"oracle": TAGS, **options})
