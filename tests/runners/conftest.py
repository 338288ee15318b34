"""Real runners, each started through scripts/services.py and shared by the tests that can."""

import functools
import io
import os
import subprocess
import tarfile

import pytest

from scripts import services
from tests.runners.jobs import IN_PROCESS, ROOT, TWO_PROCESSES, Submitter, flink_flags
from tests.runners.topics import Broker


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Calls this folder's tests slow, and lets one Flink run at a time.

    So one process runs all that need it, and starts its cluster last.
    """
    for item in items:
        if item.path.parent.name == "runners":
            item.add_marker(pytest.mark.slow)
        if {"flink", "broker", "installed"} & set(item.fixturenames) or (
            item.get_closest_marker("runners") and "flink" in item.name
        ):
            item.add_marker(pytest.mark.xdist_group("flink"))
    items.sort(key=lambda item: "cluster" in item.fixturenames)


def lacking(reason):
    if os.environ.get("CI", "").lower() == "true":
        pytest.fail(f"CI may not skip this test: {reason}", pytrace=False)
    pytest.skip(reason)


def require(name):
    if reason := services.why_unavailable(name):
        lacking(reason)


@pytest.fixture(scope="session")
def source_of(tmp_path_factory):
    """Gives the tree of a release, by its commit."""

    @functools.cache
    def extract(commit):
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
        if archive.returncode:
            lacking(f"this clone's history lacks the release {commit}: run git fetch --unshallow")
        folder = tmp_path_factory.mktemp(f"source-{commit}")
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tree:
            tree.extractall(folder, filter="data")
        return folder

    return extract


@pytest.fixture(scope="session")
def installed(source_of, tmp_path_factory):
    """Gives the start of a command for a Python that imports a release, wherever it runs.

    Each release is installed once, so all its tests share what numba compiles.
    """

    @functools.cache
    def install(commit):
        return services.install_wheel(source_of(commit), tmp_path_factory.mktemp(commit)), "-I"

    return install


@pytest.fixture(scope="session")
def prism_flags():
    require("prism")
    return ["--runner=PrismRunner", f"--prism_location={services.prism_binary()}"]


@pytest.fixture(scope="module")
def flink(tmp_path_factory):
    require("flink")
    with services.flink(tmp_path_factory.mktemp("flink")) as service:
        yield service


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    require("flink")
    with services.cluster(tmp_path_factory.mktemp("cluster"), light=True) as started:
        yield started


@pytest.fixture
def submit(cluster, tmp_path):
    return Submitter(cluster, tmp_path)


@pytest.fixture(scope="session")
def expansion(tmp_path_factory):
    require("flink")
    with services.expansion(tmp_path_factory.mktemp("expansion")) as service:
        yield service.address


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    require("kafka")
    with services.kafka(tmp_path_factory.mktemp("kafka")) as service:
        yield Broker(service)


@pytest.fixture
def runner_flags(request):
    """Beam's flags for the runner that a test is parametrized with."""
    if request.param == "flink":
        return flink_flags(request.getfixturevalue("flink"))
    if request.param == "prism":
        return request.getfixturevalue("prism_flags")
    return TWO_PROCESSES if request.param == "two processes" else IN_PROCESS
