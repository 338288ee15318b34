"""The steps that bring saved state into a job. A stream adds those of `streaming.backfill`."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.pvalue import AsSingleton
from apache_beam.transforms.window import GlobalWindows

from beam_csm.errors import StateError
from beam_csm.events.extraction.times import format_time
from beam_csm.records import Rejected
from beam_csm.transforms import outputs, schemas, windows
from beam_csm.transforms.settings import Settings
from beam_csm.transforms.shuffle.address import Address, Addressed
from beam_csm.transforms.shuffle.parcels import Sealed
from beam_csm.transforms.state import census
from beam_csm.transforms.state.saving import Manifest, SavedSelection, read_saved


class Resumed(NamedTuple):
    """Saved state that is ready for a bounded job.

    Attributes:
        selections: a PCollection of the addressed selections, in the global window.
        manifest: the `Manifest`, as a side input.
    """

    selections: Any
    manifest: Any


def resumed(state: Any, layout: Mapping[str, str], settings: Settings) -> Resumed:
    """The selections wait for the manifest, and so until the state is known to be whole."""
    state |= "Resume" >> beam.WindowInto(GlobalWindows())
    checked = census.gather(state) | "CheckResumed" >> beam.Map(census.checked_manifest, layout)
    manifest = AsSingleton(checked)
    route = beam.FlatMap(addressed, settings, manifest).with_output_types(Addressed)
    return Resumed(state | "AddressResumed" >> route, manifest)


def reject_finished(parcels: Any, manifest: Any) -> list[Any]:
    """Returns the parcels of windows that are still open, and the other events as rejected."""
    step = beam.FlatMap(unless_finished, manifest)
    return schemas.typed_outputs(parcels, "Unfinished", step, open=Addressed, rejected=Rejected)


def addressed(data: bytes, settings: Settings, _waited_for: object = None) -> Iterator[Addressed]:
    """Gives a saved selection the address that its events have in this job."""
    if (saved := read_saved(data)) is None:
        return
    groups: Sequence[str | None] = settings.every_group
    shard = None
    if isinstance(saved, SavedSelection):
        groups = [None if saved.key is None else settings.group_of(saved.key)]
        shard = saved.shard
    elif settings.why_not_keyless:
        raise StateError(
            f"the state to resume has deletes or bans with no key, and {settings.why_not_keyless}"
        )
    for group in groups:
        yield Address(group, *windows.name_and_end(saved.window), shard).to_text(), data


def unless_finished(element: Addressed, manifest: Manifest) -> Iterator[Any]:
    """Rejects the events of a window that was not saved, since it would start again at `seq` 1."""
    address = Address.from_text(element[0])
    if address.end_millis >= manifest.open_from_millis:
        yield element
        return
    reason = (
        f"its window was over at {format_time(manifest.clock_micros or 0)}, where the resumed "
        "state ends; allowed_lateness keeps windows open for longer"
    )
    yield from map(outputs.rejection, Sealed.of(element[1]).open().reject_all(reason, address))
