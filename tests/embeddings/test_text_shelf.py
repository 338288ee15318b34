"""pipelines/text_shelf.py with the real model, which the first run downloads."""

import importlib.util
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from beam_csm import Selector, io, oracles
from tests.embeddings.headlines import EVENTS, TOPICS

SCRIPT = Path(__file__).parents[2] / "pipelines" / "text_shelf.py"
K = len(TOPICS)
WITHOUT_TEXT = [{"id": "blank", "text": " "}, {"id": "number", "text": 7}, {"id": "absent"}]


def topics_of(members):
    return {event["topic"] for event in EVENTS if event["id"] in members}


@pytest.fixture(scope="module")
def shelf(tmp_path_factory):
    """The job's output folder and what it printed."""
    for package in ("huggingface_hub", "onnxruntime", "tokenizers"):
        if importlib.util.find_spec(package) is None:
            unavailable = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
            unavailable(f"needs {package}: pip install -e '.[embeddings]'")
    folder = tmp_path_factory.mktemp("shelf")
    (folder / "in.jsonl").write_text("\n".join(map(json.dumps, EVENTS + WITHOUT_TEXT)))
    command = [sys.executable, SCRIPT, "in.jsonl", "--output", "out", "-k", str(K)]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return folder / "out", done.stdout


@pytest.mark.slow
def test_the_shelf_holds_one_text_of_each_topic(shelf):
    folder, printed = shelf
    (last,) = io.read_snapshots(folder)
    assert last.seq == len(EVENTS)
    assert topics_of(last.members) == set(TOPICS)
    assert all(fields["text"] in printed for fields in last.kept.values())


def test_words_alone_do_not_find_the_topics():
    by_words = Selector(K, oracles.Text("text"))
    by_words.add_many(EVENTS)
    assert len(topics_of(by_words.snapshot().members)) <= K // 2


@pytest.mark.slow
def test_the_shelf_gives_up_the_flood_one_text_at_a_time(shelf):
    deltas = list(io.read_deltas(shelf[0]))
    assert topics_of([delta.added[0] for delta in deltas[:K]]) == {"weather"}
    assert {len(delta.added) for delta in deltas} == {1}
    assert len(deltas) < len(EVENTS)


def test_events_without_text_are_rejected(shelf):
    rejected = {json.loads(record.record)["id"] for record in io.read_rejected(shelf[0])}
    assert rejected == {event["id"] for event in WITHOUT_TEXT}
