"""What only a process of its own can show."""

import os
import subprocess
import sys

import numba
import pytest

from beam_csm.cli import startup
from beam_csm.cli.select import command
from beam_csm.io import read_deltas
from tests.io.golden_records import FOLDER
from tests.io.samples import make_events

COVER = "-k 4 --oracle coverage --field tags --keep note"
TWO_PROCESSES = "--direct_num_workers 2 --direct_running_mode multi_processing"


def python(*arguments, **environment):
    command = [sys.executable, *arguments]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)


@pytest.mark.parametrize(
    "line", [["select", "--help"], ["plan", "-k", "20"], ["replay", FOLDER / "jsonl"]]
)
def test_quick_commands_import_nothing_heavy(line):
    done = python("-X", "importtime", "-m", "beam_csm", *line)
    imported = {row.rpartition("|")[2].strip() for row in done.stderr.splitlines()}
    assert (done.returncode, "beam_csm.cli" in imported) == (0, True)
    assert imported.isdisjoint({"apache_beam", "numba", "pyarrow", "scipy"})


@pytest.mark.slow
def test_two_worker_processes_agree_and_say_nothing(cli, save):
    save("more.jsonl", make_events(80)[40:])
    line = f"select in.jsonl more.jsonl {COVER} --key note"
    cli(f"{line} --output one")
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    done = python("-m", "beam_csm", *f"{line} --output two {TWO_PROCESSES}".split(), **ascii_only)
    assert (done.returncode, done.stderr) == (0, "")
    assert "caf\\xe9" in done.stdout
    assert list(read_deltas("two")) == list(read_deltas("one")) != []


def test_beams_warning_about_a_missing_extra_does_not_precede_an_error():
    without_gcp = "import sys; sys.modules['apitools'] = None; from beam_csm.cli import main; "
    done = python("-c", without_gcp + "sys.exit(main(['select', '--outptu', 'x']))")
    assert done.stderr == "beam-csm: error: unknown flag --outptu; did you mean --output?\n"


def test_a_local_run_leaves_out_beams_optional_parts(cli):
    cli(f"select in.jsonl {COVER} --output inside")
    program = "import sys; from beam_csm.cli import main; main(); print(*sys.modules)"
    done = python("-c", program, *f"select in.jsonl {COVER} --output own".split())
    assert {"boto3", "google.cloud.storage", "pandas"}.isdisjoint(done.stdout.split())
    assert (done.stderr, list(read_deltas("own"))) == ("", list(read_deltas("inside")))


@pytest.mark.parametrize(
    ("flags", "is_local"),
    [
        ("in.jsonl --until 2024-01-01T00:00:00Z --time t --routine local-search", True),
        ("s3://bucket/in.jsonl", False),
        ("in.jsonl --output gs://bucket/out", False),
        ("in.jsonl --resume gs://bucket/out", False),
        ("in.jsonl --weights gs://bucket/weights.json", False),
        ("in.jsonl --kafka-output kafka://127.0.0.1:1/out", False),
        ("in.jsonl --oracle mine:value", False),
        ("in.jsonl --routine mine:solve", False),
        ("in.jsonl --runner FnApiRunner", False),
    ],
)
def test_any_other_run_gets_all_of_beam(cli, monkeypatch, flags, is_local):
    seen = []
    monkeypatch.setattr(command, "run", lambda args: seen.append(command._is_self_contained(args)))
    cli(f"select {'' if '--output' in flags else '--output out'} {COVER} {flags}")
    assert seen == [is_local]


@pytest.mark.parametrize("is_terminal", [True, False])
def test_only_a_terminal_is_told_of_compiling_and_only_once(monkeypatch, capsys, is_terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    same = numba.njit(lambda x: x)
    with startup.notice_of_compiling():
        same(1), same(1.5)
    assert capsys.readouterr().err.count(startup.COMPILING) == is_terminal
    with startup.notice_of_compiling():
        same(2)
    assert capsys.readouterr().err == ""
