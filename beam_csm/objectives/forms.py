"""The other forms of a built-in objective, which make it faster. Each is optional.

Its *compiled form* is a jitable named tuple of the arrays that it holds at the moment. It offers
the part of the `Objective` protocol that searches use, so that numba can compile a search for it.
Its evaluations call the same kernels as the plain ones, and give the same answers to the last bit.

Its *layers* evaluate it under relevance and decay, as `weighting` explains.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, cast

from beam_csm.events.columns import Floats, Integers
from beam_csm.jit.arrays import replaced
from beam_csm.jit.jitable import compiled_as, jitable
from beam_csm.objectives.base import Evaluation, Objective, as_members


class Forms(NamedTuple):
    """How to make the other forms of one class of objective.

    Attributes:
        compiled: makes the compiled form from an objective, or returns None if it has none.
        layers: makes the `Layers` from an objective, members from the heaviest down, and levels.
        has_parts: whether the compiled form has `part(start, stop)`, the form of those rows alone.
            Short keys can then be run together.
        most_compiled_members: above this size, a plain evaluation is faster or rounds otherwise.
        has_layers: whether `layers` serves this particular objective.
        weighted: makes a weighted objective of its own from this one and a `Decay`.
        greedy: picks so many of all rows, or returns None. It may round otherwise, so it is not
            for streams.
    """

    compiled: Callable[[Any], Any] | None = None
    layers: Callable[[Any, Integers, Floats], Any] | None = None
    has_parts: bool = False
    most_compiled_members: float = math.inf
    has_layers: Callable[[Any], bool] = lambda objective: True
    weighted: Callable[[Any, Any], Objective] | None = None
    greedy: Callable[[Any, int], Integers | None] = lambda objective, size: None


FORMS: dict[type[Objective], Forms] = {}
"""Each objective's folder enters its own. A user's subclass has none, since it may evaluate in its
own way."""

_NO_FORMS = Forms()


def forms_of(objective: Objective) -> Forms:
    return FORMS.get(type(objective), _NO_FORMS)


def compiled_form(objective: Objective, members: int) -> Objective | None:
    """The form for sets of up to this size, if any. It is valid until rows are next appended."""
    forms = forms_of(objective)
    if forms.compiled is None or members > forms.most_compiled_members:
        return None
    return cast(Objective | None, forms.compiled(objective))


def has_layers(objective: Objective) -> bool:
    forms = forms_of(objective)
    return forms.layers is not None and forms.has_layers(objective)


def layers_of(objective: Objective, members: Integers, levels: Floats) -> Any:
    """For an objective that `has_layers`."""
    layers = forms_of(objective).layers
    assert layers is not None
    return layers(objective, members, levels)


def from_attributes(form: Any) -> Callable[[Objective], Any]:
    """For a compiled form whose fields are all attributes of the objective."""
    return lambda objective: form._make([getattr(objective, name) for name in form._fields])


@dataclass
class CompiledEvaluation:
    """The base of a compiled form's evaluations. It makes each changed set afresh."""

    objective: Any
    member_rows: Integers
    value: float
    slot_losses: Floats

    def losses(self) -> Floats:
        return self.slot_losses

    def plus(self, row: int) -> Self:
        return self.objective.evaluate(replaced(self.member_rows, -1, row))  # type: ignore[no-any-return]

    def minus(self, slot: int) -> Self:
        return self.objective.evaluate(replaced(self.member_rows, slot, -1))  # type: ignore[no-any-return]

    def swapped(self, slot: int, row: int) -> Self:
        return self.objective.evaluate(replaced(self.member_rows, slot, row))  # type: ignore[no-any-return]


@jitable
@compiled_as(lambda objective, members: objective.evaluate(members))
def evaluate(objective: Objective, members: Integers) -> Evaluation:
    """Evaluates an array of rows. A user's objective is given them as Python's own integers."""
    return objective.evaluate(members.tolist())


class _DeferredEvaluation:
    def __init__(self, objective: Objective, members: Integers) -> None:
        self.objective, self.member_rows = objective, members
        self.members = as_members(members.tolist())
        self._evaluation: Evaluation | None = None

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # `copy` asks for such names before there are any.
            raise AttributeError(name)
        self._evaluation = self._evaluation or self.objective.evaluate(self.members)
        return getattr(self._evaluation, name)


def evaluate_later(objective: Objective, members: Integers) -> Evaluation:
    """An evaluation that is made on first use, since often only its members are asked for."""
    return cast(Evaluation, _DeferredEvaluation(objective, members))
