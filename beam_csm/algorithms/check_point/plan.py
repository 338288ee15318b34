"""Check-Point's parameters as integers, for any k."""

from collections.abc import Callable
from dataclasses import dataclass

from beam_csm.errors import OptionError


@dataclass(frozen=True)
class Plan:
    """The sizes of one schedule.

    Attributes:
        block: Δ, the ticks from one check-point to the next. It is 0 for k ≤ 2, which leaves no
            room for recent events: every tick is then a check-point that takes effect at once.
        size: κ ≤ k − 2Δ, the size of a check-point solution.
        moves: ℓ, the members that Any-Swap adds in a tick.
    """

    k: int
    block: int
    size: int
    moves: int

    @property
    def sub_block(self) -> int:
        """L, the ticks that a move takes."""
        return -(-self.size // self.moves)

    @property
    def sub_blocks(self) -> int:
        """m, the sub-blocks to draw from."""
        return max(self.block, 1) // self.sub_block

    @property
    def is_feasible(self) -> bool:
        return self.size >= 1 and self.moves >= 1 and self.sub_blocks >= 1

    def floor(self, alpha: float) -> float:
        # A move of one tick has no state in between.
        settled = 1.0 if self.sub_block == 1 else 1 - 1 / self.sub_blocks
        return alpha * self.size / self.k * settled


def best_plan(k: int, max_changes: int, alpha: Callable[[int], float]) -> Plan:
    """The plan of highest floor, given the routine's α at each κ."""
    if k <= min(2, max_changes):
        return Plan(k, 0, k, k)
    if max_changes < 2:
        raise OptionError(
            "check-point needs max_changes of at least 2, one for the arrival and one to move "
            "with; guarded-swap works with 1"
        )
    moves = max_changes - 1
    plans = (Plan(k, block, k - 2 * block, moves) for block in range(1, (k + 1) // 2))
    useful = [plan for plan in plans if plan.is_feasible and plan.floor(1.0) > 0]
    # At tiny k and ℓ only a smaller κ, moved in one tick, has a floor.
    return max(
        useful or [Plan(k, 1, min(moves, k - 2), moves)],
        key=lambda plan: plan.floor(alpha(plan.size)),
    )


def changes_for(epsilon: float) -> int:
    return round(1 / epsilon**2) + 1


def paper_plan(k: int, epsilon: float, alpha: Callable[[int], float]) -> Plan:
    """Δ = εk and ℓ = 1/ε², rounded; the best plan for that ℓ where rounding leaves no floor."""
    block = max(1, round(epsilon * k))
    plan = Plan(k, block, k - 2 * block, changes_for(epsilon) - 1)
    if plan.is_feasible and plan.floor(1.0) > 0:
        return plan
    return best_plan(k, changes_for(epsilon), alpha)
