"""`--save-state` and `--resume`."""

import json
import random
import re
from pathlib import Path

import apache_beam as beam
import fastavro
import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from beam_csm import SelectConsistently, StateError, io, oracles
from beam_csm.cli.select.resuming import Notes
from beam_csm.io.formats.base import Source
from beam_csm.io.state import read_state
from tests.cli.flags import overridden
from tests.engine.damage import damaged

SHELF = "-k 3 --oracle coverage --field tags --key shelf --time at --max-age 30h"
STATE = "beam-csm-state.avro"


def day(number, shelves="ab"):
    return [
        {
            "at": f"2024-01-0{number}T{hour:02}:00",
            "shelf": shelves[hour % len(shelves)],
            "tags": [f"t{(hour * step + number) % 17}" for step in range(1, 2 + hour % 4)],
        }
        for hour in range(24)
    ]


def deltas(*folders):
    found = (delta for folder in folders for delta in io.read_deltas(folder))
    return sorted(found, key=lambda delta: (delta.key, delta.window, delta.seq))


@pytest.fixture
def monday(cli, save):
    save("mon.jsonl", day(1, "abq"))
    save("tue.jsonl", day(2))
    assert cli(f"select mon.jsonl {SHELF} --output mon --save-state").code == 0
    return Path("mon", STATE).read_bytes()


def test_three_days_give_the_deltas_of_one_run(cli, save, monday):
    save("wed.jsonl", day(3))
    outcome = cli(f"select tue.jsonl {SHELF} --output tue --resume mon --save-state")
    assert (outcome.err, outcome.row("Events").split()[0].rstrip(",")) == ("", "24")
    assert cli(f"select wed.jsonl {SHELF} --output wed --resume tue --key-groups 2").code == 0
    assert cli(f"select mon.jsonl tue.jsonl wed.jsonl {SHELF} --output all").code == 0
    assert deltas("mon", "tue", "wed") == deltas("all")
    assert cli("replay wed") == cli("replay all")
    assert Path("mon", STATE).read_bytes() == monday


def test_one_folder_and_one_file_name_for_every_day(cli, save, monday):
    command = f"select mon.jsonl {SHELF} --output mon --resume mon --overwrite --keep-empty"
    assert "add --save-state" in cli(command).err
    for number in (2, 3):
        save("mon.jsonl", day(number))
        outcome = cli(f"{command} --save-state")
        assert (outcome.err, outcome.row("Rejected")) == ("", "0")
        assert f"#mon~{number}:1" in {delta.event_id for delta in deltas("mon")}
    assert "has read mon.jsonl already" in cli(f"{command} --save-state").err


def test_a_day_with_no_events_lets_time_pass(cli, save):
    save("mon.jsonl", [event | {"id": n} for n, event in enumerate(day(1))])
    save("none.jsonl", [])
    assert cli(f"select mon.jsonl {SHELF} --output o --save-state").code == 0
    again = "--output o --resume o --overwrite --save-state --until 2024-01-09"
    assert cli(f"select none.jsonl {SHELF} {again}").code == 0
    assert [len(delta.removed) for delta in deltas("o")].count(1) >= 6
    assert not list(io.read_members("o"))


def test_a_failed_run_leaves_the_state(cli, monday, monkeypatch):
    command = f"select tue.jsonl {SHELF} --output mon --resume mon --overwrite --save-state"
    run = beam.Pipeline.run

    def fail_at_the_very_end(pipeline, *args, **kwargs):
        run(pipeline, *args, **kwargs).wait_until_finish()
        raise OSError("the disk is full")

    with monkeypatch.context() as patch:
        patch.setattr(beam.Pipeline, "run", fail_at_the_very_end)
        assert cli(command).code == 1
    assert Path("mon", STATE).read_bytes() == monday
    written = deltas("mon")
    assert cli(command).err == ""
    assert deltas("mon") == written
    assert Path("mon", STATE).read_bytes() != monday


def test_what_does_not_fit_is_refused_before_the_run(cli, monday, monkeypatch):
    monkeypatch.setattr(beam.Pipeline, "run", None)
    for flags, name in {
        "-k 4": "k=",
        "--max-age 2d": "max_age=",
        "--max-changes 1": "max_changes=",
        "--field shelf": "oracle=",
        "--key at": "key=",
        "--id at": "id=",
        "--window 1d": "window=",
        "--cap shelf=1": "caps=",
        "--resume nowhere": "--save-state",
    }.items():
        outcome = cli(f"select tue.jsonl {overridden(f'{SHELF} --output tue --resume mon', flags)}")
        assert (outcome.code, name in outcome.err) == (2, True), outcome.err
    for cut in (monday[:-40], monday[: monday.index(monday[-16:]) + 16], b"text"):
        Path("mon", STATE).write_bytes(cut)
        assert "damaged" in cli(f"select tue.jsonl {SHELF} --output tue --resume mon").err
    assert not Path("tue").exists()


@pytest.mark.slow
def test_damage_behind_valid_checksums_is_refused_or_harmless(cli, save):
    save("mon.jsonl", day(1))
    save("tue.jsonl", day(2))
    shelf = f"{SHELF} --window 36h --overwrite"
    assert cli(f"select mon.jsonl {shelf} --output mon --save-state").code == 0
    *others, selection, manifest = sorted(read_state(f"mon/{STATE}"), reverse=True)
    rng, codes = random.Random(0), set()
    for harmed, intact in ((selection, manifest), (manifest, selection)):
        for change, data in damaged(harmed, rng, 12):
            with Path("mon", STATE).open("wb") as file:
                fastavro.writer(file, "bytes", [data, *others, intact])
            outcome = cli(f"select tue.jsonl {shelf} --output tue --resume mon")
            assert outcome.code == 0 or re.search("damaged|state", outcome.err), (
                change,
                outcome.err,
            )
            codes.add(outcome.code)
    assert {0, 2} <= codes


def test_overwriting_without_saving_leaves_no_outdated_state(cli, monday):
    assert cli(f"select tue.jsonl {SHELF} --output mon --overwrite").code == 0
    assert not Path("mon", STATE).exists()


@pytest.mark.slow
def test_pipelines_and_the_command_resume_each_other(cli, save):
    save("log.jsonl", [{"xy": [n, n % 3]} for n in range(9)])

    def in_python(folder, earlier=None, **reading):
        with beam.Pipeline(runner=FnApiRunner()) as pipeline:
            resume = earlier and pipeline | io.ReadState(earlier)
            oracle = oracles.FacilityLocation("xy")
            select = SelectConsistently(2, oracle, keep_empty=True, save_state=True, resume=resume)
            result = pipeline | io.ReadEvents("log.jsonl", **reading) | select
            result | io.WriteSelection(folder)
            result.state | io.WriteState(folder)

    in_python("a")
    command = "select log.jsonl -k 2 --oracle facility-location --field xy --keep-empty"
    assert cli(f"{command} --resume a --output b --save-state").code == 0
    in_python("c", "b", id_prefix="third:")
    assert [delta.event_id for delta in deltas("a", "b", "c")][::9] == ["1", "log~2:1", "third:1"]


def test_stored_notes_keep_their_meaning():
    stored = json.loads((Path(__file__).parents[1] / "golden/state-notes-v1.json").read_text())
    named = Notes.of(stored).named([Source(name, name) for name in ("mon.csv", "wed.csv")])
    assert [source.id_prefix for source in named] == ["mon~3:", "wed:"]
    with pytest.raises(StateError, match="newer"):
        Notes.of(stored | {"version": 2})
