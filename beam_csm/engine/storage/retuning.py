"""Rewrites a stored stream so that it opens under other options.

The retained events get the weight and rule columns that the new rules would have given them, and
what is known of evicted events is loosened until it holds again. The algorithm keeps nothing but
its members, some of which the new rules may forbid. `Stream.conform` removes those.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from beam_csm.algorithms.catching_up import SHOWN
from beam_csm.engine.eviction.evicted import UNKNOWN_VALUE, Evicted, read_evicted, write_evicted
from beam_csm.engine.eviction.until_expiry import EvictedUntilExpiry
from beam_csm.engine.following import REFERENCE
from beam_csm.engine.options import Options
from beam_csm.engine.storage import formats
from beam_csm.engine.storage.formats import Head
from beam_csm.engine.storage.generations import Generation
from beam_csm.engine.versions import VERSIONS
from beam_csm.errors import StateError
from beam_csm.events import columns
from beam_csm.events.arrivals import Arrivals
from beam_csm.events.columns import Column, Integers
from beam_csm.events.extraction.fields import field_name
from beam_csm.events.extraction.times import NO_TIME
from beam_csm.events.rules import DELETE, END, FOREVER, GROUPS, KIND, NOW, PIN, PLAIN, Rules
from beam_csm.objectives.weighting import Decay
from beam_csm.registry import FOLLOW


def stored_rules(head: Head) -> Rules:
    """Fields that were functions have become their names."""
    return Options(1, **{**head.rules, "caps": dict(head.rules.get("caps", ()))}).rules


def retuned(
    head: Head, chunks: list[bytes], options: Options, terms: dict[str, str]
) -> tuple[Head, list[bytes]]:
    """Returns the head and history for these options, whose fingerprint is `terms`."""
    old, new = stored_rules(head), options.rules
    _check_oracle(head.terms["oracle"], terms["oracle"])
    check_fields(old, new)
    seq, version, spare, rows, evicted_count = head.counters
    progress = {"now": -FOREVER, "epoch": None, **head.progress}
    versions = [chunk for chunk in chunks if chunk.startswith(VERSIONS.tag) and new.living]
    chunks = Generation(int(progress.get("generation", 0))).own(chunks)
    retained = [chunk for chunk in chunks if chunk.startswith(formats.RETAINED.tag)]
    arrivals, seqs = formats.retained_events(retained, rows)
    members = formats.row_checker(rows)(head.algorithm.get(SHOWN, head.algorithm["members"]))

    held, clock = np.ones(rows, np.bool_), int(progress.get("clock", progress["now"]))
    if old.has_rule_columns and rows:
        table = old.rule_columns(arrivals.features)
        clock = max(clock, int(table[:, NOW].max())) if not old.living else clock
        if old.living:  # A longer max_age must not bring back what has expired.
            held = columns.unpacked(progress["held"], rows) & (table[:, END] > clock)
            held[members] = True
    arrivals = with_columns_of(new, old, arrivals, np.full(rows, NO_TIME))
    decay, factor = _new_weights(old, new, progress, clock)
    evicted = _evicted_chunks(head, chunks, old, options, factor, clock)
    progress |= {"now": progress["now"] if old.living else clock, "epoch": decay.epoch}
    if not _evicted_count_as_before(head, old, options):
        progress.pop("evicted_costs", None)
    if new.living:
        horizon = progress.get("horizon", -FOREVER)
        if old.max_age and old.max_age < (new.max_age or FOREVER):
            horizon = max(horizon, clock - old.max_age)  # Earlier versions may be forgotten.
        progress |= {"clock": clock, "arrived": progress.get("arrived", seq), "horizon": horizon}
        progress |= {"held": np.packbits(held).tobytes(), "generation": 0, "forgone": bool(evicted)}
        algorithm = {**head.algorithm, "members": members, "settled": False, "target": []}
        algorithm.pop(SHOWN, None)
        spare = evicted_count = 0
    else:
        alive = held.nonzero()[0]
        arrivals, seqs = arrivals.take(alive), seqs[alive]
        algorithm = {SHOWN: alive.searchsorted(members).tolist()}
        spare, evicted_count = len(alive) if old.living else spare, evicted_count or len(evicted)
    history = [formats.retained_chunk(0, seqs, arrivals)] * (len(seqs) > 0) + evicted + versions
    history += [chunk for chunk in chunks if chunk.startswith(REFERENCE.tag)]
    counters = [seq, version, spare, len(seqs), evicted_count]
    changed: dict[str, Any] = {"counters": counters, "algorithm": algorithm, "progress": progress}
    return head._replace(terms=terms, rules=new.fingerprint(), **changed), history


def _check_oracle(stored: str, given: str) -> None:
    if not _only_starts_to_follow(json.loads(stored), json.loads(given)):
        raise StateError(
            f"the state was stored with oracle={stored} and cannot be retuned to oracle={given}: "
            "only its reference can change, and only to follow"
        )


def _only_starts_to_follow(old: Any, new: Any) -> bool:
    if isinstance(old, dict) and isinstance(new, dict) and old.keys() == new.keys():
        free = {"reference", "bandwidth"}
        free = free if FOLLOW in (new.get(name) for name in free) else set()
        return all(_only_starts_to_follow(old[name], new[name]) for name in old.keys() - free)
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return all(map(_only_starts_to_follow, old, new))
    return bool(old == new)


def check_fields(old: Rules, new: Rules) -> None:
    """Refuses rules that would need something of the stored events which was not stored."""
    was, now = old.fingerprint(), new.fingerprint()
    lacking = [
        f"{name}={now.get(name)!r}"
        for name in ("relevance", "age_from", "cost")
        if was.get(name) != now.get(name) and (name in now or name == "relevance")
    ]
    if "age_from" in was and "age_from" not in now and (new.half_life or new.max_age):
        lacking.append("age_from=None")
    lacking += [f"a cap on {name!r}" for name in _cap_fields(new) if name not in _cap_fields(old)]
    if not old.has_rule_columns:
        lacking += [name for name in ("half_life", "max_age") if name in now]
    if lacking:
        raise _lacks(lacking[0])


def _lacks(option: str) -> StateError:
    return StateError(
        f"the state cannot be retuned to {option}, since what that needs of each event was not "
        "stored: keep that option as it was, or start without the state"
    )


def _cap_fields(rules: Rules) -> list[str]:
    return [field_name(field) for field, _ in rules.caps]


def with_columns_of(new: Rules, old: Rules, arrivals: Arrivals, now_micros: Integers) -> Arrivals:
    """Replaces the weight and rule columns. `now_micros` serves if `old` has none."""
    if not len(arrivals):
        return arrivals
    features = arrivals.features[: len(arrivals.features) - old.has_rule_columns - old.weighted]
    table = np.zeros((len(arrivals), GROUPS), np.int64)
    table[:, NOW] = now_micros
    table = old.rule_columns(arrivals.features) if old.has_rule_columns else table
    born = table[:, END] - old.max_age if old.max_age else table[:, NOW]
    weights = np.column_stack([np.ones(len(born)), born])
    if old.weighted:
        weights = arrivals.features[-2].values.reshape(-1, 2)
        born = born if old.max_age else np.maximum(weights[:, 1], -FOREVER).astype(np.int64)
    if (new.half_life or new.max_age) and (born[table[:, KIND] < DELETE] <= -FOREVER).any():
        raise _lacks("half_life" if new.half_life else "max_age")
    if new.weighted:
        features += (Column.of_matrix(weights),)
    if new.has_rule_columns:
        groups = [GROUPS + _cap_fields(old).index(name) for name in _cap_fields(new)]
        cost = [-1] * ("cost" in new.fingerprint())
        table = table[:, [KIND, NOW, END, *groups, *cost]]
        table[:, END] = born + new.max_age if new.max_age else FOREVER
        if new.pin_when is None:
            table[table[:, KIND] == PIN, KIND] = PLAIN
        features += (Column.of_matrix(table),)
    return replace(arrivals, features=features)


def _new_weights(
    old: Rules, new: Rules, progress: Mapping[str, Any], clock: int
) -> tuple[Decay, float]:
    """Returns the new decay, and the most by which it multiplies an evicted event's weight."""
    before, now = Decay(old.half_life, progress["epoch"]), int(progress["now"])
    if old.half_life == new.half_life:
        return before, 1.0
    after = Decay(new.half_life)
    after = after.moved_past(clock)[0] if new.half_life and clock > -FOREVER else after
    slower = 1 / (old.half_life or math.inf) - 1 / (new.half_life or math.inf)
    doublings = slower * (old.max_age or math.inf) if slower > 0 else 0.0  # at the greatest age
    if not _has_clock(old, progress) or doublings > math.log2(UNKNOWN_VALUE):
        return after, math.inf
    worth = after.as_of(now, 1.0)
    return after, before.as_of(now, 2**doublings) / worth if worth else math.inf


