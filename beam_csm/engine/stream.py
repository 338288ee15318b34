"""One key and window's state machine: ordered arrivals in, deltas out. It does no I/O.

Arrivals join the pool a chunk at a time, and the algorithm takes the whole chunk in one call. A
chunk ends where an eviction is due, so the result is that of feeding the events one by one.
"""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import cast

import numpy as np

from beam_csm.engine import incidents
from beam_csm.engine.deltas import DeltaColumns
from beam_csm.engine.eviction.limit import fitting
from beam_csm.engine.eviction.shortlist import most_promising
from beam_csm.engine.screening import screen
from beam_csm.engine.stored_stream import StoredStream
from beam_csm.errors import OptionError, describe
from beam_csm.events.arrivals import Arrivals
from beam_csm.events.columns import Integers
from beam_csm.events.extraction.fields import Problems
from beam_csm.events.rules import FOREVER
from beam_csm.objectives.base import Evaluation, as_rows
from beam_csm.records import Delta

_SMALL_CHUNK, _LARGEST_CHUNK = 256, 4096


class Stream(StoredStream):
    """A selection from events that only arrive."""

    @property
    def next_expiry(self) -> int:
        """When `advance` next has something to do."""
        return FOREVER

    def advance(self, now: int, most_steps: float = math.inf) -> DeltaColumns:
        """Lets time pass, and returns the deltas of the expiries and refills that fall due."""
        return self._no_deltas()

    @property
    def retained_ids(self) -> list[str]:
        """They include every id that it `holds`."""
        return self._pool.ids

    def holds(self, event_id: str, now: int) -> bool:
        """Whether a delete of this id at this time would remove a retained event."""
        return False

    def held(self, event_id: str, now: int) -> Arrivals | None:
        """Returns the version of an id that it `holds`."""
        return None

    def truncate(self, now: int) -> list[str]:
        """Forgets all evicted events, and returns the ids to delete so that none is left."""
        return []

    def remove(self, event_id: str) -> Delta:
        """Deletes an id as of the stream's clock."""
        raise OptionError("events can be removed only with upsert=True or delete_when")

    def feed(
        self, arrivals: Arrivals, *, keep_empty: bool = False, stop_at_refusal: bool = False
    ) -> tuple[DeltaColumns, Problems]:
        """Returns the deltas, and by index the reason for each event that was refused."""
        self._unweighted.check_k(self.options.k, len(self._pool) + len(arrivals))
        keep_empty |= self.options.keep_empty
        deltas, refused, start = self._no_deltas(), Problems(), 0
        while start < len(arrivals) and not (refused and stop_at_refusal):
            if not self.seq and (reason := self._why_odd_start(arrivals, start)):
                size, problems = 1, {0: reason}
            elif self._pool.objective.may_fail:
                size = 1
                problems = self._take_or_undo(
                    arrivals.between(start, start + 1), deltas, keep_empty
                )
            else:
                size = self._chunk_size(arrivals.between(start, start + _LARGEST_CHUNK))
                chunk = arrivals.between(start, start + size)
                problems = self._take(chunk, deltas, keep_empty, stop_at_refusal)
            for index in sorted(problems):
                refused[start + index] = problems[index]
            start += size
        if not self._has_stale_reference and self._unweighted.has_stale_reference:
            self._has_stale_reference = True
            self._note(incidents.STALE_REFERENCES, str, incidents.STALE_REFERENCE_WARNING)
        return deltas, refused

    def _why_odd_start(self, arrivals: Arrivals, start: int) -> str | None:
        """A reference that follows takes its first events singly, so this looks at later ones."""
        if self._reference is None or self._rules.removes:
            return None
        ahead = arrivals.between(start, start + _SMALL_CHUNK)
        return self._empty_pool().refusals(ahead.features).get(0)

    def _room(self) -> float:
        """How many more events fit before the next eviction."""
        return self._retention.limit - self._spare

    def _chunk_size(self, ahead: Arrivals) -> int:
        """Up to the next eviction or review. An event that needs a new epoch goes alone."""
        if len(ahead) == 1:
            return 1
        room = max(self._room(), 0)
        size = int(min(len(ahead), self._events_with_review(ahead), room + 1))
        if size > _SMALL_CHUNK or self._retention.cost(ahead.between(0, size)) > room:
            size = min(size, self._retention.until_over(ahead.between(0, size), room))
        if self._rules.half_life:
            beyond = self._rules.clocks(ahead.features)[:size] > self._decay.horizon
            return max(1, int(beyond.argmax())) if beyond.any() else size
        return size

    def _take_or_undo(self, arrival: Arrivals, deltas: DeltaColumns, keep_empty: bool) -> Problems:
        """Takes one event through a user's code, or leaves no trace of it if that code raises."""
        try:
            with self._whole_or_nothing(deltas):
                return self._take(arrival, deltas, keep_empty, True)
        except (OptionError, MemoryError):
            raise
        except Exception as error:
            return {0: f"the oracle raised {describe(error)}"}

    @contextmanager
    def _whole_or_nothing(self, deltas: DeltaColumns) -> Iterator[None]:
        """If a user's code raises inside, the stream and `deltas` are as they were before."""
        if not self._pool.objective.may_fail:
            yield
            return
        before, algorithm = copy.copy(self), copy.copy(self._algorithm)
        rows, reported = len(self._pool), len(deltas)
        try:
            yield
        except Exception:
            vars(self).update(vars(before), _algorithm=algorithm)
            self._narrow_to(np.arange(rows))
            self._saved_rows = before._saved_rows
            deltas.truncate(reported)
            raise

    def _take(
        self, chunk: Arrivals, deltas: DeltaColumns, keep_empty: bool, stop_at_refusal: bool
    ) -> Problems:
        """Adds the chunk's deltas to `deltas`, and returns its refusals."""
        counted, new, refused = screen(chunk, self._pool, self._rules, self.seq, stop_at_refusal)
        moments = self._pass_time(counted) if self._rules.half_life and len(counted) else []
        first_row = len(self._pool)
        if len(new):
            fresh = counted if len(new) == len(counted) else counted.take(new)
            self._spare += self._retention.cost(fresh)
            self._pool.extend(fresh, new + (self.seq + 1))
            # A user's code fails here, if at all, and not on some later event's turn.
            self._pool.objective.singletons  # noqa: B018
        if self.follows and len(counted) and self._is_review_due(counted):
            self._follow(self._living(), first_row)

        changes = self._algorithm.run(first_row)
        self._let_the_leader_take_over()
        if first_row or len(new) < len(counted):  # Otherwise each row is its arrival's place.
            changes.arrivals[:] = [new.item(row - first_row) for row in changes.arrivals]
        self._report(changes, counted.ids, counted.times.tolist(), moments, deltas, keep_empty)
        if len(new) and self._room() < 0:
            self._evict()
        return refused

    def _events_before_review(self, ahead: Arrivals) -> int:
        if self._reference is None:
            return len(ahead)
        return self._reference.events_before_review(self.options, ahead.features)

    def _events_with_review(self, ahead: Arrivals) -> int:
        """How many of these events may be one chunk. The one that brings a review goes alone."""
        return max(1, self._events_before_review(ahead))

    def _is_review_due(self, events: Arrivals) -> bool:
        """Counts these events towards the age of a reference that follows."""
        is_due = not self._events_before_review(events)
        self._reference = self._reference and self._reference.older_by(len(events))
        return is_due

    def _pass_time(self, events: Arrivals) -> list[int]:
        """Returns the stream's time at each of these events."""
        moments = np.maximum.accumulate(np.append(self._now, self._rules.clocks(events.features)))
        for index in (np.diff(moments) > self._lifetime).nonzero()[0].tolist():
            if moments[index] > -FOREVER:
                gap = moments[index : index + 2].tolist()
                self._note(incidents.LEAPS, incidents.leap, events.ids[index], *gap)
        self._now = int(moments[-1])
        self._keep_epoch_ahead(self._now)
        later: list[int] = moments[1:].tolist()
        return later

    def check_leap(self, event_id: str, now: int) -> None:
        """For a caller that lets members expire ahead of this event."""

    def _keep_epoch_ahead(self, now: int) -> None:
        if now > self._decay.horizon:
            self._decay, factor = self._decay.moved_past(now)
            self._rescale(factor)

    def _evict(self) -> None:
        """Keeps the rows that the algorithm needs, and a quarter of the limit in spare events."""
        pool, self._spare = self._pool, math.ceil(self._retention.limit / 4)

        def shortlist(anchor: Evaluation, spare: Integers) -> list[int]:
            choose = partial(most_promising, anchor, spare, pool.seqs, k=self.options.k)
            rows = fitting(self._spare, choose, self._retention.costs(pool.since(0)))
            return cast(list[int], rows.tolist())

        sampled = self._needed_for_reference(self._living())
        survivors = np.sort(as_rows(self._algorithm.survivors(shortlist).union(sampled.tolist())))
        if len(survivors) < len(pool):
            narrowed, k = pool.narrowed(survivors), self.options.k
            solution = self._algorithm.solution
            self._evicted = self._evicted.plus(solution, narrowed.objective, survivors, k)
            self._narrow_to(survivors, narrowed)

    def settle(self) -> None:
        """For a caller that wants only the final members: improves them, and reports no deltas."""
        if self._algorithm is not self._leader:
            self._algorithm = self._leader
            self._value = self._algorithm.solution.value
