"""What `plan` says of the guarantees that remain."""

import pytest


def test_under_rules_there_is_no_floor_and_each_promise_is_named(cli):
    outcome = cli("plan -k 10 --max-changes 1 --max-age 7d --cap site=1")
    assert outcome.row("Floor").startswith("none: ")
    assert "living events" in outcome.row("Certificate")
    assert "when it expires" in outcome.row("Rules")
    assert "no cap is ever exceeded" in outcome.out
    assert "deleted" not in outcome.out
    assert outcome.row("Bound") == "at most 10 members, and at most 1 added by one event"


def test_a_pace_is_named(cli):
    rules = cli("plan -k 10 --max-swaps 2/24h").row("Rules")
    assert rules.startswith("at most 2 living members are displaced in any 1d")
    outcome = cli("plan -k 10 --max-swaps often")
    assert (outcome.code, "such as '6/6h'" in outcome.err) == (2, True)


def test_a_budget_is_named(cli):
    assert cli("plan -k 9 --cost tokens --budget 1500").row("Rules").endswith("more than 1,500")


def test_weights_keep_the_floor(cli):
    plain = cli("plan -k 10 --max-changes 1").row("Floor")
    weighted = cli("plan -k 10 --max-changes 1 --relevance votes --half-life 1d").row("Floor")
    assert weighted == plain.replace("best possible", "best weighted value") != plain


@pytest.mark.parametrize(("flags", "limit"), [("", 101), ("--max-changes 10", 10)])
def test_a_limit_of_k_changes_or_more_limits_nothing(cli, flags, limit):
    bound = cli(f"plan -k 10 {flags}").row("Bound")
    assert bound == f"at most 10 members; --max-changes {limit} limits nothing at k = 10"


def test_an_algorithm_that_cannot_keep_the_rules_is_refused(cli):
    outcome = cli("plan -k 10 --upsert --algorithm guarded-swap")
    assert (outcome.code, "guarded-swap cannot keep to upsert" in outcome.err) == (2, True)
