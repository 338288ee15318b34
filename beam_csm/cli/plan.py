"""Say what would run for these options, and what it guarantees."""

import argparse
import math
from typing import Any

from beam_csm import registry
from beam_csm._report import wording
from beam_csm.cli import terminal
from beam_csm.cli.flags import option_flags, oracle_flags

_FOLLOWING = "it follows the events, and each certificate is against the reference of its moment"
_RETUNING = (
    "what the new options forbid leaves at once; a floor holds once the members have caught up, "
    "and then only against the events that were retained"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    option_flags.add_arguments(parser)
    coverages = " and ".join(name for name, entry in registry.ORACLES.items() if entry.is_coverage)
    parser.add_argument(
        "--oracle",
        metavar="NAME",
        help=f"some routines prove more for {coverages} (default: any oracle)",
    )
    parser.add_argument(
        "--reference", metavar="FILE", help=f"{registry.FOLLOW}, or a file, which is not read"
    )


def _floor(floor: float) -> str:
    """Rounds down, so that no more is promised than is proven."""
    return f"{math.floor(floor * 1000 + 1e-7) / 1000:.3f}"


def _schedule(plan: Any) -> list[tuple[str, str]]:
    return [
        ("Block", f"{terminal.count(plan.block, 'tick')} between check-points"),
        ("Check-point", f"{terminal.count(plan.size, 'member')}"),
        ("Moves", f"{terminal.count(plan.moves, 'member')} a tick"),
        (
            "Sub-block",
            f"{terminal.count(plan.sub_block, 'tick')}, drawn from {plan.sub_blocks:,} in a block",
        ),
    ]


def _floor_rows(options: Any, floor: float, follows: bool) -> list[tuple[str, str]]:
    rules = options.rules
    if follows and not rules.living:
        return [("Floor", "none: the function changes with its reference")]
    if not rules.living:
        worth = "weighted value" if rules.weighted else "possible"
        share = f"at least {terminal.percent(floor)} of the best {worth}"
        return [("Floor", f"{_floor(floor)}: in expectation, {share} after every event")]
    swaps, _, span = str(rules.max_swaps).partition("/")
    promises = {
        "max_age": "a member leaves when it expires, in a delta of its own",
        "upsert": "only the latest version of an id counts",
        "delete_when": "a member leaves when it is deleted",
        "ban_when": "a member leaves when it is banned",
        "caps": "no cap is ever exceeded",
        "pin_when": "a pin is a member while it is alive, or else is rejected",
        "max_swaps": f"at most {swaps} living members are displaced in any {span}; a swap that "
        "must wait is a delta of its own",
        "budget": f"the members' costs never add up to more than {rules.budget or 0:,.15g}",
    }
    first, *others = (promises[name] for name in rules.living)
    return [
        ("Floor", "none: no share of the best possible is promised in advance"),
        ("Certificate", "each snapshot bounds the best set of living events that keeps the rules"),
        ("Rules", first),
        *(("", promise) for promise in others),
    ]


def _bound(k: int, max_changes: int) -> str:
    members = f"at most {terminal.count(k, 'member')}"
    if max_changes >= k:
        return f"{members}; {wording.limits_nothing(max_changes, k)}"
    return f"{members}, and at most {max_changes:,} added by one event"


def run(args: argparse.Namespace) -> int:
    from beam_csm.engine.options import Options

    if args.oracle is not None:
        oracle_flags.check_name(args.oracle)
    options = Options(args.k, **option_flags.options(args))
    built_in = registry.ORACLES.get(args.oracle)
    decision = options.decide(built_in is not None and built_in.is_coverage)
    rows = [("Algorithm", decision.algorithm), ("Why", decision.reason)]
    if decision.routine is not None and decision.alpha is not None:
        name = getattr(decision.routine, "name", type(decision.routine).__name__)
        rows.append(("Routine", f"{name}, with alpha = {_floor(decision.alpha)}"))
    follows = args.reference == registry.FOLLOW
    rows += _floor_rows(options, decision.floor, follows)
    rows += [("Reference", _FOLLOWING)] * follows + [("Retuning", _RETUNING)] * options.retune
    rows.append(("Bound", _bound(args.k, decision.max_changes)))
    terminal.print_rows(rows + (_schedule(decision.plan) if decision.plan else []))
    return 0
