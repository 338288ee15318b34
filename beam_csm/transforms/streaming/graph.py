"""Selects from a stream, in a stateful DoFn.

Flink stores a stage's state under the name of its input, so the labels here are part of the state
format. So are the number and order of the steps, except those that are `unnumbered`. The input of a
stateful step must have no second consumer, since either of the two might then get that name.
"""

import math
from contextlib import nullcontext
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows

from beam_csm.transforms import outputs, schemas
from beam_csm.transforms.keys.dispatcher import KeyDispatcher
from beam_csm.transforms.shards.dispatchers import ShardDispatcher
from beam_csm.transforms.shuffle.address import Addressed
from beam_csm.transforms.step_ids import unnumbered
from beam_csm.transforms.streaming import backfill, flink, stalls, window_expiry
from beam_csm.transforms.streaming.ageing_fn import AgeingFn, PausingFn
from beam_csm.transforms.streaming.layout_check import CheckLayout
from beam_csm.transforms.streaming.select_fn import SelectFn

DATAFLOW_REWRITTEN_BYTES = 128 * 2**20
"""Dataflow commits at most 180 MB for a key at once, which includes its output and its buffer."""


def select(
    features: Any, parcels: Any, state: Any, layout: dict[str, str], dispatcher: KeyDispatcher
) -> tuple[dict[str, Any], list[Any]]:
    """Returns the outputs as `bounded.graph.select` does, and further ones of rejected records.

    Args:
        state: the saved state to go on from, or None.
    """
    settings, windowing, pipeline = dispatcher.settings, parcels.windowing, parcels.pipeline
    rejected: list[Any] = []
    flink.keep_watermark_behind_events(pipeline)
    # The first release had none of these options, so no stored timer depends on their numbers.
    has_later_options = any(
        [settings.groups, settings.shards, settings.rules.has_rule_columns, state is not None]
    )
    with unnumbered(pipeline) if has_later_options else nullcontext():
        if state is not None:
            parcels, rejected = backfill.with_state(parcels, state, layout, settings)
        if settings.lateness_millis is not None:
            parcels, expired = parcels | window_expiry.LeaveWindows(settings.lateness_millis)
            rejected.append(expired)
        if settings.groups or settings.shards:
            parcels = _joined(parcels, features | CheckLayout(layout, dispatcher), "Grouped")
        derived = features | "Derive" >> beam.FlatMap(_nothing)
        derived |= "Derived" >> beam.WindowInto(GlobalWindows())
        may_stall, on_dataflow = stalls.may_stall(features), _is_on_dataflow(pipeline)
        if settings.shards:
            fn = select_fn(ShardDispatcher(dispatcher), may_stall, state is not None, on_dataflow)
            types = {**outputs.TYPES, outputs.PASSED: Addressed}
            of_shards = schemas.tagged_outputs(parcels, "Narrow", beam.ParDo(fn), **types)
            parcels = of_shards[outputs.PASSED]
            rejected.append(of_shards[outputs.REJECTED])
        step = beam.ParDo(select_fn(dispatcher, may_stall, state is not None, on_dataflow))
        tagged = schemas.tagged_outputs(parcels, "Select", step, **outputs.TYPES)
    named = {tag: tagged[tag] for tag in outputs.TYPES}
    if settings.lateness_millis is not None:
        named[outputs.SNAPSHOTS] |= "SnapshotWindows" >> window_expiry.EnterWindows(windowing)
        named[outputs.DELTAS] |= "DeltaWindows" >> window_expiry.EnterWindows(windowing)
        with unnumbered(pipeline):
            named[outputs.MEMBERS] |= "MemberWindows" >> window_expiry.EnterWindows(windowing)
    own_label = pipeline.transforms_stack[-1].full_label

    def shelves() -> Any:
        records = outputs.add_shelves(step, tagged)
        if settings.lateness_millis is None:
            return records
        with unnumbered(pipeline):
            return records | f"{own_label}/ShelfWindows" >> window_expiry.EnterWindows(windowing)

    return named | {outputs.DERIVED: derived, outputs.SHELVES: shelves}, rejected


def select_fn(
    dispatcher: KeyDispatcher, may_stall: bool, resumes: bool, on_dataflow: bool
) -> SelectFn:
    """Returns the DoFn that has the timers which the options, the source and the runner need."""
    plain, impatient = SelectFn, stalls.ImpatientFn
    if dispatcher.settings.rules.living and on_dataflow:
        plain, impatient = PausingFn, stalls.ImpatientPausingFn
    elif dispatcher.settings.rules.living:
        plain, impatient = AgeingFn, stalls.ImpatientAgeingFn
    most_rewritten_bytes = DATAFLOW_REWRITTEN_BYTES if on_dataflow else math.inf
    if may_stall and dispatcher.settings.sorts:
        return impatient(dispatcher, resumes, most_rewritten_bytes)
    return plain(dispatcher, most_rewritten_bytes)


def _is_on_dataflow(pipeline: Any) -> bool:
    """Goes by name, since importing that runner needs Google's clients."""
    return any(kind.__name__ == "DataflowRunner" for kind in type(pipeline.runner).__mro__)


def _nothing(_: Any) -> list[dict[str, float]]:
    """A stream has no sample, so its `derived` output is empty."""
    return []


def _joined(parcels: Any, others: Any, label: str) -> Any:
    others |= f"{label}Windows" >> beam.WindowInto(parcels.windowing)
    return (parcels, others) | label >> beam.Flatten()
