"""The summary that is counted in the pipeline is the one that the files imply."""

from pathlib import Path

from beam_csm import Rejected
from beam_csm.cli.select.summary import Summary
from beam_csm.cli.select.tally import Tally
from beam_csm.io import outputs
from tests.report.records import delta, snapshot
from tests.transforms.harness import random_events


def test_the_summary_needs_no_output_read_back(cli, save, capsys, monkeypatch):
    events = [each | {"id": each["id"] % 90} for each in random_events(200)]
    save("x.jsonl", [*events, {"id": "bad", "t": 1, "section": "a"}, {"id": "worse"}])
    line = "select x.jsonl --output out -k 3 --oracle coverage --field tags --key section --time t"
    with monkeypatch.context() as patch:
        patch.setattr(outputs, "_read", None)
        outcome = cli(f"{line} --upsert --max-age 30 --window 60 --snapshot-every 9 --keep-empty")
    Summary.of("out").print()
    assert (outcome.code, outcome.row("Rejected")) == (0, "2")
    assert outcome.out == capsys.readouterr().out
    assert not list(Path("out").glob(".*"))


def test_tallies_add_up_alike_in_any_order():
    records = [delta(1, 1, "a"), delta(4, 2, "ab", "a"), delta(6, 3, "", "b", event_id="b")]
    records += [snapshot(seq, 1, ("a",), 1, 1) for seq in (2, 5, 9)]
    records += [Rejected("{", f"bad at {line}", "in", line) for line in (3, 8)]
    whole = Tally()
    whole.add(records)
    for order in (records, records[::-1]):
        merged = Tally()
        for start in range(0, len(order), 2):
            part = Tally()
            part.add(order[start : start + 2])
            merged.add_bytes(part.to_bytes())
        assert (merged.shapes, merged.reasons) == (whole.shapes, whole.reasons)
        assert [*merged.first_seqs.values()] == [1]
        assert [each.line for each in merged.examples.values()] == [3]
        assert [each.seq for each in (*merged.first.values(), *merged.last.values())] == [2, 9]
