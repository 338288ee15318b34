"""Every kind of store keeps the same promises. PostgreSQL and Redis are real servers."""

import json
import random
import sqlite3
import threading
import traceback
from contextlib import closing
from pathlib import Path

import apache_beam as beam
import psycopg
import pytest
import redis
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms.display import DisplayData

from beam_csm import Member, OptionError, Shelf
from beam_csm.io import ServerError, WriteShelves, read_shelf
from beam_csm.io.stores.store import Store
from scripts import services
from tests.runners.conftest import require

GOLDEN = Path(__file__).parents[1] / "golden" / "store-v1"
HOUR = "2024-01-31T09:00:00Z/2024-01-31T10:00:00Z"
SERVERS = [pytest.param(name, marks=pytest.mark.runners) for name in ("postgresql", "redis")]
every_kind = pytest.mark.parametrize("url", ["sqlite", *SERVERS], indirect=True)
sql_kinds = pytest.mark.parametrize("url", ["sqlite", SERVERS[0]], indirect=True)
every_server = pytest.mark.parametrize("url", SERVERS, indirect=True)
pytestmark = pytest.mark.xdist_group("stores")


def shelf(key, seq, *ids, window=None, kept="{}"):
    members = [Member(key, window, seq, n, id, 1 / n, kept) for n, id in enumerate(ids, 1)]
    return Shelf(key, window, seq, 1, members)


GOLDEN_SHELVES = [
    Shelf(
        *(None, None, 7, 3),
        [Member(None, None, 7, 1, "b", 2.5, '{"title":"B"}'), Member(None, None, 7, 2, "a", 0.1)],
    ),
    Shelf("emptied", None, 9, 4, []),
    shelf("météo", 5_000_000_000, "c", window=HOUR),
]


@pytest.fixture(scope="module")
def servers(tmp_path_factory, request):
    """Starts each kind when it is first needed."""
    started = {}

    def server(url_or_kind):
        if (kind := url_or_kind.partition(":")[0]) not in started:
            require(kind)
            running = getattr(services, kind)(tmp_path_factory.mktemp(kind))
            started[kind] = running.__enter__()
            request.addfinalizer(lambda: running.__exit__(None, None, None))
        return started[kind]

    return server


@pytest.fixture
def url(request, servers, tmp_path):
    """An empty database."""
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/a #1 %41.db"
    url = servers(request.param).address
    if request.param == "redis":
        redis.from_url(url).flushall()
    else:
        sql(url, "DROP SCHEMA public CASCADE; CREATE SCHEMA public")
    return url


def sql(url, statements):
    """Gives the rows of the last statement."""
    if url.startswith("sqlite"):
        connection = sqlite3.connect(url.removeprefix("sqlite:///"), isolation_level=None)
    else:
        connection = psycopg.connect(url, autocommit=True)
    with closing(connection):
        *_, last = [connection.execute(each) for each in statements.strip(";\n").split(";")]
        return last.fetchall() if last.description else None


def opened(url, retry_seconds=0):
    store = Store(url, retry_seconds)
    store.prepare()
    return closing(store)


def run(url, shelves, flags=(), **options):
    with beam.Pipeline("FnApiRunner", PipelineOptions(list(flags))) as pipeline:
        pipeline | beam.Create(shelves, reshuffle=False) | WriteShelves(url, **options)


@every_kind
def test_writers_that_race_repeat_and_shuffle_leave_the_latest_and_never_show_a_mixture(url):
    def version(key, seq):
        return shelf(key, seq, *(f"{seq}-{n}" for n in range(seq * 7 % 5)))

    def write(seed):
        draw = random.Random(seed)
        with closing(Store(url, 60)) as store:
            for seq in sorted(range(1, 42), key=lambda seq: seq + draw.gauss(0, 8)):
                store.write([version(key, seq) for key in draw.sample("abcd", 4)])

    with opened(url, 60) as store:
        writers = [threading.Thread(target=write, args=[seed]) for seed in range(3)]
        for writer in writers:
            writer.start()
        seen = []
        while any(writer.is_alive() for writer in writers):
            seen += filter(None, [store.read("a", "")])
        assert all(each == version("a", each.seq) for each in seen)
        assert [each.seq for each in seen] == sorted(each.seq for each in seen)
        assert [store.read(key, "") for key in "abcd"] == [version(key, 41) for key in "abcd"]


@every_kind
def test_an_emptied_shelf_has_no_rows_and_stays_empty(url):
    with opened(url) as store:
        written = [store.write([each]) for each in (shelf("a", 1, "x"), shelf("a", 2))]
        assert [*written, store.write([shelf("a", 1, "x")])] == [1, 1, 0]
    assert (read_shelf(url, "a"), read_shelf(url, "b")) == (shelf("a", 2), None)
    assert url.startswith("redis") or sql(url, "SELECT * FROM shelves") == []


@every_kind
def test_any_text_stays_data(url):
    long = random.Random(0).randbytes(4000).hex()
    texts = ["'); DROP TABLE shelves; --", '%s ? {0} "', "a\0b", "a\uffff0b", "\\N\t\n\\.", "*"]
    texts += ["😀", long, f"{long}x", ".format", "007"]
    shelves = [
        shelf(
            text, 1, *texts, kept=json.dumps({"t": text}, ensure_ascii=False).replace('": ', '":')
        )
        for text in texts
    ]
    run(url, shelves)
    assert [read_shelf(url, text) for text in texts] == shelves


