"""Selects from a stream, in a stateful DoFn.

Flink files a stage's state under the name of its input, so the labels here are part of the state
format, and that input must have no second consumer: the two would draw lots for the name. So are
the number and order of the steps, bar those that are `unnumbered`.
"""

from contextlib import nullcontext
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows

from beam_csm.transforms import outputs, schemas
from beam_csm.transforms.keys.dispatcher import KeyDispatcher
from beam_csm.transforms.step_ids import unnumbered
from beam_csm.transforms.streaming import backfill, flink, stalls, window_expiry
from beam_csm.transforms.streaming.ageing_fn import AgeingFn
from beam_csm.transforms.streaming.layout import CheckLayout
from beam_csm.transforms.streaming.select_fn import SelectFn


def select(
    features: Any, parcels: Any, state: Any, layout: dict[str, str], work: KeyDispatcher
) -> tuple[dict[str, Any], list[Any]]:
    """The outputs, and other rejected records. `state` is what to go on from, if any."""
    settings, windowing, pipeline = work.settings, parcels.windowing, parcels.pipeline
    rejected: list[Any] = []
    flink.keep_watermark_behind_events(pipeline)
    is_new = settings.groups or settings.rules.has_rule_columns or state is not None
    with unnumbered(pipeline) if is_new else nullcontext():
        if state is not None:
            parcels, rejected = backfill.with_state(parcels, state, layout, settings)
        if settings.lateness is not None:
            parcels, expired = parcels | window_expiry.LeaveWindows(settings.lateness)
            rejected.append(expired)
        if settings.groups:
            parcels = _joined(parcels, features | CheckLayout(layout, work), "Grouped")
        derived = features | "Derive" >> beam.FlatMap(_nothing)
        derived |= "Derived" >> beam.WindowInto(GlobalWindows())
        step = beam.ParDo(_fn(work, stalls.may_stall(features), state is not None))
        selected = schemas.typed_outputs(parcels, "Select", step, **outputs.TYPES)
    named = dict(zip(outputs.TYPES, selected, strict=True))
    if settings.lateness is not None:
        named[outputs.SNAPSHOTS] |= "SnapshotWindows" >> window_expiry.EnterWindows(windowing)
        named[outputs.DELTAS] |= "DeltaWindows" >> window_expiry.EnterWindows(windowing)
        with unnumbered(pipeline):
            named[outputs.MEMBERS] |= "MemberWindows" >> window_expiry.EnterWindows(windowing)
    return named | {outputs.DERIVED: derived}, rejected


def _fn(work: KeyDispatcher, may_stall: bool, resumes: bool) -> SelectFn:
    ages = work.settings.rules.max_age
    if may_stall and work.settings.sorts:
        return (stalls.ImpatientAgeingFn if ages else stalls.ImpatientFn)(work, resumes)
    return (AgeingFn if ages else SelectFn)(work)


def _nothing(_: Any) -> list[dict[str, float]]:
    return []


def _joined(parcels: Any, others: Any, label: str) -> Any:
    others |= f"{label}Windows" >> beam.WindowInto(parcels.windowing)
    return (parcels, others) | label >> beam.Flatten()
