"""What the stages of one `SelectConsistently` agree on."""

import zlib
from dataclasses import dataclass, field

from apache_beam.transforms.window import GlobalWindows, WindowFn

from beam_csm.events.extraction.fields import Field
from beam_csm.events.rules import Rules

ORDERS = ("event-time", "arrival")


@dataclass(frozen=True)
class Settings:
    """Times are in milliseconds, which is all that Beam's timers and shuffles keep.

    Attributes:
        window: the windows to assign from each event's clock, if any.
        sorts: whether events are put in event-time order.
        lateness: the allowed lateness, where windows expire by our timers and not by the runner.
        groups: the number of groups that keys are put in; None if each has its own address.
        saves: whether the state is an output.
    """

    key: Field | None = None
    window: WindowFn | None = None
    sorts: bool = True
    snapshot_interval: int | None = None
    snapshot_every: int | None = None
    bounded: bool = True
    lateness: int | None = None
    rules: Rules = field(default_factory=Rules)
    groups: int | None = None
    saves: bool = False

    @property
    def seeks_latest_time(self) -> bool:
        return self.bounded and bool(self.rules.timed or self.saves) and self.rules.until is None

    @property
    def timed_window(self) -> WindowFn | None:
        """`window`, unless it is the same at all times."""
        return None if isinstance(self.window, GlobalWindows) else self.window

    def group_of(self, key: str) -> str:
        """What stands for the key in its address. Part of the state format."""
        return key if self.groups is None else str(zlib.crc32(key.encode()) % self.groups)
