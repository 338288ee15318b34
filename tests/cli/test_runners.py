"""Beam's flags and other runners' failures. No pipeline starts here."""

import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import grpc
import pytest
from apache_beam.portability.api import beam_job_api_pb2 as api
from apache_beam.portability.api import beam_job_api_pb2_grpc as rpc

from beam_csm import OptionError, StateError
from beam_csm.cli import dispatch, running, terminal
from beam_csm.cli.flags import beam_flags

WORKER_TRACEBACK = """Traceback (most recent call last):
  File "apache_beam/runners/common.py", line 1512, in DoFnRunner.process
beam_csm.errors.StateError: made under another k [while running 'Select/Select']
"""


def separate(line):
    return beam_flags.separate(line.split(), dispatch._parsers()[1]["select"], beam_allowed=True)


def test_beams_flags_may_stand_anywhere():
    own, for_beam = separate(
        "--runner FlinkRunner a --streaming b --checkpointing_interval 5 -k 2 --parallelism=2"
    )
    assert own == ["a", "b", "-k", "2"]
    assert " ".join(for_beam) == (
        "--runner FlinkRunner --streaming --checkpointing_interval 5 --parallelism=2"
    )


@pytest.mark.parametrize(("flag", "meant"), [("--sead", "--seed"), ("--min-gian", "--min-gain")])
def test_our_flags_are_checked_whatever_the_runner(flag, meant):
    with pytest.raises(OptionError, match=f"did you mean {meant}"):
        separate(f"--runner PortableRunner {flag} 2")


@pytest.fixture
def job_endpoint():
    class Service(rpc.JobServiceServicer):
        def DescribePipelineOptions(self, request, context):  # noqa: N802
            option = api.PipelineOptionDescriptor(name="checkpointing_interval")
            return api.DescribePipelineOptionsResponse(options=[option])

    server = grpc.server(ThreadPoolExecutor(1))
    rpc.add_JobServiceServicer_to_server(Service(), server)
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    yield f"127.0.0.1:{port}"
    server.stop(None)


def test_a_runners_own_flags_are_checked_with_its_job_server(job_endpoint):
    def options(flag):
        flags = ["--runner=PortableRunner", f"--job_endpoint={job_endpoint}", flag, "5"]
        return beam_flags.pipeline_options(flags, streaming=True)

    accepted = options("--checkpointing_interval").get_all_options(retain_unknown_options=True)
    assert (accepted["checkpointing_interval"], accepted["streaming"]) == ("5", True)
    with pytest.raises(OptionError, match="did you mean --checkpointing_interval"):
        options("--checkpoint_interval")


@pytest.mark.parametrize("flags", [[], ["--runner", "DirectRunner"]])
def test_local_runs_use_the_runner_that_downloads_nothing(flags):
    options = beam_flags.pipeline_options(flags, streaming=False)
    assert options.get_all_options()["runner"].endswith(".FnApiRunner")


def test_a_topic_needs_a_runner():
    with pytest.raises(OptionError, match="needs a --runner"):
        beam_flags.pipeline_options([], streaming=True)


def pipeline_that(finishes):
    return SimpleNamespace(run=lambda: SimpleNamespace(wait_until_finish=finishes))


def test_our_error_from_a_worker_loses_its_traceback(capsys):
    def retry_and_fail():
        for _ in range(3):
            print(WORKER_TRACEBACK, file=sys.stderr)
        print("a user's own words", file=sys.stderr)
        raise RuntimeError(f"Pipeline failed in state FAILED: {WORKER_TRACEBACK}")

    with pytest.raises(StateError, match=r"^made under another k$"):
        running.run(pipeline_that(retry_and_fail), verbose=False)
    assert capsys.readouterr().err == (
        "beam-csm: a worker failed: made under another k\na user's own words\n"
    )
    with pytest.raises(RuntimeError, match="Traceback"):
        running.run(pipeline_that(retry_and_fail), verbose=True)


def test_a_cancelled_job_is_not_a_success():
    with pytest.raises(terminal.RunError, match="CANCELLED"):
        running.run(pipeline_that(lambda: "CANCELLED"), verbose=False)


def test_an_interrupt_that_beam_wrapped_is_still_an_interrupt():
    def interrupted():
        raise RuntimeError("KeyboardInterrupt [while running 'Select']")

    with pytest.raises(KeyboardInterrupt):
        running.run(pipeline_that(interrupted), verbose=False)


def test_the_run_does_not_depend_on_beams_private_cache_size(monkeypatch):
    handlers = "apache_beam.runners.portability.fn_api_runner.worker_handlers"
    monkeypatch.delattr(f"{handlers}.STATE_CACHE_SIZE_MB")
    with running._quick_local_runner():
        assert not hasattr(sys.modules[handlers], "STATE_CACHE_SIZE_MB")
