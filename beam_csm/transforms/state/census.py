"""Counts the elements of saved state, so that a job never goes on from a part of it.

The saving job puts the number of selections in the manifest, and the resuming job counts again.
"""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows

from beam_csm.errors import StateError
from beam_csm.transforms.state.layout import check_layout
from beam_csm.transforms.state.saving import MANIFEST, REMOVALS, SELECTION, SHARD, Manifest

Count: TypeAlias = tuple[int, list[bytes]]
"""The number of saved selections among some elements, and the manifests among them."""
Gathered: TypeAlias = tuple[str, Any]
"""The one element that `gather` gives: a dummy key, and an iterable of every `Count`."""


def count(data: Any) -> Count:
    """Counts one element of saved state."""
    if not (
        isinstance(data, bytes)
        and data.startswith((SELECTION.tag, SHARD.tag, REMOVALS.tag, MANIFEST.tag))
    ):
        raise StateError(f"resume takes the `state` of an earlier selection, not {data!r:.60}")
    return (0, [data]) if data.startswith(MANIFEST.tag) else (1, [])


def whole_manifest(counts: Iterable[Count]) -> Manifest:
    """Returns the manifest, or raises `StateError` unless the counts are of one whole state."""
    selections, manifests = 0, list[bytes]()
    for number, found in counts:
        selections += number
        manifests += found
    if len(manifests) != 1:
        cause = "is that of several runs" if manifests else "is damaged, empty or cut short"
        raise StateError(f"the state to resume {cause}")
    manifest = Manifest.from_bytes(manifests[0])
    if selections != manifest.selections:
        raise StateError(
            f"the state to resume has {selections:,} selections, but {manifest.selections:,} were "
            "saved"
        )
    return manifest


def checked_manifest(gathered: Gathered, layout: dict[str, str]) -> Manifest:
    """Returns the manifest of a state that is whole and has this job's layout."""
    manifest = whole_manifest(gathered[1])
    check_layout(manifest.layout, layout)
    return manifest


def gather(state: Any) -> Any:
    """Returns a PCollection with one `Gathered`, even if the state is empty.

    On a stream these labels are stored state, so the steps cannot move into a composite.
    """
    nothing = state.pipeline | "NoState" >> beam.Create([(0, [])], reshuffle=False)
    return (
        (nothing, state | "CountResumed" >> beam.Map(count))
        | "Counts" >> beam.Flatten()
        | "OneKey" >> beam.WithKeys("").with_output_types(Gathered)
        | "Census" >> beam.GroupByKey()
    )


class AddManifest(beam.PTransform):  # type: ignore[type-arg]
    """Takes the saved selections, and gives them together with a manifest that has their number."""

    def __init__(self, manifest: Any, layout: Mapping[str, str]) -> None:
        """`manifest` may be a side input."""
        super().__init__()
        self._manifest, self._layout = manifest, layout

    def expand(self, selections: Any) -> Any:
        selections |= "Unwindow" >> beam.WindowInto(GlobalWindows())
        manifest = gather(selections) | "Manifest" >> beam.Map(_seal, self._manifest, self._layout)
        return (selections, manifest) | "State" >> beam.Flatten()


def _seal(gathered: Gathered, manifest: Manifest, layout: Mapping[str, str]) -> bytes:
    selections = sum(number for number, _ in gathered[1])
    return MANIFEST.seal(manifest._replace(layout=layout, selections=selections))
