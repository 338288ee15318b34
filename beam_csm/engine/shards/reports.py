"""What a shard tells its key about the events that it has not passed on."""

from typing import NamedTuple, Self

from beam_csm.engine.eviction.evicted import Evicted, read_evicted, write_evicted
from beam_csm.engine.storage.validation import check_types
from beam_csm.events.arrivals import Arrivals
from beam_csm.events.wire import Format

REPORT = Format("report of a shard", b"CSMO", 1)


class Report(NamedTuple):
    """It covers all of a shard's events but its members, and replaces the shard's earlier reports.

    Attributes:
        seq, now: the number of the shard's latest step, and the time of that in microseconds.
        epoch: the shard's epoch of decay, at which `others` are valued.
        best: the events that would loosen the certificate most, whole; or None if there are none.
        others: what is remembered of the rest.
        least_cost, density: under a budget, their least cost and their highest value for cost.
    """

    seq: int
    now: int
    epoch: int | None
    best: Arrivals | None
    others: Evicted
    least_cost: float = 0.0
    density: float = 0.0

    def to_bytes(self) -> bytes:
        best = None if self.best is None else self.best.to_wire()
        return REPORT.seal(
            [*self[:3], best, self.others.count, write_evicted(self.others), *self[5:]]
        )

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        with REPORT.opened(data) as content:
            check_types(content, int, int, int | None, list | None, int, list, float, float)
            seq, now, epoch, best, count, others, *of_budget = content
            return cls(
                seq,
                now,
                epoch,
                best and Arrivals.from_wire(best),
                read_evicted(others, count),
                *of_budget,
            )