@every_kind
def test_a_job_without_state_refuses_a_used_store_unless_it_overwrites(url):
    run(url, [shelf("a", 9, "old"), shelf("b", 9, "old"), shelf("a", 3, "older")])
    with pytest.raises(OptionError, match="already holds shelves"):
        run(url, [shelf("a", 10, "new")])
    run(f"{url}?table=other", [shelf("a", 1, "other")])
    run(url, [shelf("c", 1, "appended")], append=True)
    run(url, [shelf("d", 1, "restored")], ["--savepoint_path=somewhere"], overwrite=True)
    found = [read_shelf(url, key).members[0].id for key in "abcd"]
    assert found == ["old", "old", "appended", "restored"]

    run(url, [shelf("a", 1, "new")], overwrite=True)
    assert [read_shelf(url, key) for key in "ab"] == [shelf("a", 1, "new"), None]
    assert read_shelf(f"{url}?table=other", "a") == shelf("a", 1, "other")


@every_kind
def test_the_last_window_that_fits_is_read(url):
    later = HOUR.replace("31T", "31X")
    run(url, [shelf("7|x", 1, "late", window=later), shelf("7|x", 5, "early", window=HOUR)])
    assert read_shelf(url, [7, "x"]).window == later
    assert read_shelf(url, [7, "x"], "2024-01-31T09").window == HOUR
    assert read_shelf(url, [7, "x"], "2023") is None


@sql_kinds
def test_someone_elses_table_is_never_touched(url):
    sql(url, "CREATE TABLE shelves (books INTEGER); INSERT INTO shelves VALUES (3)")
    with pytest.raises(OptionError, match="the table shelves is not from beam-csm"):
        run(url, [], overwrite=True)
    assert sql(url, "SELECT * FROM shelves") == [(3,)]


@sql_kinds
def test_the_sql_layout_is_that_of_version_1(url):
    sql(url, (GOLDEN / "store.sql").read_text())
    assert [read_shelf(url, each.key) for each in GOLDEN_SHELVES] == GOLDEN_SHELVES
    run(f"{url}?table=new", GOLDEN_SHELVES)
    for suffix in ("", "_versions", "_format"):
        old, new = (sql(url, f"SELECT * FROM {name}{suffix}") for name in ("shelves", "new"))
        assert sorted(old) == sorted(new)
    sql(url, "UPDATE shelves_format SET version = 2")
    with pytest.raises(OptionError, match="newer beam-csm"):
        run(url, [], overwrite=True)


@pytest.mark.parametrize("url", SERVERS[1:], indirect=True)
def test_the_redis_layout_is_that_of_version_1_and_its_loss_is_noticed(url):
    client = redis.from_url(url, decode_responses=True)
    read = {
        "string": client.get,
        "hash": client.hgetall,
        "set": lambda k: sorted(client.smembers(k)),
    }
    with opened(url) as store:
        store.write(GOLDEN_SHELVES)
        stored = {key: read[client.type(key)](key) for key in client.scan_iter()}
        assert stored == json.loads((GOLDEN / "redis.json").read_text())
        assert [read_shelf(url, each.key) for each in GOLDEN_SHELVES] == GOLDEN_SHELVES
        client.flushall()
        with pytest.raises(ServerError, match="has lost its data"):
            store.write(GOLDEN_SHELVES)


@every_server
def test_a_writer_waits_for_a_server_that_is_away_and_then_fails(url, servers, caplog):
    server, password = servers(url), url.partition("@")[0].rpartition(":")[2]
    with opened(url, 60) as patient, opened(url, 0.5) as hasty:
        patient.write([shelf("before", 1, "x")])
        server.kill()
        try:
            with pytest.raises(ServerError) as failure:
                hasty.write([shelf("lost", 1, "x")])
            writer = threading.Thread(target=patient.write, args=[[shelf("during", 1, "y")]])
            writer.start()
        finally:
            server.start_again()
        writer.join()
    assert [read_shelf(url, key) for key in ("before", "during", "lost")] == [
        *(shelf("before", 1, "x"), shelf("during", 1, "y"), None)
    ]
    assert "Trying again" in caplog.text
    assert password not in caplog.text + "".join(traceback.format_exception(failure.value))


@every_server
@pytest.mark.parametrize(
    "secret", ["hunter2", "hun@ter2", "hun/ter2", "hun?ter2", "hun#ter2", "hun%ter2", "[hunter2]"]
)
def test_a_wrong_password_is_not_shown(url, secret):
    start, _, rest = url.partition("@")
    wrong = f"{start.rpartition(':')[0]}:{secret}@{rest}"
    with pytest.raises((ServerError, OptionError)) as failure:
        read_shelf(wrong)
    said = "".join(traceback.format_exception(failure.value))
    assert ("hun" in said, "ter2" in said) == (False, False)


def test_display_data_has_no_password():
    write = WriteShelves("postgresql://me:hunter2@db/news?password=hunter2&table=top")
    assert [item.value for item in DisplayData.create_from(write).items] == [
        "postgresql://db/news?table=top"
    ]


@pytest.mark.parametrize(
    ("wrong", "reason"),
    [
        ("shelves.db", "has the form"),
        ("mysql://db/news", "has the form"),
        ("sqlite://shelves.db", "sqlite:///FILE"),
        ("sqlite:///:memory:", "sqlite:///FILE"),
        ("sqlite:///a.db?tabel=x", "sqlite:///FILE"),
        ('sqlite:///a.db?table=x";--', "table=NAME"),
        ("redis://db/shelves", "is a number"),
    ],
)
def test_a_wrong_url_is_refused(wrong, reason):
    with pytest.raises(OptionError, match=reason):
        WriteShelves(wrong)


def test_reading_creates_no_file(tmp_path):
    with pytest.raises(OptionError, match="no job has written"):
        read_shelf(f"sqlite:///{tmp_path}/typo.db")
    assert list(tmp_path.iterdir()) == []
