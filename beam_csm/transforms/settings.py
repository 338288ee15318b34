"""The settings that the steps of one `SelectConsistently` share."""

import zlib
from dataclasses import dataclass, field

from apache_beam.transforms.window import GlobalWindows, WindowFn

from beam_csm.events.extraction.fields import Field
from beam_csm.events.rules import Rules

ORDERS = ("event-time", "arrival")


@dataclass(frozen=True)
class Settings:
    """Spans of time are in milliseconds, which is all that Beam's timers and shuffles keep.

    Attributes:
        window: the windows to assign from each event's time, if any.
        sorts: whether events are put in event-time order.
        bounded: whether the input is bounded.
        lateness_millis: the allowed lateness of windows that our own timers expire. It is None
            where windows never expire, or are left to the runner.
        groups: the number of key groups, or None if each key has an address of its own.
        shards: the number of shards of each key, or None.
        saves: whether the state is an output.
        resumes: whether the job goes on from another's state.
    """

    key: Field | None = None
    window: WindowFn | None = None
    sorts: bool = True
    snapshot_interval_millis: int | None = None
    snapshot_every: int | None = None
    bounded: bool = True
    lateness_millis: int | None = None
    rules: Rules = field(default_factory=Rules)
    groups: int | None = None
    saves: bool = False
    resumes: bool = False
    shards: int | None = None

    @property
    def has_whole_input(self) -> bool:
        return self.bounded and not (self.saves or self.resumes)

    @property
    def seeks_latest_time(self) -> bool:
        """Whether the job must find the latest time in its input, at which time then stops."""
        return (
            self.bounded
            and bool(self.rules.timed or self.rules.living or self.saves)
            and self.rules.until is None
        )

    @property
    def timed_window(self) -> WindowFn | None:
        """`window` if it depends on an event's time, and None for the global window."""
        return None if isinstance(self.window, GlobalWindows) else self.window

    @property
    def why_not_keyless(self) -> str | None:
        """Why a delete or ban cannot reach every key, or None if it can."""
        if self.shards:
            return "a job with shards cannot reach every key or every id"
        if self.groups or self.key is None:
            return None
        return "a stream can reach every key only with key_groups"

    @property
    def every_group(self) -> list[str]:
        return list(map(str, range(self.groups or 0)))

    def group_of(self, key: str) -> str:
        """Returns what stands for the key in its address. This is part of the state format."""
        return key if self.groups is None else str(zlib.crc32(key.encode()) % self.groups)
