"""The state of one key and window, in a form that does not depend on where it is stored."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, Self

from beam_csm.engine.options import Options
from beam_csm.engine.shards import stream_class
from beam_csm.engine.storage.validation import check_numbers, check_types
from beam_csm.engine.stream import Stream
from beam_csm.events.wire import Format
from beam_csm.objectives.base import Objective
from beam_csm.transforms import metrics
from beam_csm.transforms.shuffle.address import Address
from beam_csm.transforms.state.cache import Cache, new_token
from beam_csm.transforms.windows import MIN_TIME, NEVER

FORMAT = Format("progress of a selection", b"CSMg", 2)
BUFFER_BAGS = 4
"""The number of bags in which a stream's events wait. See `streaming.buffer`."""
STREAMS = Cache[Stream](most_items=20_000, most_bytes=256 * 2**20)


@dataclass(slots=True)
class Progress:
    """How far a key, or a group of keys, has come in a window.

    Attributes:
        frontier_millis: the watermark is known to have come this far. It is `NEVER` once the
            window has ended.
        latest_millis: the time of the last event taken, or the frontier then if that was later.
        snapshot_seq: the `seq` of the last snapshot.
        ranked_seq: the `seq` at which the members were last put out.
        stream: the head of the saved stream.
        token: names the saved stream or log in a worker's cache. It is empty until a save.
        earliest_millis: the time of the first event in each bag of the buffer.
        sample: the features drawn from this selection's events, if the oracle needs some.
        drained: the watermark went to the end of time before the window could end.
        resumed: the selection began in another job.
        records: the number of records in a group's log.
    """

    frontier_millis: int = MIN_TIME
    latest_millis: int = MIN_TIME
    snapshot_seq: int = 0
    ranked_seq: int = 0
    stream: bytes = b""
    token: bytes = b""
    earliest_millis: list[int] = field(default_factory=lambda: [NEVER] * BUFFER_BAGS)
    # Version 1 of the format has none of the fields below.
    sample: list[Any] | None = None
    drained: bool = False
    resumed: bool = False
    records: int = 0

    @property
    def closed(self) -> bool:
        return self.frontier_millis == NEVER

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
            check_types(progress.earliest_millis, *[int] * BUFFER_BAGS)
            return progress


_FIELDS = attrgetter(*Progress.__slots__)


class KeyState:
    """Loads a key's `Stream` and saves it again, within one call of a DoFn.

    The history is read only if the worker's cache lacks the stream.

    Attributes:
        is_resuming: the state comes from another job, and is stored nowhere in this one.
        has_first_sample: the oracle's sample is newer than the stored stream, if there is one.
        added: after `save`, the chunks that the stored history lacks.
        replaces: whether they take the place of all that it has.
    """

    def __init__(
        self, progress: Progress, history: Callable[[], Iterable[bytes]], is_resuming: bool = False
    ) -> None:
        self.progress, self.history, self.is_resuming = progress, history, is_resuming
        self.added: list[bytes] = []
        self.replaces = self.has_first_sample = False
        self._was_closed = progress.closed
        self._loaded_revision: tuple[int, int] | None = None

    def load(
        self, owner: bytes, options: Options, objective: Callable[[], Objective], address: Address
    ) -> Stream:
        """Returns a new, cached or restored stream. `owner` keeps transforms apart in the cache."""
        kind = stream_class(options)
        if not self.progress.token:
            return kind(options, objective(), address.key, address.window)
        stream = STREAMS.take(owner + self.progress.token)
        if stream is None:
            metrics.RESTORES.inc()
            stored = self.progress.stream, self.history()
            had_no_sample = self.has_first_sample or self.progress.sample == []
            stream = kind.load(options, objective(), *stored, had_no_sample)
            if stream.is_retuned and self.progress.sample and stream.follows:
                self.progress.sample = None
        self._loaded_revision = None if stream.is_retuned else stream.revision
        return stream

    def save(self, owner: bytes, stream: Stream) -> None:
        """Updates `progress`, `added` and `replaces`, which the caller then stores."""
        progress = self.progress
        if self.is_resuming or stream.revision != self._loaded_revision:
            saved = stream.save_whole() if self.is_resuming else stream.save()
            progress.stream, self.added, replaces = saved
            self.replaces, progress.token = replaces and bool(progress.token), new_token()
        # A window that has just ended is seldom needed again, so only a late event caches it.
        if self._was_closed or not progress.closed:
            STREAMS.put(owner + progress.token, stream)
