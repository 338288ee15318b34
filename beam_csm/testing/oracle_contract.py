"""A check that an oracle is what the guarantees assume."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from beam_csm import checks
from beam_csm.events.columns import take
from beam_csm.objectives.base import Evaluation, Objective, as_rows
from beam_csm.testing.offline import objective_over

_LARGEST_SAMPLE = 14
_BATCH_RADIUS = 8  # A gain is also asked for in a batch, with about this many rows on each side.
_LONGEST_EVENT_TEXT = 200
_RELATIVE_ERROR = 1e-7

Rows = tuple[int, ...]


def check_oracle(oracle: Any, events: Iterable[Any], *, trials: int = 100, seed: int = 0) -> None:
    """Tests an oracle, or a plain function of a list of events, on random sets of these events.

    The function must be monotone and submodular and ignore the order of its events. Its
    incremental answers must equal fresh evaluations, and must not depend on batching.

    Raises:
        AssertionError: with a counter-example from which no single event can be left out.
        InvalidEventError: the oracle cannot score one of the events.
    """
    checks.whole("trials", trials)
    events = list(events)
    contract = _Contract(objective_over(oracle, events))
    rng = np.random.default_rng(seed)
    samples = [
        tuple(rng.permutation(len(events))[: 1 + trial % _LARGEST_SAMPLE].tolist())
        for trial in range(trials)
    ]
    # The function comes first: incremental answers take short cuts that assume it is sound.
    for faults, sample in product([contract.function_faults, contract.answer_faults], samples):
        if fault := _minimal_fault(faults, sample):
            message, named = fault
            legend = (f"  e{row} = {_describe(events[row])}" for row in sorted(named))
            raise AssertionError("\n".join([message, *legend]))


def _minimal_fault(faults: Callable[[Rows], Iterator[str]], rows: Rows) -> tuple[str, Rows] | None:
    """A fault, if these rows show one, after leaving out every row that it does not need."""
    if not rows or (fault := next(faults(rows), None)) is None:
        return None
    smaller = (_minimal_fault(faults, rest) for rest in _each_without_one(rows))
    return next(filter(None, smaller), (fault, rows))


def _each_without_one(rows: Rows) -> list[Rows]:
    return [rows[:slot] + rows[slot + 1 :] for slot in range(len(rows))]


def _describe(event: Any) -> str:
    text = repr(event)
    return text if len(text) <= _LONGEST_EVENT_TEXT else text[:_LONGEST_EVENT_TEXT] + "…"


def _set(rows: Sequence[int]) -> str:
    """The rows as a message shows them, such as {e1, e4}."""
    return "{" + ", ".join(f"e{row}" for row in rows) + "}"


class _Contract:
    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._fresh = cache(self._from_scratch)

    def _from_scratch(self, rows: Rows) -> float:
        """f in an objective that has seen these events only, and so has nothing to get stale."""
        objective = self._objective.empty()
        if rows:
            objective.append(take(self._objective.features, as_rows(rows)))
        return objective.evaluate(range(len(rows))).value

    def function_faults(self, rows: Rows) -> Iterator[str]:
        """Faults of f itself, as the last row joins the others."""
        f, members, x = self._fresh, rows[:-1], rows[-1]
        gain, error = f(rows) - f(members), _RELATIVE_ERROR * abs(f(rows))
        if f(()) != 0:
            yield f"not 0 on the empty set: f({{}}) = {f(()):g}"
        if not math.isfinite(f(rows)):
            yield f"not finite: f({_set(rows)}) = {f(rows)}"
        if gain < -error:
            yield f"not monotone: e{x} adds {gain:g} to {_set(members)}"
        if abs(f(rows) - f(rows[::-1])) > error:
            yield f"order matters: {_set(rows)} is worth {f(rows):g}, or {f(rows[::-1]):g} reversed"
        for rest in _each_without_one(members):
            if gain > (earlier := f((*rest, x)) - f(rest)) + error:
                gains = f"e{x} adds {earlier:g} to {_set(rest)}, but {gain:g} to {_set(members)}"
                yield f"not submodular: {gains}"

    def answer_faults(self, rows: Rows) -> Iterator[str]:
        """Faults of the evaluation at all rows but the last, as it is asked about that one."""
        evaluation, x = self._objective.evaluate(rows[:-1]), rows[-1]
        place, error = f"at {_set(rows[:-1])}", _RELATIVE_ERROR * abs(self._fresh(rows))
        for what, answer, fresh in self._answers(evaluation, x, error):
            if not abs(answer - fresh) <= error:
                yield f"{place}, {what} is {answer:g}, but afresh it is {fresh:g}"
        for what, one, other in self._identical_pairs(evaluation, x):
            if not np.array_equal(one, other):
                yield f"{place}, {what}: {one.tolist()} and {other.tolist()}"

    def _answers(
        self, evaluation: Evaluation, x: int, error: float
    ) -> Iterator[tuple[str, float, float]]:
        """Yields each incremental answer as its description, its value, and its value afresh."""
        f, members = self._fresh, evaluation.members
        yield "the value", evaluation.value, f(members)
        yield f"the gain of e{x}", evaluation.gains(as_rows([x]))[0], f((*members, x)) - f(members)
        yield f"the value plus e{x}", evaluation.plus(x).value, f((*members, x))
        gains, losses = evaluation.gains(as_rows(members)), evaluation.losses()
        prefixes, rests = evaluation.prefix_values(), _each_without_one(members)
        for slot, (y, rest) in enumerate(zip(members, rests, strict=True)):
            yield f"the gain of the member e{y}", gains[slot], 0.0
            yield f"the loss of e{y}", losses[slot], f(members) - f(rest)
            yield f"the value of the prefix up to e{y}", prefixes[slot], f(members[: slot + 1])
            yield f"the value minus e{y}", evaluation.minus(slot).value, f(rest)
            yield f"the value with e{x} for e{y}", evaluation.swapped(slot, x).value, f((*rest, x))
        changes = np.array([f((*rest, x)) - f(members) for rest in rests])
        slots = np.arange(len(members))
        for removable in slots >= 0, slots % 2 == 1:
            best = changes[removable].max(initial=0.0)
            # The threshold stays well below the answer, so that rounding cannot decide.
            at_least = max(best / 2, error, np.finfo(float).tiny)
            (change,), (slot,) = evaluation.swaps(as_rows([x]), removable, at_least)
            if best > 4 * error or slot >= 0:
                what = (
                    f"the best swap of e{x} for one of {_set(as_rows(members)[removable].tolist())}"
                )
                yield f"the gain of {what}", change, best
                named = changes[slot] if slot >= 0 and removable[slot] else 0.0
                yield f"the gain at the slot given for {what}", named, best

    def _identical_pairs(self, evaluation: Evaluation, x: int) -> Iterator[tuple[str, Any, Any]]:
        """Answers that must agree to the last bit, or batches and restores could change deltas."""
        members, rows = evaluation.members, as_rows([x])
        # Evaluations may remember their answers, so the batch is put to a new one.
        batch = np.arange(max(0, x - _BATCH_RADIUS), min(len(self._objective), x + _BATCH_RADIUS))
        batched = self._objective.evaluate(members).gains(batch)[batch == x]
        yield f"the gain of e{x} depends on the batch", evaluation.gains(rows), batched
        reached = {f"plus e{x}": (evaluation.plus(x), (*members, x))}
        if members:
            y, rest = members[0], members[1:]
            reached[f"minus e{y}"] = evaluation.minus(0), rest
            reached[f"with e{x} for e{y}"] = evaluation.swapped(0, x), (*rest, x)
        for how, (stepped, expected) in reached.items():
            direct = self._objective.evaluate(expected)
            yield f"the members {how} are out of order", as_rows(stepped.members), as_rows(expected)
            one, other = (np.append(at.value, at.gains(rows)) for at in (stepped, direct))
            yield f"the value and gains {how} depend on how the set was reached", one, other
