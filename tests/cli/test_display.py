"""The summary, the plan and the progress line."""

import re
import sys
import time
from pathlib import Path

import pytest

from beam_csm import Snapshot
from beam_csm.cli import running, terminal
from beam_csm.cli.flags.option_flags import duration
from beam_csm.cli.select import progress
from beam_csm.cli.select.summary import Summary
from beam_csm.io import read_deltas, read_snapshots
from beam_csm.io.encoding import encode

COVER = "--output out -k 4 --oracle coverage --field tags"


def test_the_summary_states_what_the_files_hold(cli):
    outcome = cli(f"select in.jsonl {COVER} --max-changes 1")
    (snapshot,), deltas = read_snapshots("out"), list(read_deltas("out"))
    share = int(100 * snapshot.value / snapshot.upper_bound)
    assert outcome.row("Value") == f"{snapshot.value:g}, at least {share}% of the best possible"
    assert [outcome.row(label) for label in ("Events", "Members", "Output")] == ["40", "4", "out"]
    assert outcome.row("Changes") == (
        f"{len(deltas)} added and {len(deltas) - 4} removed in {len(deltas)} deltas; "
        "at most 1 added at once (the bound is 1)"
    )
    head, *ranked = map(str.split, outcome.out.splitlines()[:5])
    assert (head, {row[2] for row in ranked}) == (["rank", "gain", "id"], set(snapshot.members))
    assert sum(float(row[1]) for row in ranked) == snapshot.value


@pytest.mark.parametrize(("share", "text"), [(0.9799, "97%"), (0.29, "29%"), (0.99999, "99%")])
def test_a_share_is_rounded_down(share, text):
    assert terminal.percent(share) == text


def test_ten_thousand_keys_fit_on_a_screen(tmp_path, capsys):
    snapshots = (
        Snapshot(f"key{n}", None, n + 1, 1, ["a"], 1, 1 if n else 2, "swapping", 0.25, 1, True)
        for n in range(10_000)
    )
    (tmp_path / "snapshots.jsonl").write_bytes(b"\n".join(map(encode, snapshots)))
    Summary.of(str(tmp_path)).print()
    out = capsys.readouterr().out
    assert len(out.splitlines()) < 25
    assert "key9999" in out
    assert "10,000 in 10,000 keys" in out
    assert "at least 99% of the best possible in total, and at least 50% in each" in out


def test_users_text_cannot_drive_the_terminal(cli, save):
    hostile = "\x1b[2J\x9b\r\u202e"
    save("x.jsonl", [{"id": hostile, "tags": "a", "note": hostile}, {"id": "b", hostile: 1}])
    outcomes = [
        cli(f"select x.jsonl {COVER} --keep note"),
        cli("replay out"),
        cli(f"select x.jsonl {COVER} --overwrite --id b --key note --field nope"),
    ]
    for outcome in outcomes[:2]:
        assert outcome.out.count(r"\x1b[2J\x9b\r\u202e") >= 2
    assert all(text.replace("\n", "").isprintable() for _, *texts in outcomes for text in texts)


def test_progress_shows_on_a_terminal_and_is_then_cleared(cli, monkeypatch):
    def run_and_wait_for_a_redraw(pipeline, verbose):
        run(pipeline, verbose)
        deadline = time.monotonic() + 30
        while not any("deltas" in text for text in written) and time.monotonic() < deadline:
            time.sleep(0.01)

    run, written = running.run, []
    monkeypatch.setattr(running, "run", run_and_wait_for_a_redraw)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(sys.stderr, "write", written.append)
    monkeypatch.setenv("TERM", "xterm")
    assert cli(f"select in.jsonl {COVER}").row("Events") == "40"
    assert "40 records read" in written[-2]
    assert written[-1] == "\r\x1b[K"


def test_plan_shows_the_papers_integers(cli):
    outcome = cli("plan -k 1000 --epsilon 0.1 --routine greedy-with-certificate")
    assert outcome.row("Algorithm") == "check-point"
    assert "guarded-swap's 0.316" in outcome.row("Why")
    assert outcome.row("Floor").startswith("0.374: ")  # 0.51 × 800/1000 × (1 − 1/12)
    assert "at most 101 added" in outcome.row("Bound")
    integers = [outcome.row(label).split()[0] for label in ("Block", "Check-point", "Moves")]
    assert integers == ["100", "800", "100"]
    assert outcome.row("Sub-block") == "8 ticks, drawn from 12 in a block"


def test_plan_for_one_change(cli):
    outcome = cli("plan -k 1 --max-changes 1 --algorithm guarded-swap")
    assert outcome.row("Floor").startswith("0.250: in expectation, at least 25% of the best")
    assert "Block" not in outcome.out


def test_plan_knows_what_a_routine_proves_for_coverage(cli):
    line = "plan -k 5 --algorithm check-point --routine min-max-sampling"
    assert cli(line).row("Routine") < cli(f"{line} --oracle coverage").row("Routine")


@pytest.mark.parametrize("line", ["plan", "plan -k 0", "plan -k 5 --runner X", "selct"])
def test_mistakes_in_other_commands(cli, line):
    outcome = cli(line)
    assert (outcome.code, outcome.err.count("\n")) == (2, 1)


@pytest.mark.parametrize(
    ("text", "seconds"), [("90", 90), ("250ms", 0.25), ("1.5h", 5400), ("1d1m", 86460)]
)
def test_durations(text, seconds):
    assert duration(text) == seconds


@pytest.mark.parametrize("command", ["select", "plan", "replay", "report", "show"])
def test_the_manual_has_every_flag(cli, command):
    manual = (Path(__file__).parents[2] / "docs" / "cli.md").read_text()
    flags = set(re.findall(r"^  (--[a-z-]+)", cli(f"{command} --help").out, re.MULTILINE))
    assert flags
    assert {flag for flag in flags if not re.search(f"`{flag}[ `]", manual)} == set()
