"""What `select` makes of the first records, before a pipeline runs."""

from pathlib import Path

import pytest

from beam_csm.cli import running
from beam_csm.cli.select import first_look
from beam_csm.io import outputs

SELECT = "select x.jsonl --output out -k 4"
COVER = "--oracle coverage --field tags"
STORY = {"id": 1, "op": "put", "at": "2024-01-31", "tags": "a", "site": "x", "points": 3}
DELETE = {"id": 1, "op": "drop", "at": "2024-02-01"}


@pytest.fixture(autouse=True)
def no_pipeline(monkeypatch):
    """A command that gets as far as its pipeline ends with the code for an interrupt."""

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(running, "run", interrupt)


def started(outcome):
    return outcome.code == 130


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--field tagz", "--field: x.jsonl, line 1: missing field 'tagz' (did you mean 'tags'?)"),
        ("--field links.ulr", "--field: x.jsonl, line 2: missing field 'links.ulr'"),
        ("--oracle score --field pionts", "missing field 'pionts'"),
        ("--field no_*", "missing field 'no_*'"),
        ("--id di", "--id: "),
        ("--time day", "give --time-format (time_format=) '%m/%d/%Y'"),
        ("--relevance pionts", "--relevance: "),
        ("--cap stie=2", "--cap: "),
        ("--time at --max-age 1d --age-from born", "--age-from: "),
    ],
)
def test_a_mistyped_field_fails_before_the_run_and_leaves_no_output(cli, save, flags, message):
    save("x.jsonl", [STORY | {"links": links, "day": "5/28/2016"} for links in ([], [{"url": 1}])])
    outcome = cli(f"{SELECT} {COVER} {flags}")
    assert (outcome.code, outcome.err.count("\n"), Path("out").exists()) == (1, 1, False)
    assert message in outcome.err


def test_a_field_that_comes_late_is_no_mistake(cli, save, monkeypatch):
    monkeypatch.setattr(first_look, "_EVENTS_READ_BEFORE_A_NOTICE", 100)
    save("x.jsonl", [{"other": 1}] * 9000 + [STORY])
    outcome = cli(f"{SELECT} {COVER}")
    assert started(outcome)
    assert outcome.err.count("still looking") == 1


def test_deletes_need_none_of_the_other_fields(cli, save):
    save("x.jsonl", [DELETE])
    Path("out").mkdir()
    Path("out/deltas.jsonl").touch()
    outcome = cli(f"{SELECT} {COVER} --delete-when op=drop --relevance points --overwrite")
    assert started(outcome)
    assert "warning" not in outcome.err


def test_fields_of_rules_are_fitted_to_the_input_and_recorded(cli, save):
    save("x.jsonl", [STORY, DELETE])
    rules = "--relevance Points --cap SITE=2 --delete-when Op=drop --age-from AT --max-age 1h"
    assert started(cli(f"{SELECT} {COVER} --time at {rules}"))
    assert outputs.read_run("out")["rules"] == {
        "relevance": "points",
        "caps": {"site": 2},
        "delete_when": "op=drop",
        "age_from": "at",
        "max_age": 3600,
    }


@pytest.mark.parametrize(
    ("event", "flags", "warning"),
    [
        (
            {},
            "--keep stie",
            "has a usable 'stie': x.jsonl, line 1: missing field 'stie' (did you mean 'site'?)",
        ),
        ({"site": "X "}, "--key site", "both 'x' and 'X '"),
        ({"site": "X"}, "--cap site=1", "both 'x' and 'X'"),
        ({"tags": "NULL"}, "", "the text NULL"),
        ({}, "--delete-when opp=drop", "none of the first 2 events has this field"),
        ({}, "--pin-when op=pin", "none of the first 2 events has 'pin' in 'op', only 'put'"),
        ({}, "--field *", "also takes 'id'"),
        ({}, "--field before.tags", "is null or empty: none of the first"),
    ],
)
def test_what_is_probably_a_mistake_gets_a_warning(cli, save, event, flags, warning):
    save("x.jsonl", [STORY | {"before": None}, STORY | {"before": None} | event])
    outcome = cli(f"{SELECT} {COVER} {flags}")
    assert started(outcome)
    assert warning in outcome.err


def test_a_sum_refuses_an_oracle_whose_steps_it_would_skip(cli, save):
    save("x.jsonl", [STORY])
    Path("preparing.py").write_text(
        "from beam_csm import oracles\n"
        "class Own(oracles.Coverage):\n"
        "    def expand(self, events): return super().expand(events)\n"
    )
    assert started(cli(f"{SELECT} --oracle preparing:Own --field made --key made"))
    assert "a sum would skip" in cli(f"{SELECT} {COVER} --oracle preparing:Own --field made").err


def test_the_help_ends_with_an_example_that_starts(cli, save):
    example = cli("select --help").out.rpartition("  beam-csm ")[2].replace("\\\n", "")
    save("stories.jsonl", [STORY | {"section": "a", "title": "b"}])
    assert started(cli(example))


def test_repeated_ids_keys_and_conditions_combine(cli, save):
    save("x.jsonl", [STORY, DELETE | {"site": "x"}])
    flags = "--id site --id ID --key site --key id --delete-when OP=drop --delete-when op=put -k 4"
    outcome = cli(f"{SELECT} {COVER} {flags}")
    assert (started(outcome), "warning" in outcome.err) == (True, False)
    assert outputs.read_run("out")["rules"] == {"delete_when": ["op=drop", "op=put"]}


@pytest.mark.parametrize(
    "flags",
    [
        "-k 5",
        "--time at --time day",
        "--order event-time --order arrival",
        "--split , --split ;",
        "--term-weight 1 --term-weight 2",
        "--job_name a --job_name b",
    ],
)
def test_any_other_flag_with_two_values_is_an_error(cli, save, flags):
    save("x.jsonl", [STORY])
    outcome = cli(f"{SELECT} {COVER} {flags}")
    assert (outcome.code, f"{flags.split()[0]} is given twice" in outcome.err) == (2, True)
