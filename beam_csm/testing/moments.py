"""Records replayed for the matchers: each key and window apart, in order of `seq`."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, NoReturn

from apache_beam.testing.util import BeamAssertException

from beam_csm.records import Delta, Snapshot

Matcher = Callable[[Iterable[Any]], None]
Place = tuple[str | None, str | None]


class Moment(NamedTuple):
    """A record, and the members once it is applied."""

    record: Delta | Snapshot
    members: frozenset[str]

    def fail(self, problem: str) -> NoReturn:
        """Fails the assertion, naming the key, the window, the seq and the members."""
        record = self.record
        raise BeamAssertException(
            f"key {record.key!r}, window {record.window!r}, seq {record.seq}: {problem}. "
            f"Members: {sorted(self.members)}"
        )


def histories(records: Iterable[Any], *types: type[Delta | Snapshot]) -> dict[Place, list[Moment]]:
    """Replays each key and window's records. It fails if there are none, or any of another type."""
    grouped: dict[Place, list[Any]] = defaultdict(list)
    wanted = " or ".join(f"{kind.__name__}s" for kind in types)
    for record in records:
        if not isinstance(record, types):
            raise BeamAssertException(f"expected {wanted}, but got a {type(record).__name__}")
        grouped[record.key, record.window] += [*getattr(record, "earlier", ()), record]
    if not grouped:
        raise BeamAssertException(f"expected {wanted}, but there are none")
    return {place: list(_replay(grouped[place])) for place in sorted(grouped, key=repr)}


def _replay(records: list[Delta | Snapshot]) -> Iterator[Moment]:
    members: frozenset[str] = frozenset()
    for record in sorted(records, key=lambda record: record.seq):
        if isinstance(record, Snapshot):
            members = frozenset(record.members)
        else:
            members = members.difference(record.removed).union(record.added)
        yield Moment(record, members)


def moments(records: Iterable[Any], *types: type[Delta | Snapshot]) -> Iterator[tuple[Any, Moment]]:
    """Yields every record with its `Moment`, one key and window after another."""
    for history in histories(records, *types).values():
        yield from ((moment.record, moment) for moment in history)
