"""The protocol between Check-Point and its addition-robust routines.

A routine is α-robust if the set A of κ rows that it draws has E f(A ∪ R) ≥ α · OPT for every set R
of future events, where OPT is the best value of κ events among the candidates and R.

A routine works in two steps. `solve` is deterministic and gives a `RoutineResult`, which fixes a
distribution over sets. `RoutineResult.draw` samples it. Check-Point counts time in
*ticks*, the arrivals that such a result says are worth counting. So its clock is independent of
every draw, as the proof of its floor requires.
"""

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from beam_csm.events.columns import Integers, Mask
from beam_csm.objectives.base import Objective


@dataclass(frozen=True)
class Draws:
    """Randomness that is a function of its labels, and so needs no state.

    Attributes:
        stream: the seed, key and window.
        id_of: the id of a row.
        round: which check-point this is.
    """

    stream: tuple[int, str | None, str | None] = (0, None, None)
    id_of: Callable[[int], str] = str
    round: int = 0

    def _bits(self, *labels: object) -> int:
        text = json.dumps([*self.stream, *labels])
        return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little")

    def priority(self, row: int) -> float:
        """A number that is uniform on [0, 1), and the same for one event at every check-point."""
        return (self._bits("priority", self.id_of(row)) >> 11) / 2**53

    def lot(self) -> float:
        """A number that is uniform on [0, 1), and the same at every check-point."""
        return (self._bits("lot") >> 11) / 2**53

    def sub_block(self, count: int) -> int:
        return self._bits("sub-block", self.round) % count

    def generator(self) -> np.random.Generator:
        """A generator whose draws are independent from one check-point to the next."""
        return np.random.default_rng(self._bits("routine", self.round))


class RoutineResult(ABC):
    """A routine's deterministic result. It never changes once made.

    Attributes:
        rows: the rows it rests on, which are never evicted while it is live. Keep them few.
        numbers: whatever else `Routine.restore` needs. No row numbers: eviction renumbers rows.
    """

    rows: tuple[int, ...] = ()
    numbers: tuple[float, ...] = ()

    @abstractmethod
    def draw(self, draws: Draws) -> Sequence[int]:
        """At most κ distinct rows. Called once, before anything is evicted."""

    def classify(self, rows: Integers) -> tuple[Mask, Mask]:
        """For later arrivals: which must be held in R, and which are ticks (all held ones are).

        The guarantee must survive counting *all* arrivals that are not held among the candidates.
        A row's answer may not depend on the other rows.
        """
        everything = np.ones(len(rows), np.bool_)
        return everything, everything

    def scaled_numbers(self, factor: float) -> tuple[float, ...]:
        """`numbers`, had f been multiplied by this power of two or 0. Values of f must follow."""
        return self.numbers


class Routine(ABC):
    """An addition-robust routine."""

    name: str

    @abstractmethod
    def guarantee(self, size: int, is_coverage: bool) -> float:
        """The proven α at κ = `size`. Raises `OptionError` where the routine does not apply."""

    @abstractmethod
    def solve(
        self, objective: Objective, candidates: Integers, size: int, previous: RoutineResult | None
    ) -> RoutineResult:
        """Solves over `candidates`, in ascending order and perhaps none.

        `previous` is the last check-point, as a warm start; it is None in textbook mode. Rows
        outside `candidates` may be in the objective already and must not affect the result.
        """

    @abstractmethod
    def restore(
        self, objective: Objective, size: int, rows: Sequence[int], numbers: Sequence[float]
    ) -> RoutineResult:
        """A result that classifies and warm-starts exactly as the one these came from."""
