"""What the summary says about a folder."""

from pathlib import Path

import pytest

from beam_csm import Member, Rejected
from beam_csm._report import wording
from beam_csm.cli.select.summary import Summary
from beam_csm.io import members, outputs
from beam_csm.io.encoding import encode
from tests.cli.conftest import Outcome
from tests.report import test_churn
from tests.report.records import delta, snapshot

KEPT = {"a": {"site": "x.org", "title": "Floods"}, "b": {"site": "y.org", "title": "A vote"}}
DELTAS = [delta(1, 1, "a"), delta(2, 2, "b")]
END = snapshot(15, 2, ["a", "b"], 5, 5, kept=KEPT)
RANKING = [Member(None, None, 15, 1, "b", 3.5), Member(None, None, 15, 2, "a", 1.5)]


@pytest.fixture
def summary(tmp_path, capsys):
    def printed(deltas=DELTAS, snapshots=(END,), rejected=0, ranking=(), **run):
        bad = [Rejected("{", "not JSON")] * rejected
        for name, records in {"deltas": deltas, "snapshots": snapshots, "rejected": bad}.items():
            (tmp_path / f"{name}.jsonl").write_bytes(b"\n".join(map(encode, records)))
        members.write(outputs.members_path(str(tmp_path), ".csv"), ranking)
        outputs.write_run(tmp_path, run)
        Summary.of(str(tmp_path)).print()
        return Outcome(0, *capsys.readouterr())

    return printed


@pytest.mark.parametrize(
    ("rejected", "caveat"),
    [
        (0, ""),
        (85, ", leaving out 85 rejected records (85% of the input)"),
        (1, ", leaving out 1 rejected record (6% of the input)"),
        (5000, ", leaving out 5,000 rejected records (over 99% of the input)"),
    ],
)
def test_the_certificate_says_what_it_leaves_out(summary, rejected, caveat):
    worth = summary(rejected=rejected).row("Value")
    assert worth == f"5, at least 100% of the best possible{caveat}"


@pytest.mark.parametrize(("second", "is_known"), [(2, True), (1, False)])
def test_no_share_is_given_where_windows_count_an_event_twice(summary, second, is_known):
    windows = [f"2024-01-01T00:00:0{n}Z/2024-01-01T00:00:0{n + 2}Z" for n in (0, second)]
    worth = summary([], [END._replace(window=w) for w in windows], rejected=30).row("Value")
    assert worth.endswith("30 rejected records" + " (50% of the input)" * is_known)


def test_selecting_nothing_is_no_success(summary):
    outcome = summary([], [snapshot(9, 0, [], 0, 0)])
    assert outcome.row("Value") == "0, since no accepted event is worth anything"
    assert "nothing was ever selected" in outcome.err


def test_a_key_with_nothing_of_worth_has_no_certificate(summary):
    out = summary([], [END._replace(key="x"), snapshot(9, 0, [], 0, 0, key="y")]).out
    assert out.splitlines()[2].split() == ["y", "9", "0", "0", "-"]
    assert "no event is worth anything in 1 selection" in out


def test_members_are_listed_by_rank_under_their_titles(summary):
    outcome = summary(ranking=RANKING)
    assert outcome.out.splitlines()[:3] == [
        "  rank  gain  id  title",
        "     1   3.5  b   A vote  site=y.org",
        "     2   1.5  a   Floods  site=x.org",
    ]
    assert Path(outcome.row("Ranking")).name == "members.csv"


def test_the_ranking_of_an_earlier_moment_is_not_used(summary):
    out = summary(ranking=[member._replace(seq=2) for member in RANKING]).out
    assert out.split()[:2] == ["a", "Floods"]


def test_the_summary_points_past_a_users_own_members_file(summary, tmp_path):
    (tmp_path / "members.csv").write_text("name\nAda\n")
    assert "members-ranked.csv, since a file of yours" in summary(ranking=RANKING).row("Ranking")


@pytest.mark.parametrize(
    ("columns", "label"),
    [
        ({"n": ["1", "2.5e3"], "at": ["2024-01-31T09:30:00Z"] * 2, "id": ["m0", "m1"]}, None),
        ({"url": ["https://a.org", "https://b.org"], "kind": ["cat", "cat"]}, "kind"),
        ({"name": ["Ada", "Ada"], "by": ["x1", "y1"], "text": ["a b", "日本 語"]}, "text"),
        ({"text": ["a b", "c d"], "post.Title": ["Up", "Down"]}, "post.Title"),
    ],
)
def test_the_label_is_the_text_that_tells_members_apart(columns, label):
    rows = [(f"m{n}", {name: cells[n] for name, cells in columns.items()}) for n in (0, 1)]
    assert wording.label_field(rows) == label


@pytest.mark.parametrize(
    ("k", "limit"), [(2, "the bound is 1"), (1, "--max-changes 1 limits nothing at k = 1")]
)
def test_a_limit_of_k_changes_is_none(summary, k, limit):
    assert summary(k=k).row("Changes").endswith(f"({limit})")


def test_a_living_shelf_may_end_empty_and_an_update_is_no_churn(summary):
    deltas = [*DELTAS, delta(3, 3, "ac", "ab")]
    deltas += [delta(seq, seq, "", gone, event_id=gone) for seq, gone in ((4, "a"), (5, "c"))]
    end = snapshot(9, 5, [], 0, 0, algorithm="living")
    rules = {"max_age": 604800.0, "half_life": 90, "caps": {"site": 1}}
    outcome = summary(deltas, [end], rules=rules)
    assert (outcome.err, outcome.row("Value")) == ("", "0, since no living event is worth anything")
    assert outcome.row("Changes").startswith(
        "3 added, 3 removed and 1 updated in 5 deltas; at most 1 "
    )
    assert (outcome.row("Events"), outcome.row("Expired")) == ("7", "2 members")
    assert outcome.row("Rules") == "max-age 7d, half-life 90s, cap site=1"
    revised = summary(deltas, [END], rejected=15, rules=rules | {"upsert": True})
    assert revised.row("Steps") == "15: the events, and each member that expired"
    assert revised.row("Value").endswith("15 rejected records (at least 50% of the input)")


def test_a_resumed_run_counts_its_own_events(summary):
    starts = [snapshot(10, 2, ["a", "b"], 2, 2, key=key) for key in ("busy", "idle")]
    deltas = [delta(12, 3, "c", "a", key="busy"), delta(1, 1, "z", key="new")]
    ends = [snapshot(14, 3, ["b", "c"], 3, 3, key="busy")]
    ends += [snapshot(seq, 1, ["z"], 1, 1, key="new") for seq in (1, 5)]
    outcome = summary(deltas, [*ends, *starts], rejected=9, resumed="monday")
    assert (outcome.row("Events"), outcome.row("Resumed")) == ("9", "2 selections, after 20 events")
    assert outcome.row("Value").endswith("9 rejected records (50% of the input)")
    assert outcome.row("Members") == "5 in 3 keys"


def test_a_timed_run_shows_its_churn(summary):
    assert "Churn" not in summary().out
    lines = [" ".join(line.split()) for line in summary(test_churn.DELTAS).out.splitlines()]
    first = lines.index("Churn busiest hour: 2 added, from 1970-01-01 01:00 UTC")
    assert lines[first + 1 : first + 3] == [
        "busiest day: 3 added, on 1970-01-01",
        "median stay: 2 hours, of the 3 that came and left",
    ]
