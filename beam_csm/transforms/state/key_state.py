"""The state of one key and window, wherever it is stored."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, Self

from beam_csm.engine.living_stream import stream_class
from beam_csm.engine.options import Options
from beam_csm.engine.storage.validation import check_numbers, check_types
from beam_csm.engine.stream import Stream
from beam_csm.events.wire import Format
from beam_csm.objectives.base import Objective
from beam_csm.transforms import metrics
from beam_csm.transforms.shuffle.address import Address
from beam_csm.transforms.state.buffer import CAPACITIES, NEVER
from beam_csm.transforms.state.cache import Cache, new_token

FORMAT = Format("progress of a selection", b"CSMg", 2)
MIN_TIME = -NEVER
STREAMS = Cache[Stream](most_items=20_000, most_bytes=256 * 2**20)


@dataclass(slots=True)
class Progress:
    """How far a key, or a group of keys, has come in a window. Times are in milliseconds.

    Attributes:
        frontier: the watermark is known to have come this far; `NEVER` after the window's end.
        latest: when the last event was taken: its clock, or the frontier if that was later.
        snapshot_seq: the `seq` of the last snapshot.
        ranked_seq: the `seq` at which the members were last put out.
        stream: the head of the saved stream.
        token: names the saved stream or log in a worker's cache; empty before the first save.
        earliest: the first clock in each bag of the buffer.
        sample: the features drawn from this selection's events, if the oracle needs some.
        drained: the watermark went to the end of time before the window could end.
        resumed: the selection began in another job.
        records: the number of records in a group's log.
    """

    frontier: int = MIN_TIME
    latest: int = MIN_TIME
    snapshot_seq: int = 0
    ranked_seq: int = 0
    stream: bytes = b""
    token: bytes = b""
    earliest: list[int] = field(default_factory=lambda: [NEVER] * len(CAPACITIES))
    # Version 1 has none of these.
    sample: list[Any] | None = None
    drained: bool = False
    resumed: bool = False
    records: int = 0

    @property
    def closed(self) -> bool:
        return self.frontier == NEVER

    def to_bytes(self) -> bytes:
        return FORMAT.seal(_FIELDS(self))

    @classmethod
    def from_bytes(cls, data: bytes | None) -> Self:
        if not data:
            return cls()
        with FORMAT.opened(data) as content:
            progress = cls(*content)
            check_numbers(content[:4])
            check_types(_FIELDS(progress)[:8], int, int, int, int, bytes, bytes, list, list | None)
            check_types(progress.earliest, *[int] * len(CAPACITIES))
            return progress


_FIELDS = attrgetter(*Progress.__slots__)


class KeyState:
    """For the length of one turn. The history is read only if the worker's cache lacks the stream.

    Attributes:
        is_resuming: the state comes from another job, and is stored nowhere in this one.
        added: after `save`, the chunks that the stored history lacks.
        replaces: whether they take the place of all that it has.
    """

    def __init__(
        self, progress: Progress, history: Callable[[], Iterable[bytes]], is_resuming: bool = False
    ) -> None:
        self.progress, self._history, self.is_resuming = progress, history, is_resuming
        self.added: list[bytes] = []
        self.replaces = False
        self._was_closed = progress.closed
        self._loaded: tuple[int, int] | None = None

    def load(
        self, owner: bytes, options: Options, objective: Callable[[], Objective], address: Address
    ) -> Stream:
        """`owner` keeps apart the cached streams of transforms with different options."""
        kind = stream_class(options)
        if not self.progress.token:
            return kind(options, objective(), address.key, address.window)
        stream = STREAMS.take(owner + self.progress.token)
        if stream is None:
            metrics.RESTORES.inc()
            stream = kind.load(options, objective(), self.progress.stream, self._history())
        self._loaded = stream.revision
        return stream

    def save(self, owner: bytes, stream: Stream) -> None:
        progress = self.progress
        if self.is_resuming or stream.revision != self._loaded:
            saved = stream.save_whole() if self.is_resuming else stream.save()
            progress.stream, self.added, replaces = saved
            self.replaces, progress.token = replaces and bool(progress.token), new_token()
        # A window that has just ended is seldom needed again, until a late event says so.
        if self._was_closed or not progress.closed:
            STREAMS.put(owner + progress.token, stream)