def _has_clock(rules: Rules, progress: Mapping[str, Any]) -> bool:
    """Whether the stored time is known to be no earlier than any evicted event's."""
    return bool(rules.living or rules.half_life) and progress["now"] > -FOREVER


def _evicted_count_as_before(head: Head, old: Rules, options: Options) -> bool:
    was, now = ((r.half_life, r.max_age, bool(r.living)) for r in (old, options.rules))
    return was == now and options.k <= int(head.terms["k"])


def _evicted_chunks(
    head: Head, chunks: list[bytes], old: Rules, options: Options, factor: float, clock: int
) -> list[bytes]:
    """What is remembered of evicted events. An empty summary says that it is no longer known."""
    new, old_k = options.rules, int(head.terms["k"])
    plain, living = Evicted(), EvictedUntilExpiry(old.max_age)
    if old.living:
        living = living.from_chunks(chunks, head.progress["forgone"], old.max_age).alive_at(clock)
    else:
        plain = read_evicted(chunks, head.counters[-1])
    values = living.values if old.living else plain.singletons
    if not len(values):
        return []
    if _evicted_count_as_before(head, old, options) and not plain.is_version_1:
        return living.to_chunks() + write_evicted(plain)
    # An event that is not among them is worth no more than k that are, and lasts no longer.
    copies = -(-options.k // old_k)
    with np.errstate(over="ignore"):
        values = values * factor if factor < math.inf else np.full_like(values, math.inf)
    values = np.minimum(values, UNKNOWN_VALUE).repeat(copies)
    if not new.living:
        return write_evicted(Evicted(plain.count or 1, np.sort(values)[-options.k :], math.inf))
    is_dated = new.max_age and _has_clock(old, head.progress)
    ends = np.full(len(values), clock + (new.max_age or 0) if is_dated else FOREVER)
    if old.max_age and new.max_age:
        ends = np.minimum(ends, living.ends.repeat(copies) + (new.max_age - old.max_age))
    return EvictedUntilExpiry(new.max_age, values, ends).without_summaries(clock).to_chunks()
