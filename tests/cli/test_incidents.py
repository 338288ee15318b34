"""The summary counts what changed nothing."""

FLAGS = "-k 2 --oracle score --field s --time t --upsert --delete-when gone --save-state"


def test_deletes_that_miss_and_stale_versions(cli, save):
    save("monday.jsonl", [{"id": "a", "t": 2e9, "s": 1}, {"id": "b", "t": 2e9, "gone": True}])
    save("tuesday.jsonl", [{"id": "a", "t": 2e9 - n, "s": 5} for n in (1, 2)])
    monday = cli(f"select monday.jsonl --output monday {FLAGS}")
    assert monday.row("Missed").startswith("1 delete of an unknown id")
    tuesday = cli(f"select tuesday.jsonl --output tuesday --resume monday {FLAGS}")
    assert tuesday.row("Stale").startswith("2 versions came after a newer one")
    assert "Missed" not in tuesday.out


def test_a_shelf_that_has_outlived_its_successors(cli, save):
    rows = [{"id": n, "t": 2e9 + n, "s": 1 + n % 50} for n in range(100)]
    deletes = [{"id": row["id"], "t": 2e9 + 200, "gone": True} for row in rows if row["s"] > 10]
    save("log.jsonl", rows + deletes)
    outcome = cli(f"select log.jsonl --output out --max-candidates 16 {FLAGS}")
    assert "raise --max-candidates" in outcome.row("Outlived")
