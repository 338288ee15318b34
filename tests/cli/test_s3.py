"""The commands against moto's S3 server, on loopback."""

import os
import uuid
from pathlib import Path

import boto3
import pytest
from apache_beam.io.filesystems import FileSystems
from moto.server import ThreadedMotoServer

from beam_csm import io
from tests.io.samples import FORMATS, make_events

COVER = "-k 3 --oracle coverage --field tags --keep note"


@pytest.fixture(scope="module")
def endpoint():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def bucket(endpoint, monkeypatch):
    """A new bucket with one file, in a process that has made no pipeline yet."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    settings = {
        "ACCESS_KEY_ID": "made-up",
        "SECRET_ACCESS_KEY": "made-up",
        "DEFAULT_REGION": "us-east-1",
        "EC2_METADATA_DISABLED": "true",
        "CONFIG_FILE": os.devnull,
        "SHARED_CREDENTIALS_FILE": os.devnull,
        "ENDPOINT_URL": endpoint,
    }
    for name, value in settings.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    monkeypatch.setattr(FileSystems, "_pipeline_options", None)
    # Beam makes a session for each call, which takes most of the time.
    monkeypatch.setattr(boto3.session, "Session", lambda one=boto3.Session(), **_: one)  # noqa: B008
    made = boto3.Session().resource("s3").create_bucket(Bucket=uuid.uuid4().hex)
    made.put_object(Key="in/part=a/0.parquet", Body=FORMATS["parquet"](make_events(40)))
    return made


@pytest.mark.slow
def test_select_replay_and_report(cli, bucket):
    url = f"s3://{bucket.name}"
    assert cli(f"select in.jsonl {COVER} --output here").code == 0
    FileSystems.set_options(None)
    command = f"select {url}/in {COVER} --output {url}/out --members-format parquet --save-state"
    assert cli(command).code == 0
    assert "already holds" in cli(command).err
    assert cli(f"{command} --overwrite --output-format avro").code == 0
    assert {file.key for file in bucket.objects.filter(Prefix="out/")} == {
        *(f"out/{name}.avro" for name in ("deltas", "snapshots", "rejected")),
        *("out/members.parquet", "out/run.json", "out/beam-csm-state.avro"),
    }
    FileSystems.set_options(None)
    assert cli(f"replay {url}/out") == cli("replay here")
    assert cli(f"report {url}/out/ --output {url}/page.html").code == 0
    assert b"<html" in bucket.Object("page.html").get()["Body"].read()
    outcome = cli(f"select in.jsonl {COVER} --output next --resume {url}/out")
    assert outcome.row("Events").startswith("40")
    assert list(io.read_members(f"{url}/out")) == list(io.read_members("here"))


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["", "/", "/in/*/*.parquet", "/in/part=a/**/*.parquet"])
def test_patterns_with_no_pipeline(bucket, pattern):
    events = list(io.read_events(f"s3://{bucket.name}{pattern}"))
    assert events == [event | {"part": "a"} for event in make_events(40)]


def test_flags_name_the_server(cli, bucket, endpoint, monkeypatch):
    other = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    asked = []
    other.start()
    flag = f"--s3_endpoint_url http://127.0.0.1:{other.get_host_and_port()[1]}"
    boto3.session.Session().events.register(
        "before-send", lambda request, **_: asked.append(request.url)
    )
    try:
        assert cli(f"select in.jsonl {COVER} --output s3://{bucket.name} {flag}").code == 0
        FileSystems.set_options(None)
        assert "3 members" in cli(f"replay s3://{bucket.name} {flag}").out
    finally:
        other.stop()
    assert asked
    assert not [url for url in asked if url.startswith(f"{endpoint}/")]


def test_what_is_missing_is_named(cli, bucket):
    assert "no file matches s3://absent/in" in cli(f"select s3://absent/in {COVER} --output o").err
    outcome = cli(f"select in.jsonl {COVER} --output s3://absent/out")
    assert outcome.code == 1
    assert "s3://absent/out/run.json: " in outcome.err
    assert "bucket does not exist" in outcome.err
    assert not Path("o").exists()


def test_a_delta_table_is_refused(cli, bucket):
    bucket.put_object(Key="in/_delta_log/00000000000000000000.json", Body=b"{}")
    assert "Delta Lake" in cli(f"select s3://{bucket.name}/in {COVER} --output o").err


def test_retries_are_not_silent(cli, bucket, monkeypatch):
    monkeypatch.setattr("apache_beam.utils.retry.Clock.sleep", lambda *_: None)
    monkeypatch.setattr(boto3.session, "Session", lambda **_: boto3.Session())
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)
    outcome = cli(f"replay s3://{bucket.name}")
    assert outcome.code == 1
    assert outcome.err.count("warning: trying again after") == 1
    assert outcome.err.endswith("Unable to locate credentials\n")


@pytest.mark.parametrize(
    ("library", "message"), [(None, "needs apache-beam[hadoop]"), (object(), "give --hdfs_host")]
)
def test_hdfs_says_what_it_lacks(cli, monkeypatch, library, message):
    monkeypatch.setattr(FileSystems, "_pipeline_options", None)
    monkeypatch.setattr("apache_beam.io.hadoopfilesystem.hdfs", library)
    assert message in cli("replay hdfs://out").err
