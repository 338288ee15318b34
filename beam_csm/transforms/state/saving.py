"""A job's state as a `PCollection` of bytes, from which another job goes on.

There is an element for each key and window that is still open, and one `Manifest`.
"""

import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, Self, TypeAlias

import apache_beam as beam
from apache_beam.pvalue import AsIter, AsSingleton
from apache_beam.transforms.window import GlobalWindow, GlobalWindows, IntervalWindow
from apache_beam.utils.timestamp import Timestamp

from beam_csm.engine.storage.fingerprint import check_fingerprint
from beam_csm.engine.storage.validation import check_numbers, check_types
from beam_csm.errors import StateError
from beam_csm.events.extraction.times import format_time
from beam_csm.events.wire import Format
from beam_csm.records import Rejected
from beam_csm.transforms import outputs, schemas, windows
from beam_csm.transforms.settings import Settings
from beam_csm.transforms.shuffle.address import Address, Addressed
from beam_csm.transforms.shuffle.parcels import Sealed
from beam_csm.transforms.state.key_state import MIN_TIME, KeyState, Progress

SELECTION = Format("saved state", b"CSMX", 1)
MANIFEST = Format("saved state", b"CSMM", 1)

_Census: TypeAlias = tuple[int, list[bytes]]
"""The number of saved selections, and the manifests."""


class SavedSelection(NamedTuple):
    """`edges` are the window's start and end in microseconds; there are none to the global one."""

    key: str | None
    edges: list[int]
    progress: bytes
    history: list[bytes]

    @classmethod
    def of(cls, key: str | None, window: Any, progress: Progress, history: list[bytes]) -> Self:
        edges = [] if window == GlobalWindow() else [window.start.micros, window.end.micros]
        return cls(key, edges, progress.to_bytes(), history)

    @staticmethod
    def holds(data: bytes) -> bool:
        return data.startswith(SELECTION.tag)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        with SELECTION.opened(data) as content:
            check_types(content, str | None, list, bytes, list)
            check_types(content[1] or [0, 0], int, int)
            return cls(*content)

    def to_bytes(self) -> bytes:
        return SELECTION.seal(self)

    @property
    def window(self) -> Any:
        edges = [Timestamp(micros=edge) for edge in self.edges]
        return IntervalWindow(*edges) if edges else GlobalWindow()

    @property
    def address(self) -> Address:
        return Address(self.key, *windows.name_and_end(self.window))

    def opened(self) -> KeyState:
        """The end of the earlier input closed it, but its window goes on."""
        progress = Progress.from_bytes(self.progress)
        progress.frontier, progress.ranked_seq, progress.resumed = MIN_TIME, 0, True
        return KeyState(progress, lambda: self.history, is_resuming=True)


class Manifest(NamedTuple):
    """Attributes:
    clock: the microsecond at which the clock stopped; None if no event had a time.
    open_from: windows that end before this millisecond are over, and were not saved.
    """

    layout: Mapping[str, str] = {}
    clock: int | None = None
    open_from: int = MIN_TIME
    selections: int = 0

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        with MANIFEST.opened(data) as content:
            check_types(content, dict, int | None, int, int)
            check_numbers(content)
            terms = [json.loads(content[0][name]) for name in ("key", "id", "time", "window")]
            check_types(terms, *[str | None] * len(terms))
            return cls(*content)

    def after(self, clock: int | None, lateness: int) -> "Manifest":
        """As it stands once the clock has come this far."""
        if clock is None or (self.clock is not None and clock < self.clock):
            return self
        return self._replace(clock=clock, open_from=max(self.open_from, clock // 1000 - lateness))


def with_manifest(selections: Any, manifest: Any, layout: Mapping[str, str]) -> Any:
    def sealed(census: _Census, manifest: Manifest) -> bytes:
        return MANIFEST.seal(manifest._replace(layout=layout, selections=census[0]))

    selections |= "Saved" >> beam.WindowInto(GlobalWindows())
    last = selections | "CountSaved" >> _TakeCensus() | "Manifest" >> beam.Map(sealed, manifest)
    return (selections, last) | "State" >> beam.Flatten()


class Resumed(NamedTuple):
    selections: Any
    """Addressed, and in the global window."""
    manifest: Any
    """A side input."""


def resumed(state: Any, layout: Mapping[str, str], settings: Settings) -> Resumed:
    """Nothing goes on before the state is known to be whole and to fit."""
    state |= "Resume" >> beam.WindowInto(GlobalWindows())
    census = state | "CountResumed" >> _TakeCensus()
    manifest = AsSingleton(census | "CheckResumed" >> beam.Map(checked, layout))
    route = beam.FlatMap(addressed, settings, manifest).with_output_types(Addressed)
    return Resumed(state | "AddressResumed" >> route, manifest)


def reject_finished(parcels: Any, manifest: Any) -> list[Any]:
    """Those of open windows, and the rejected: a window that is over would start again."""
    step = beam.FlatMap(unless_finished, manifest)
    return schemas.typed_outputs(parcels, "Unfinished", step, open=Addressed, rejected=Rejected)


class _TakeCensus(beam.PTransform):  # type: ignore[type-arg]
    """By a side input, which also counts an empty state."""

    def expand(self, state: Any) -> Any:
        once = state.pipeline | beam.Create([None], reshuffle=False)
        return once | beam.Map(lambda _, parts: added_up(parts), AsIter(state | beam.Map(counted)))


def counted(data: Any) -> _Census:
    if not (isinstance(data, bytes) and data.startswith((SELECTION.tag, MANIFEST.tag))):
        raise StateError(f"resume takes the `state` of an earlier selection, not {data!r:.60}")
    return (1, []) if SavedSelection.holds(data) else (0, [data])


def added_up(parts: Iterable[_Census]) -> _Census:
    parts = list(parts)
    return sum(count for count, _ in parts), [data for _, found in parts for data in found]


def checked(census: _Census, layout: dict[str, str]) -> Manifest:
    count, manifests = census
    if len(manifests) != 1:
        cause = "is that of several runs" if manifests else "is empty or cut short"
        raise StateError(f"the state to resume {cause}")
    manifest = Manifest.from_bytes(manifests[0])
    check_fingerprint(dict(manifest.layout), layout)
    if count != manifest.selections:
        raise StateError(
            f"the state to resume has {count:,} selections, but {manifest.selections:,} were saved"
        )
    return manifest


def addressed(data: bytes, settings: Settings, _: object = None) -> Iterator[Addressed]:
    if SavedSelection.holds(data):
        key, window, end = SavedSelection.from_bytes(data).address
        yield Address(None if key is None else settings.group_of(key), window, end).to_text(), data


def unless_finished(element: Addressed, manifest: Manifest) -> Iterator[Any]:
    address = Address.from_text(element[0])
    if address.end >= manifest.open_from:
        yield element
        return
    reason = (
        f"its window was over at {format_time(manifest.clock or 0)}, where the resumed state ends; "
        "allowed_lateness keeps windows open for longer"
    )
    yield from map(outputs.rejection, Sealed.of(element[1]).open().reject_all(reason, address))
