"""Starts a stream from saved state with no side input, since Flink cannot checkpoint one.

The state is a bounded branch of the job. It holds the watermark back until it has been read and
checked, so no event is taken before then.
"""

# ruff: noqa: B008 (Beam injects state through default arguments)

from collections.abc import Iterator, Mapping
from typing import Any

import apache_beam as beam
from apache_beam.coders import BytesCoder, StrUtf8Coder, TupleCoder
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec
from apache_beam.transforms.window import GlobalWindows, TimestampedValue

from beam_csm.records import Rejected
from beam_csm.transforms import schemas, windows
from beam_csm.transforms.settings import Settings
from beam_csm.transforms.shuffle.address import Addressed
from beam_csm.transforms.shuffle.parcels import Sealed
from beam_csm.transforms.state import census, resuming
from beam_csm.transforms.state.saving import MANIFEST, Manifest
from beam_csm.transforms.streaming import window_expiry

_Sharded = tuple[int, Addressed]


def with_state(
    parcels: Any, state: Any, layout: Mapping[str, str], settings: Settings
) -> tuple[Any, list[Any]]:
    """Returns the parcels with the saved selections, in the global window, and rejected records."""
    parcels |= "Unwindow" >> beam.WindowInto(GlobalWindows())
    state |= "Resume" >> beam.WindowInto(parcels.windowing)
    saved = state | "AddressResumed" >> beam.FlatMap(resuming.addressed, settings)
    shards = 0 if settings.lateness_millis is None else window_expiry.SHARDS
    manifests = (
        census.gather(state)
        | "CheckResumed" >> beam.FlatMap(_check, layout, shards).with_output_types(_Sharded)
        | "Checked" >> beam.WindowInto(parcels.windowing)
    )
    if not shards:
        checked = manifests | "Waited" >> beam.Values().with_output_types(Addressed)
        return (parcels, saved, checked) | "WithResumed" >> beam.Flatten(), []
    sharded = parcels | "ShardUnfinished" >> beam.Map(window_expiry.sharded)
    both = (sharded, manifests) | "WithManifest" >> beam.Flatten()
    step = beam.ParDo(_UnfinishedFn())  # type: ignore[no-untyped-call]
    parcels, rejected = schemas.typed_outputs(
        both, "Unfinished", step, open=Addressed, rejected=Rejected
    )
    return (parcels, saved) | "WithResumed" >> beam.Flatten(), [rejected]


def _check(counts: census.Gathered, layout: dict[str, str], shards: int) -> Iterator[_Sharded]:
    """Raises if the state cannot be resumed. Otherwise sends its manifest to every shard."""
    manifest = MANIFEST.seal(census.checked_manifest(counts, layout))
    return ((shard, ("", manifest)) for shard in range(shards))


class _UnfinishedFn(beam.DoFn):
    """Rejects the events of windows that were over when the state was saved.

    Parcels wait here until the manifest, which says when that was, has reached their shard.
    """

    STORED_MANIFEST = ReadModifyWriteStateSpec("manifest", BytesCoder())
    WAITING = BagStateSpec("waiting", TupleCoder([StrUtf8Coder(), BytesCoder()]))

    def process(
        self,
        element: _Sharded,
        stored_manifest: Any = beam.DoFn.StateParam(STORED_MANIFEST),
        waiting: Any = beam.DoFn.StateParam(WAITING),
    ) -> Iterator[Any]:
        parcels = [element[1]]
        if (stored := element[1][1]).startswith(MANIFEST.tag):
            stored_manifest.write(stored)
            parcels = list(waiting.read())
            waiting.clear()
        elif not (stored := stored_manifest.read()):
            waiting.add(element[1])
            return
        manifest = Manifest.from_bytes(stored)
        for parcel in parcels:
            at = windows.at(Sealed.of(parcel[1]).first_millis)
            for outcome in resuming.unless_finished(parcel, manifest):
                yield TimestampedValue(outcome, at) if outcome is parcel else outcome
