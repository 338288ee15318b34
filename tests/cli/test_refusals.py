"""Mistakes end in one line and exit code 2, and cost no files."""

import os
from pathlib import Path

import pytest

from beam_csm.cli import running
from beam_csm.cli.select import peek
from tests.cli.flags import overridden

COVER = "-k 4 --oracle coverage --field tags"
EARLIER = {"deltas.jsonl": "old", "rejected-00001-of-00002.avro": "old"}


def contents(folder):
    return {path.name: path.read_text() for path in Path(folder).iterdir()}


@pytest.fixture
def earlier(cli):
    os.mkdir("out")
    for name, text in EARLIER.items():
        Path("out", name).write_text(text)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-k 0", "k must be at least 1"),
        ("-k 1000000", "k must be at most 100,000"),
        ("-k many", "invalid int value: 'many'"),
        ("--max-changes 2 --epsilon 0.1", "not both"),
        ("--max-candidates lots", "not a number, auto or none"),
        ("--algorithm best", "algorithm must be one of"),
        ("--oracle covrage", "did you mean coverage?"),
        ("--bandwidth 1", "--bandwidth does not apply to --oracle coverage"),
        ("--oracle log-det --field size --bandwidth nan", "bandwidth must be"),
        ("--oracle score --field size --field id", "takes one --field"),
        ("--oracle no_such_module:f", "No module named 'no_such_module'"),
        ("--oracle json:nope", "json has no 'nope'"),
        ("--oracle json:dumps --field tags", "--field does not apply"),
        ("--weights nope.json", "--weights: no file matches nope.json"),
        ("--weights in.jsonl", "fields item and weight"),
        ("--weights negative.json", "negative"),
        ("--oracle facility-location --field tags --reference in.jsonl", "reference"),
        ("--max-chnages 2", "unknown flag --max-chnages; did you mean --max-changes?"),
        ("--max_changes=2", "did you mean --max-changes?"),
        ("--max 2", "unknown flag --max"),
        ("--runer PrismRunner", "did you mean --runner?"),
        ("--checkpointing_interval 5", "unknown flag"),
        ("--runner Nope", "--runner Nope cannot be used"),
        ("--direct_num_workers two", "invalid int value: 'two'"),
        ("--window 1h", "--window needs --time"),
        ("--window soon --time size", "not a duration"),
        ("--window 0 --time size", "at least 1ms"),
        ("--oracle text", "needs --field, to say what it reads; several --oracle make a sum"),
        ("--oracle text --field note --split ,", "--split does not apply to --oracle text"),
        ("--term-weight -1", "--term-weight must be a number of at least 0"),
        ("--window-period 1m", "--window-period needs --window"),
        ("--time size --window 1m --window-period 1h", "would fall between"),
        ("--time size --window 7d --window-period 1s", "at most 10,000 windows"),
        ("--max-age 1d", "--max-age needs --time"),
        ("--time-format days", "--time-format needs --time"),
        ("--time size --time-format yyyy", "strptime format such as"),
        ("--allowed-lateness 1m", "needs --window"),
        ("--snapshot-every 0", "snapshot_every must be"),
        ("--output-shards 0", "shards must be"),
        ("--append", "--append is for a job that reads a topic"),
        ("--kafka-group g", "--kafka-group applies to a Kafka topic"),
        ("--encoding klingon", "not a text encoding"),
        ("--format avro", "in.jsonl is not Avro"),
        ("nope*.jsonl", "no file matches nope*.jsonl"),
        ("--output in.jsonl/out", "is a file, not a folder"),
        ("out/deltas.jsonl", "would be read as input"),
        (".", "would be read as input"),
        ("--output . *.jsonl", "would be read as input"),
        ("o*", "would be read as input"),
        ("--output a/b **/*.jsonl", "would be read as input"),
    ],
)
def test_a_mistake_stops_the_run_before_it_overwrites(cli, earlier, monkeypatch, flags, message):
    monkeypatch.setattr(running, "run", lambda *_: pytest.fail("the pipeline started"))
    Path("negative.json").write_text('{"t1": -1}')
    outcome = cli(f"select in.jsonl --overwrite {overridden(f'--output out {COVER}', flags)}")
    assert (outcome.code, outcome.out) == (2, "")
    assert message in outcome.err.splitlines()[-1]
    assert "Traceback" not in outcome.err
    assert contents("out") == EARLIER


def test_earlier_output_needs_overwrite(cli, earlier):
    outcome = cli(f"select in.jsonl --output out {COVER}")
    assert (outcome.code, contents("out")) == (2, EARLIER)
    assert "--overwrite" in outcome.err


def test_overwrite_removes_our_files_alone(cli, earlier):
    for name in ("notes.txt", "deltas-backup.jsonl"):
        Path("out", name).write_text("mine")
    assert cli(f"select in.jsonl --output out --overwrite {COVER}").code == 0
    found = contents("out")
    assert (found.pop("notes.txt"), found.pop("deltas-backup.jsonl")) == ("mine", "mine")
    assert set(found) == {
        "run.json",
        *(f"{name}.jsonl" for name in ("deltas", "snapshots", "rejected", "members")),
    }


def test_another_programs_run_json_is_not_ours_to_replace(cli, earlier):
    Path("out/run.json").write_text('{"version": 1, "learning_rate": 0.1}')
    assert cli(f"select in.jsonl --output out --overwrite {COVER}").code == 2
    assert "learning_rate" in contents("out")["run.json"]


def test_a_misspelt_field_does_not_cost_the_earlier_output(cli, earlier):
    outcome = cli(f"select in.jsonl --output out --overwrite {COVER} --key nope")
    assert (outcome.code, contents("out")) == (1, EARLIER)
    assert "missing field 'nope'" in outcome.err


def test_bad_first_records_do_not_stop_an_overwrite(cli, earlier, save):
    save("late.jsonl", [0] * 9000 + [{"tags": "a"}])
    assert cli(f"select late.jsonl --output out --overwrite {COVER}").row("Events") == "1"


def test_a_later_file_that_cannot_be_read(cli, earlier, monkeypatch):
    monkeypatch.setattr(peek, "_FILES_OPENED", 1)
    Path("z.avro").write_text("not Avro")
    message = "beam-csm: error: z.avro is not Avro: it starts with b'not Avro'\n"
    before_the_run = cli(f"select in.jsonl z.avro --output out --overwrite {COVER}")
    assert (before_the_run, contents("out")) == ((2, "", message), EARLIER)
    assert cli(f"select in.jsonl z.avro --output new {COVER}") == (2, "", message)
    assert cli(f"select in.jsonl --output new {COVER}").code == 0


@pytest.mark.parametrize(
    ("raised", "code", "message"),
    [
        ("StateError('made under another k')", 1, "error: made under another k\n"),
        ("OptionError('too many events')", 2, "error: too many events\n"),
        ("KeyError('oops')", 1, "the pipeline failed: KeyError"),
    ],
)
def test_an_error_inside_the_pipeline_is_one_line(cli, raised, code, message):
    module = f"raises_{raised[:3].lower()}"
    Path(f"{module}.py").write_text(
        "import apache_beam as beam\n"
        "from beam_csm import OptionError, StateError, oracles\n"
        f"def fail(_): raise {raised}\n"
        "class Failing(oracles.Coverage):\n"
        "    def expand(self, events): return super().expand(events | beam.Map(fail))\n"
    )
    outcome = cli(f"select in.jsonl --output out -k 4 --oracle {module}:Failing --field tags")
    assert (outcome.code, outcome.err.count("\n")) == (code, 1)
    assert message in outcome.err
