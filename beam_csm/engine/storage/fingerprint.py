"""The fingerprint of a selection: the options that must be the same for its state to go on."""

from collections.abc import Mapping
from typing import Any
from weakref import WeakKeyDictionary

from beam_csm.engine.options import DEFAULT_MIN_GAIN, Decision, Options
from beam_csm.errors import StateError
from beam_csm.events.values.serialization import to_json
from beam_csm.objectives.base import Objective

# The streams of many keys have one fingerprint, so the latest is kept for their options.
_LATEST = WeakKeyDictionary[Options, tuple[Any, dict[str, str]]]()


def fingerprint(options: Options, decision: Decision, objective: Objective) -> dict[str, str]:
    """Each such option as JSON. `max_candidates` is not among them, and is free to change."""
    settings, known = _LATEST.get(options, (None, {}))
    if settings is objective.settings:
        return known
    plan, routine = decision.plan, decision.routine
    values = {
        "k": options.k,
        "oracle": objective.settings,
        "algorithm": decision.algorithm,
        "max_changes": decision.max_changes,
        "routine": routine and routine.name,
        "textbook": bool(options.textbook),
        "plan": plan and {"block": plan.block, "size": plan.size, "moves": plan.moves},
        "min_gain": options.min_gain_for(objective),
        "seed": options.seed,
    }
    known = {name: to_json(value) for name, value in values.items()}
    _LATEST[options] = objective.settings, known
    return known


def migrated(stored: dict[str, str], options: Options, objective: Objective) -> dict[str, str]:
    """The first release had one default `min_gain` for all oracles. Such state takes today's."""
    if stored["min_gain"] == to_json(DEFAULT_MIN_GAIN) and not options.sets_min_gain:
        return stored | {"min_gain": to_json(options.min_gain_for(objective))}
    return stored


def difference(stored: Mapping[str, str], given: Mapping[str, str]) -> str | None:
    """Words the first option that differs."""
    for name, value in given.items():
        if stored[name] != value:
            return (
                f"the state was stored with {name}={stored[name]} and cannot go on with "
                f"{name}={value}"
            )
    return None


def difference_in_rules(stored: Mapping[str, Any], given: Mapping[str, Any]) -> str | None:
    names = [*stored, *given]
    return difference(*({name: to_json(of.get(name)) for name in names} for of in (stored, given)))


def check_fingerprint(stored: Mapping[str, str], given: Mapping[str, str]) -> None:
    """For options that cannot be retuned."""
    if found := difference(stored, given):
        raise StateError(f"{found}: use the same options, or start without the state")
