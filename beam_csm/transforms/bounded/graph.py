"""Selects from a bounded input with a `GroupByKey`, and then a DoFn with no state and no timers.

A runner may fire a timer while earlier steps still have output to come, but it groups only once
they have none. So the deltas are the same whatever is upstream.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows, TimestampCombiner

from beam_csm.transforms import outputs, schemas
from beam_csm.transforms.bounded import batches
from beam_csm.transforms.bounded.select_fn import BoundedFn
from beam_csm.transforms.keys.dispatcher import KeyDispatcher
from beam_csm.transforms.shards import spilling
from beam_csm.transforms.shards.dispatchers import ShardDispatcher
from beam_csm.transforms.shards.samples import DrawSamples
from beam_csm.transforms.shuffle.address import Address, Addressed, GroupKey
from beam_csm.transforms.state.saving import read_saved

GROUPS = 256
"""The default number of key groups. They suffice for many workers, and parcels stay large."""

_OUTPUT_TYPES = {
    **outputs.TYPES,
    outputs.DERIVED: dict[str, float],
    outputs.STATE: bytes,
    outputs.INCIDENTS: tuple[str, int],
    **dict.fromkeys(batches.TAGS.values(), batches.RecordBatch),
}


def select(parcels: Any, saved: Any, manifest: Any, dispatcher: KeyDispatcher) -> dict[str, Any]:
    """Returns the output PCollections by their tags. For shelves it has a function that adds them.

    Args:
        saved: a PCollection of the selections to go on from, or None.
        manifest: the `Manifest` that says where this input's time stops. It may be a side input.
    """
    windowing = parcels.windowing
    coder = windowing.windowfn.get_window_coder()
    keyed, others = _keyed(parcels, "", coder), []
    if saved is not None:
        others.append(_keyed(saved, "Resumed", coder))
    folder = None
    if dispatcher.settings.shards:
        groups, of_shards = _through_shards(keyed, others, windowing, manifest, dispatcher)
    else:
        # Only an oracle that can follow, as those over vectors do, is likely to have embeddings.
        if dispatcher.oracle.can_follow and (folder := spilling.folder_for(keyed.pipeline)):
            keyed |= "Spill" >> beam.ParDo(spilling.SpillFn(folder, is_optional=True))
        groups, of_shards = _grouped([keyed, *others], ""), {}
    step = _SelectParDo(BoundedFn(dispatcher, coder), manifest, windowing, groups.pipeline)
    tagged = schemas.tagged_outputs(groups, "Select", step, **_OUTPUT_TYPES)
    named = {tag: tagged[tag] for tag in _OUTPUT_TYPES}
    for tag, records in of_shards.items():
        named[tag] = (named[tag], records) | f"WithShards({tag})" >> beam.Flatten()
    named[outputs.SHELVES] = partial(outputs.add_shelves, step, tagged)
    for tag, batches_tag in batches.TAGS.items():
        batches.pair(named[tag], named.pop(batches_tag))
        step.batched_outputs[tag] = named[tag]
    named[outputs.DERIVED] |= "Derived" >> beam.WindowInto(GlobalWindows())
    if folder:
        spilling.remove_after(named[outputs.DERIVED], folder)
    return named


def _keyed(elements: Any, label: str, coder: Any) -> Any:
    # In the global window no runner can take a parcel for late. With the earliest timestamp the
    # watermark waits for the deltas, whose timestamps go back to the times of their events.
    earliest = TimestampCombiner.OUTPUT_AT_EARLIEST
    unwindow = beam.WindowInto(GlobalWindows(), timestamp_combiner=earliest)
    return (
        elements
        | f"Place{label}" >> beam.Map(_window_in_key, coder)
        | f"Unwindow{label}" >> unwindow
    )


def _grouped(parts: list[Any], label: str) -> Any:
    keyed = parts[0] if len(parts) == 1 else parts | f"With{label or 'Resumed'}" >> beam.Flatten()
    return keyed | f"Group{label}" >> beam.GroupByKey()


def _through_shards(
    parcels: Any, others: list[Any], windowing: Any, manifest: Any, dispatcher: KeyDispatcher
) -> tuple[Any, dict[str, Any]]:
    """Returns the groups of the keys' own selections, and the shards' other outputs by tag.

    Args:
        others: further elements for keys or for shards, such as saved state.
    """
    coder, pipeline = windowing.windowfn.get_window_coder(), parcels.pipeline
    if dispatcher.draws_samples:
        others = [*others, parcels | "Sample" >> DrawSamples(dispatcher)]
    if folder := spilling.folder_for(pipeline):
        parcels |= "Spill" >> beam.ParDo(spilling.SpillFn(folder))
    step = _SelectParDo(_ShardFn(ShardDispatcher(dispatcher), coder), manifest, windowing, pipeline)
    groups = _grouped([parcels, *others], "Shards")
    tagged = schemas.tagged_outputs(groups, "Narrow", step, **_OUTPUT_TYPES, passed=Addressed)
    groups = _grouped([_keyed(tagged[outputs.PASSED], "Passed", coder)], "")
    if folder:
        groups |= "Unspill" >> beam.Map(spilling.after_removing, folder).with_output_types(
            groups.element_type
        )
    return groups, {
        tag: tagged[tag] for tag in (outputs.REJECTED, outputs.STATE, outputs.INCIDENTS)
    }


class _ShardFn(BoundedFn):
    """Runs a shard. What is addressed to a key goes on as it is."""

    def process(self, group: tuple[GroupKey, Iterable[bytes]], manifest: Any) -> Iterator[Any]:
        (text, encoded_window), elements = group
        if (address := Address.from_text(text)).shard is not None:
            yield from super().process(group, manifest)
            return
        window = self._window_coder.decode(encoded_window)
        output = outputs.OutputWindow(window, address.end_millis, address.end_millis)
        yield from (output.element(outputs.PASSED, (text, data)) for data in elements)


def _window_in_key(
    element: Addressed, coder: Any, window: Any = beam.DoFn.WindowParam
) -> tuple[GroupKey, bytes]:
    address_text, data = element
    if saved := read_saved(data):
        window = saved.window
    return (address_text, coder.encode(window)), data


class _SelectParDo(beam.ParDo):
    """Runs `BoundedFn`, which puts its outputs back in the windows that its input has left.

    Attributes:
        batched_outputs: the PCollections of records that have a twin in batches, by their tags.
    """

    def __init__(self, fn: BoundedFn, manifest: Any, windowing: Any, pipeline: Any) -> None:
        super().__init__(fn, manifest)  # type: ignore[no-untyped-call]
        self._output_windowing, self._selection_step = windowing, pipeline.transforms_stack[-1]
        self.batched_outputs: dict[str, Any] = {}

    def get_windowing(self, inputs: Any) -> Any:
        return self._output_windowing

    def default_label(self) -> str:
        return "ParDo(BoundedFn)"

    def to_runner_api_parameter(self, *args: Any, **kwargs: Any) -> Any:
        """Beam serializes the DoFn here, when the pipeline is whole and all consumers are known."""
        fn: Any = self.fn
        fn.unread_tags = [
            tag
            for tag, records in self.batched_outputs.items()
            if batches.only_batches_are_read(records, self._selection_step)
        ]
        try:
            return super().to_runner_api_parameter(*args, **kwargs)
        finally:  # The pipeline may yet get more consumers, and be run without being serialized.
            fn.unread_tags = ()
