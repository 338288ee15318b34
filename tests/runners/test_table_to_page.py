"""The whole way: PostgreSQL, Debezium's own engine, Kafka, Flink and a store in Redis."""

import random

import psycopg
import pytest

from beam_csm.io import read_rejected, read_shelf
from scripts import services
from tests.runners.conftest import require
from tests.runners.jobs import CLI

pytestmark = pytest.mark.runners

TOPIC, SECTIONS, IDS = "db.public.stories", ("art", "météo", "sport"), 40
# Uncompressed, a long title is stored outside its row, and an update then leaves it out of the log.
TABLE = """
    CREATE TABLE stories (id integer PRIMARY KEY, section text NOT NULL, title text NOT NULL,
        points numeric(8, 2) NOT NULL, day date NOT NULL DEFAULT '2024-05-01');
    ALTER TABLE stories ALTER title SET STORAGE EXTERNAL
"""
BEST = """
    SELECT id::text, points::float8, title, day::text FROM stories WHERE section = %s
    ORDER BY points DESC LIMIT 3
"""


class Table:
    def __init__(self, connection):
        self.execute, self._draw = connection.execute, random.Random(0)
        self._points = iter(self._draw.sample(range(1, 100_000), 1000))
        self.execute(TABLE)

    def edit(self, count=60):
        for _ in range(count):
            id, section = self._draw.randrange(IDS), self._draw.choice(SECTIONS)
            points, chance = next(self._points) / 100, self._draw.random()
            title = f"Story {points}".ljust(3000 * (id % 2), "!")
            if chance < 0.15:
                self.execute("DELETE FROM stories WHERE id = %s", [id])
            elif chance < 0.4:
                move = "UPDATE stories SET section = %s, title = %s WHERE id = %s"
                self.execute(move, [section, title, id])
            else:
                insert = "INSERT INTO stories VALUES (%s, %s, %s, %s) ON CONFLICT (id) DO "
                vote = "UPDATE SET points = excluded.points"
                self.execute(insert + vote, [id, section, title, points])

    def page(self):
        return {section: self.execute(BEST, [section]).fetchall() for section in SECTIONS}


def page_in(url):
    shelves = {section: read_shelf(url, section) for section in SECTIONS}
    return {
        section: [(m.id, round(m.gain, 2), m.kept["title"], m.kept["day"]) for m in shelf.members]
        for section, shelf in shelves.items()
        if shelf
    }


def test_the_page_is_what_the_table_implies_across_a_killed_worker_and_a_restart_of_the_store(
    cluster, submit, broker, expansion, tmp_path
):
    for name in ("postgresql", "redis", "debezium"):
        require(name)
    broker.create(TOPIC, timestamp_type="LogAppendTime")
    with (
        services.postgresql(tmp_path) as database,
        services.redis(tmp_path) as store,
        psycopg.connect(database.address, autocommit=True) as connection,
    ):
        table = Table(connection)
        table.edit()
        command = [*CLI, "select", broker.url(TOPIC), "--changes", "debezium", "-k", 3]
        command += ["--oracle", "score", "--field", "points", "--key", "section", "--key-groups", 4]
        command += ["--keep", "title", "--keep", "day", "--store", store.address]
        command += ["--output", tmp_path / "out", "--kafka-expansion-service", expansion]
        command += ["--kafka-timestamp-type", "LogAppendTime"]

        def await_page(what):
            job.wait_for(lambda: page_in(store.address) == table.page(), what)

        with (
            services.debezium(tmp_path, database.address, broker.servers),
            submit(*command, flags=["--parallelism=3"]) as job,
        ):
            job.wait_for(job.flink.checkpoint, "there was a checkpoint")
            await_page("the snapshot was on the page")

            table.edit()
            cluster.task_managers[0].kill()
            table.edit()
            cluster.task_managers[0] = cluster.start_task_manager()
            await_page("the job had got over its loss")
            assert job.flink.failures(), "the task manager had no part in the job"

            store.kill()
            table.execute("TRUNCATE stories")
            table.edit(120)
            job.wait_for(lambda: "Trying again" in job.output(), "the store was missed")
            store.start_again()
            await_page("the store had caught up")

        assert all(table.page().values())
        assert list(read_rejected(tmp_path / "out")) == []
        password = store.address.partition("@")[0].rpartition(":")[2]
        assert password not in job.output() + (tmp_path / "out" / "run.json").read_text()
