"""Each rule of a living shelf, from its flag to the files."""

import pytest

from beam_csm import io

LOG = [
    {"id": "a", "at": "2024-01-01", "born": "2024-01-01", "n": 16, "w": 1, "site": "x"},
    {"id": "b", "at": "2024-01-02", "born": "2024-01-02", "n": 12, "w": 0, "site": "x"},
    {"id": "c", "at": "2024-01-03", "born": "2023-12-01", "n": 10, "w": 3, "site": "y"},
    {"id": "d", "at": "2024-01-04", "born": "2024-01-04", "n": 1, "w": 2, "site": "z", "top": 1},
    {"id": "b", "at": "2024-01-04", "born": "2024-01-02", "n": 20, "w": 1, "site": "x"},
    {"id": "a", "at": "2024-01-04", "op": "delete"},
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "gains", "rejected"),
    [
        ("", {"a": 16, "b": 12}, 2),
        ("--relevance w", {"c": 30, "a": 16}, 2),
        ("--half-life 1d", {"c": 5, "b": 3}, 2),
        ("--max-age 36h", {"b": 20, "c": 10}, 1),
        ("--max-age 60h --age-from born", {"b": 12, "d": 1}, 2),
        ("--max-age 36h --until 2024-01-05", {"b": 20, "d": 1}, 1),
        ("--until 2024-01-01T12:00", {"a": 16}, 5),
        ("--upsert", {"b": 20, "a": 16}, 1),
        ("--delete-when op=delete", {"b": 12, "c": 10}, 1),
        ("--cap site=1", {"a": 16, "c": 10}, 2),
        ("--half-life 6h --max-swaps 1/3d", {"c": 10 / 16, "b": 12 / 256}, 2),
        ("--cost n --budget 18", {"a": 16, "d": 1}, 2),
        ("--pin-when top", {"a": 16, "d": 1}, 2),
        (
            "--relevance w --half-life 1d --max-age 3d --age-from born --upsert --delete-when op "
            "--cap site=1 --pin-when site=z",
            {"b": 5, "d": 2},
            0,
        ),
    ],
)
@pytest.mark.usefixtures("plain")
def test_a_rule_decides_the_members(cli, save, flags, gains, rejected):
    save("log.jsonl", LOG[::-1][2:] + LOG[4:])
    command = "select log.jsonl --output out -k 2 --max-changes 1 --oracle score --field n"
    assert cli(f"{command} --time at {flags}").code == 0
    assert {m.id: m.gain for m in io.read_members("out")} == pytest.approx(gains)
    assert len(list(io.read_rejected("out"))) == rejected
    assert cli("replay out").code == 0
