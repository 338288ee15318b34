"""Jobs as users run them: each in a process of its own, which is also its worker."""

import contextlib
import os
import signal
import subprocess
import sys
import time
import uuid
from pathlib import Path

import pytest

from scripts.flink_api import FlinkJob

ROOT = Path(__file__).resolve().parents[2]
CLI = ("-m", "beam_csm")
PATIENCE_SECONDS = 240
IN_PROCESS = ["--runner=FnApiRunner"]
TWO_PROCESSES = [*IN_PROCESS, "--direct_num_workers=2", "--direct_running_mode=multi_processing"]
CHECKPOINTS = [
    "--checkpointing_interval=1000",
    "--externalized_checkpoints_enabled",
    "--retain_externalized_checkpoints_on_cancellation",
]


def flink_flags(flink):
    return [
        "--runner=PortableRunner",
        f"--job_endpoint={flink.address}",
        "--environment_type=LOOPBACK",
        "--parallelism=2",
    ]


class Job:
    def __init__(self, process, log, runner):
        self._process, self._log, self._runner = process, log, runner
        self.flink = None

    def output(self):
        return self._log.read_text(errors="replace")

    def wait_for(self, condition, what):
        """Returns the first true value of `condition`. Fails if the job ends first."""
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not (value := condition()):
            if self._process.poll() is not None:
                self._fail(f"the job ended before {what}")
            if time.monotonic() > deadline:
                self._fail(f"gave up waiting until {what}")
            time.sleep(0.2)
        return value

    def finish(self):
        try:
            status = self._process.wait(PATIENCE_SECONDS)
        except subprocess.TimeoutExpired:
            self._fail("the job did not end")
        if status:
            self._fail(f"the job ended with status {status}")

    def _fail(self, message):
        where = f"\nThe runner's log is {self._runner.log}" if self._runner else ""
        failures = "".join(self.flink.failures()[-1:]) if self.flink else ""
        pytest.fail(f"{message}:\n{self.output()[-6000:]}{failures[:6000]}{where}")


@contextlib.contextmanager
def running(log, *arguments, runner=None, python=(sys.executable,)):
    """Runs Python with these arguments, and ends it with all that it started."""
    with log.open("wb") as output:
        process = subprocess.Popen(
            list(map(str, [*python, *arguments])),
            cwd=ROOT,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        yield Job(process, log, runner)
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


class Submitter:
    """Runs streaming jobs on the cluster, and cancels them. Later flags override earlier ones."""

    def __init__(self, cluster, folder):
        self._cluster, self._folder = cluster, folder

    @contextlib.contextmanager
    def __call__(self, *command, flags=(), **how):
        name = f"job-{uuid.uuid4().hex[:8]}"
        flags = [*flink_flags(self._cluster), *CHECKPOINTS, f"--job_name={name}", *flags]
        flags = {flag.partition("=")[0]: flag for flag in flags}.values()
        log = self._folder / f"{name}.log"
        with running(log, *command, *flags, runner=self._cluster, **how) as job:
            job.flink = FlinkJob(self._cluster.rest, name)
            try:
                yield job
            finally:
                job.flink.cancel()
