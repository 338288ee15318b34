"""Ordinary streams on which local swaps, locks or eviction could leave a poor set."""

import random

import pytest

from beam_csm import Selector, oracles
from beam_csm.algorithms.check_point.filled import FilledCheckPoint
from beam_csm.objectives.coverage.objective import Coverage
from tests.support import covered, tagged

COVERAGE = oracles.Coverage("tags")
OPTIONS = {
    "default": {},
    "one-change": {"max_changes": 1},
    "slow-moves": {"algorithm": "check-point", "max_changes": 4},
}


def stories(name, count, size):
    return [[f"{name}{story}/{tag}" for tag in range(size)] for story in range(count)]


def joined(parts):
    return [tag for part in parts for tag in part]


def stream(kind, k):
    """The events, their optimum, and the part of it that says nothing about the other slots."""
    top, spare, later = stories("t", k, 7), stories("s", 2 * k, 5), stories("l", 6 * k, 5)
    (news,), (viral,) = stories("n", 1, 12), stories("v", 1, 6)
    if kind == "digest":
        return [*top, *spare, joined(top) + news, *later], 7 * k + 12 + 5 * (k - 1), 0
    if kind == "plateau":
        return [*top, joined(top), *later], 7 * k + 5 * (k - 1), 0
    if kind == "pairs":
        pairs = [joined(top[n : n + 2]) for n in range(0, k, 2)]
        return [*top, *pairs, *later], 7 * k + 5 * (k // 2), 0
    if kind == "giant":
        giant = stories("g", 1, 500 * k)
        return [*stories("t", k, 4), *giant, *later], 500 * k + 5 * (k - 1), 500 * k
    # Each repost has a tag of its own, so no two are identical.
    crowd = spare + [[*viral[:5], f"own{n}"] for n in range(60 * k)]
    random.Random(k).shuffle(crowd)
    return [*top, *crowd, joined(top) + news, *[viral[:2]] * (3 * k)], 7 * k + 13 + 5 * (k - 1), 0


def share(kind, k, oracle=COVERAGE, **options):
    events, best, apart = stream(kind, k)
    selector = Selector(k, oracle, max_candidates=24 * k, **options)
    selector.add_many(tagged(events))
    return (selector.snapshot().value - apart) / (best - apart)


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
@pytest.mark.parametrize("k", [4, 20, 60])
@pytest.mark.parametrize("kind", ["digest", "plateau", "pairs", "giant", "reposts"])
def test_the_final_set_is_close_to_the_optimum(kind, k, options):
    assert 0.95 <= share(kind, k, **options) <= 1


@pytest.mark.parametrize("kind", ["digest", "plateau"])
def test_a_plain_function_gets_there_too(kind):
    assert share(kind, 6, covered) == 1


@pytest.mark.usefixtures("plain")
@pytest.mark.parametrize(
    ("kind", "options", "mechanism"),
    [
        ("digest", "default", (FilledCheckPoint, "_repeats_several", lambda self, row: False)),
        ("plateau", "one-change", (Coverage, "has_plateaus", False)),
        ("reposts", "default", ("beam_csm.engine.eviction.shortlist._ALIKE", 0)),
    ],
)
def test_it_stalls_without_the_mechanism(monkeypatch, kind, options, mechanism):
    monkeypatch.setattr(*mechanism)
    assert share(kind, 20, **OPTIONS[options]) < 0.9


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_copies_of_a_digest_or_a_giant_change_nothing(options):
    top = stories("t", 20, 7)
    events = tagged([*top, joined(top), *stories("l", 60, 5), *[joined(top)] * 50])
    assert Selector(20, COVERAGE, **options).add_many(events)[-1].seq <= 81


@pytest.mark.parametrize("factor", [2.0**-200, 2.0**100])
@pytest.mark.parametrize("kind", ["plateau", "giant"])
def test_no_rule_depends_on_the_scale_of_values(kind, factor):
    events = tagged(stream(kind, 6)[0])
    weights = dict.fromkeys(joined(event["tags"] for event in events), factor)
    plain, scaled = (
        [(delta.seq, delta.added, delta.removed) for delta in Selector(6, oracle).add_many(events)]
        for oracle in (COVERAGE, oracles.Coverage("tags", weights=weights))
    )
    assert plain == scaled
