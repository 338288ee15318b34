"""What Flink needs of the graph. On a real cluster a breach shows only on some runs."""

import argparse
import json

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import FlinkRunnerOptions, PipelineOptions
from apache_beam.portability import common_urns
from apache_beam.testing import test_stream
from apache_beam.transforms.window import FixedWindows

from beam_csm import SelectConsistently, oracles
from beam_csm.cli.flags import beam_flags
from tests.runners import stored_names
from tests.runners.jobs import ROOT

RELEASED = json.loads((ROOT / "tests/golden/flink-names-v1.json").read_text())


def streaming_pipeline():
    pipeline = beam.Pipeline("FnApiRunner", PipelineOptions([], streaming=True))
    events = pipeline | test_stream.TestStream().add_elements([{"id": "a", "tags": ["b"]}])
    events | "Shelf" >> SelectConsistently(2, oracles.Coverage("tags"))
    return pipeline


@pytest.fixture(scope="module")
def names():
    return stored_names.stored_names(stored_names.build())


@pytest.mark.parametrize("step", RELEASED)
def test_checkpoints_of_the_first_release_find_their_steps(step, names):
    """A step may gain state and timers. A new step goes in `step_ids.unnumbered`."""
    assert {what: names[step].get(what) for what in RELEASED[step]} == RELEASED[step]


def test_checkpoints_with_a_pace_bans_shards_or_a_store_find_their_steps():
    ours = stored_names.names_of("v3")
    for step, pinned in json.loads((ROOT / "tests/golden/flink-names-v3.json").read_text()).items():
        assert {what: ours[step].get(what) for what in pinned} == pinned, step


def test_no_stateful_step_shares_its_input(names):
    """Steps that share one get its name in any order, and then a restore drops the state."""
    assert {step["consumers of its input"] for step in names.values()} == {1}


def test_a_checkpoint_waits_for_the_open_bundle():
    """Otherwise its watermark overtakes the bundle's events, which are then late."""
    options = streaming_pipeline().options.get_all_options(drop_default=True)
    assert options["finish_bundle_before_checkpointing"] is True


def test_the_command_still_takes_flinks_own_flag_for_that():
    flag = "--finish_bundle_before_checkpointing"
    own, beams = beam_flags.separate([flag, "input"], argparse.ArgumentParser(), beam_allowed=True)
    assert (own, beams) == (["input"], [flag])
    assert beam_flags.pipeline_options(beams, streaming=False)


@pytest.mark.parametrize(
    ("flags", "is_tested_version"),
    [
        ([], True),
        (["--flink_master=127.0.0.1:8081", "--flink_version=1.20"], True),
        (["--flink_master=127.0.0.1:8081"], False),
        (["--flink_version", "1.19"], False),
    ],
)
def test_the_command_takes_the_tested_flink_or_warns(flags, is_tested_version, capsys):
    """Only the options are made, so no job server is fetched."""
    options = beam_flags.pipeline_options(["--runner=FlinkRunner", *flags], streaming=False)
    version = options.view_as(FlinkRunnerOptions).flink_version
    assert ("tested only on Flink 1.20" in capsys.readouterr().err) != is_tested_version
    assert (version == "1.20") == is_tested_version


def test_under_new_options_steps_can_be_added_upstream():
    selections = {"Grouped": {"key": "section", "key_groups": 4}, "Ageing": {"max_age": 60}}
    alone = stored_names.stored_names(stored_names.build(selections))
    after_another = stored_names.stored_names(stored_names.build({"First": {}} | selections))
    assert len(alone) > len(selections)
    assert {step: after_another[step] for step in alone} == alone


@pytest.mark.parametrize("window", [None, FixedWindows(60)])
def test_a_resumed_stream_has_no_side_input(window):
    """Flink fails at every checkpoint of a portable job that has one."""
    pipeline = beam.Pipeline("FnApiRunner", PipelineOptions([], streaming=True))
    options = {"key": "section", "key_groups": 2, "max_age": 60, "window": window}
    resume = pipeline | beam.Create([b"state"])
    select = SelectConsistently(2, oracles.Coverage("tags"), resume=resume, **options)
    pipeline | test_stream.TestStream() | select

    steps = pipeline.to_runner_api().components.transforms.values()
    par_dos = (step for step in steps if step.spec.urn == common_urns.primitives.PAR_DO.urn)
    assert [step.unique_name for step in par_dos if len(step.inputs) > 1] == []
