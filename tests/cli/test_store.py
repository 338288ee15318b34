"""`select --store` and `show`."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from beam_csm.io import read_members
from tests.io.samples import make_events

URL = "sqlite:///stores/shelves.db"
SELECT = f"-k 3 --oracle coverage --field tags --key note --keep note --store {URL}"


def stored():
    with closing(sqlite3.connect("stores/shelves.db")) as database:
        return sorted(database.execute("SELECT shelf_key, rank, id, gain, kept FROM shelves"))


def ranked(folder):
    return sorted((m.key, m.rank, m.id, m.gain, m.kept_json) for m in read_members(folder))


@pytest.mark.slow
def test_daily_jobs_keep_the_store_current_and_a_fresh_start_must_overwrite(cli, save):
    save("more.jsonl", make_events(120)[40:])
    save("less.jsonl", make_events(45)[40:])
    assert cli(f"select in.jsonl {SELECT} --output monday --save-state").code == 0
    assert stored() == ranked("monday") != []
    for _ in range(2):
        done = cli(f"select more.jsonl {SELECT} --output tuesday --overwrite --resume monday")
        assert (done.code, done.err, stored()) == (0, "", ranked("tuesday"))
    assert json.loads(Path("tuesday/run.json").read_text())["store"].endswith("/stores/shelves.db")

    behind = cli(f"select less.jsonl {SELECT} --output behind --resume monday")
    assert "another run has gone further" in behind.err
    refused = cli(f"select in.jsonl {SELECT} --output fresh")
    assert (refused.code, "already holds shelves" in refused.err) == (2, True)
    assert cli(f"select in.jsonl {SELECT} --output fresh --overwrite --id typo").code == 1
    assert (stored(), Path("fresh").exists()) == (ranked("tuesday"), False)

    assert cli(f"select less.jsonl {SELECT} --output fresh --overwrite").code == 0
    assert stored() == ranked("fresh")


def test_show_prints_a_shelf_as_harmless_text(cli, save):
    events = [{"id": "a", "tags": ["x"]}, {"id": "b\x1b[2J", "tags": ["y", "z"]}]
    save("in.jsonl", [event | {"note": "n"} for event in events])
    cli(f"select in.jsonl {SELECT} --output out")
    assert cli(f"show {URL} --key n").out.splitlines() == [
        "key n, seq 2, version 2: 2 members",
        r"  1  b\x1b[2J  2  note=n",
        r"  2  a         1  note=n",
    ]
    members = json.loads(cli(f"show {URL} --key n --json").out)["members"]
    assert members[1] == {"rank": 2, "id": "a", "gain": 1, "kept": {"note": "n"}}
    missing = cli(f"show {URL}")
    assert (missing.code, "give --key" in missing.err) == (1, True)


def test_a_mistake_in_the_flags_shows_no_password(cli):
    for url in ("redis://:hunter2@db", "postgresql://db/news?password=hunter2"):
        for line in (f"select in.jsonl {SELECT} --output out --store {url}", f"show {URL} {url}"):
            refused = cli(line)
            assert (refused.code, "***" in refused.err) == (2, True)
            assert "hunter2" not in refused.err
