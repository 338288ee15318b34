"""Saved state that is too large for one worker is written and read in shards."""

import shutil
from pathlib import Path

import apache_beam as beam
import pytest
from apache_beam.testing.util import assert_that, equal_to

from beam_csm import StateError
from beam_csm.cli import main
from beam_csm.io import state
from tests.transforms.harness import pipeline, random_events, run

GOLDEN = Path(__file__).parents[1] / "golden/saved-state-v2"
EVENTS, KEYED = random_events(40, keys="abcde"), {"key": "section", "time": "t"}


@pytest.fixture(autouse=True)
def small_shards(monkeypatch):
    monkeypatch.setattr(state, "SHARD_BYTES", 1000)
    monkeypatch.setattr(state, "SMALLEST_SHARD_BYTES", 500)


def save(records, folder):
    with pipeline() as p:
        p | beam.Create(records, reshuffle=False) | state.WriteState(folder)


def write_golden():
    """Run by hand, once, with the small shards above, for a new version of the layout."""
    save(run(EVENTS[:30], save_state=True, **KEYED).state, GOLDEN)


def shards(folder):
    return sorted((folder / state.SHARDS_FOLDER).iterdir())


def test_each_record_comes_back_once_and_earlier_shards_go(tmp_path):
    save([b"old" * 400], tmp_path)
    save(records := [bytes([n]) * 300 for n in range(13)], tmp_path)
    assert len(shards(tmp_path)) == 3
    assert len(list(state._records_in(state.state_path(tmp_path)))) == 1
    shutil.copy(shards(tmp_path)[0], tmp_path / state.SHARDS_FOLDER / f"{'0' * 32}.avro")
    for flags in ([], ["--streaming"]):  # The copy stands for the shard of a bundle that failed.
        with pipeline("BundleBasedDirectRunner" if flags else "FnApiRunner", *flags) as p:
            assert_that(p | state.ReadState(tmp_path), equal_to(records))


def test_stored_shards_are_resumed_and_a_missing_one_is_named(tmp_path):
    saved = list(state.read_state(state.state_path(GOLDEN)))
    resumed = run(EVENTS[30:], resume=saved, **KEYED)
    taken = {key: sum(each["section"] == key for each in EVENTS) for key in "abcde"}
    assert {each.key: each.seq for each in resumed.snapshots} == taken
    shutil.copytree(GOLDEN, tmp_path, dirs_exist_ok=True)
    (lost := shards(tmp_path)[1]).unlink()
    with pytest.raises(StateError, match=f"{lost.name} is missing"):
        list(state.read_state(state.state_path(tmp_path)))


@pytest.mark.parametrize(
    ("listed", "cause"),
    [('{"version": 3}', "newer"), ('{"version": 2, "names": ["../a"]}', "damaged"), ("[", "dama")],
)
def test_a_list_of_shards_that_cannot_be_used_is_refused(listed, cause, tmp_path):
    state._write(path := state.state_path(tmp_path), [], {state._SHARDS: listed})
    with pytest.raises(StateError, match=cause):
        list(state.read_state(path))


def test_the_command_replaces_and_deletes_shards_with_their_state(tmp_path):
    def select(day, *flags):
        (path := tmp_path / f"{day}.csv").write_text(
            "id,user,points\n" + "".join(f"{day}{n},{n},1\n" for n in range(9))
        )
        oracle = ["-k", "2", "--oracle", "score", "--field", "points", "--key", "user"]
        assert main(["select", str(path), *oracle, f"--output={out}", *flags]) == 0
        return set(shards(out))

    out = tmp_path / "out"
    monday = select("mon", "--save-state")
    tuesday = select("tue", "--save-state", f"--resume={out}", "--overwrite")
    assert monday
    assert tuesday
    assert not monday & tuesday
    assert not select("wed", "--overwrite")
