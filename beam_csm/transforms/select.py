"""`SelectConsistently`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import apache_beam as beam
from apache_beam.pvalue import AsSingleton, PCollection
from apache_beam.transforms.window import GlobalWindows, WindowFn

from beam_csm import checks
from beam_csm.engine.options import Options
from beam_csm.errors import OptionError
from beam_csm.events import changes
from beam_csm.events.arrivals import Labels
from beam_csm.events.batch import ChangeBatch
from beam_csm.events.extraction import identifiers
from beam_csm.events.extraction.fields import Field, field_name
from beam_csm.options import SelectionOptions
from beam_csm.oracles.base import Oracle, as_oracle
from beam_csm.records import Delta, Member, Rejected, Shelf, Snapshot
from beam_csm.transforms import input_checks, outputs, schemas, windows
from beam_csm.transforms.bounded import graph as bounded
from beam_csm.transforms.keys.dispatcher import KeyDispatcher
from beam_csm.transforms.settings import ORDERS, Settings
from beam_csm.transforms.shards.dispatchers import MergingDispatcher
from beam_csm.transforms.shuffle import latest_time
from beam_csm.transforms.shuffle.address import addressed, addressed_to_shard
from beam_csm.transforms.shuffle.packing import PackFn
from beam_csm.transforms.state import census, resuming
from beam_csm.transforms.state.layout import layout_of
from beam_csm.transforms.state.saving import Manifest
from beam_csm.transforms.streaming import graph as streaming

schemas.register()


class _Outputs(NamedTuple):
    """Users unpack this tuple, so further outputs are attributes of `Selection`."""

    snapshots: PCollection[Snapshot]
    deltas: PCollection[Delta]
    rejected: PCollection[Rejected]
    derived: PCollection[dict[str, float]]
    """At most one element: the settings that the oracle worked out from a sample. With keys or
    windows there is none, since each selection has its own."""


class Selection(_Outputs):
    """The outputs of `SelectConsistently`. `rejected` and `derived` are in the global window."""

    members: PCollection[Member]
    """Each selection's members by rank, at its window's end. It is not part of the tuple."""
    state: PCollection[bytes]
    """With `save_state`, what a later run can `resume`. It is not in the tuple either."""
    _add_shelves: Callable[[], PCollection[Shelf]]

    @cached_property
    def shelves(self) -> PCollection[Shelf]:
        """Each selection's ranked members, whenever they have changed.

        The job computes them only if this attribute is read while the pipeline is built.
        """
        return self._add_shelves()

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            hint = ": give SelectConsistently save_state=True" if name == "state" else ""
            raise AttributeError(f"this Selection has no {name!r}{hint}")


class SelectConsistently(beam.PTransform):  # type: ignore[type-arg]
    """Keeps the best `k` events of each key and window, with few changes per event.

    **Order.** Events are taken by event time, then by place in their files, or else by id. They
    wait in state until the watermark passes them, so the same events, options and seed give the
    same deltas on any runner, with any bundling. `order="arrival"` does not wait, and gives that
    up; the bounds on size, changes and value hold in either order.

    **Time.** On a bounded input an event's time is its `time` field, or else its timestamp. On
    an unbounded input the timestamp decides order, windows and lateness, since it is all that the
    watermark speaks of; `time` only breaks ties and dates the deltas.

    **Windows.** Global, fixed, sliding or any other that does not merge. Triggers have no effect.
    A late event is taken on arrival and counted. In fixed and sliding windows, one that comes
    after its window has expired is rejected, and a window never starts again at `seq` 1.

    **Age.** With `max_age`, a member expires when the watermark passes, whether or not its key
    has events. The end of the input, or a drain, stops the clock and leaves the shelf as it is.

    **Timestamps.** A delta has its event's, so it can be windowed downstream.

    **Snapshots** come at a window's end, again after late events, and as `snapshot_interval` and
    `snapshot_every` ask. No two of one key and window have the same `seq`.

    **Faults.** An event that cannot be read or scored goes to `rejected`, and the job goes on. A
    repeat of a retained event changes nothing; its id with other features is rejected. After a
    failure a runner may repeat outputs: `View` drops them by `version`.

    **State** is versioned bytes, bounded by `max_candidates` and by the events that wait for the
    watermark. Restoring it under other options raises `StateError`, unless `retune` is given and
    can change them. A stream with many keys should let them share it, with `key_groups`.

    Args:
        k: the most members that a solution has.
        oracle: what a set of events is worth: one of `beam_csm.oracles`, or a function of a list.
        id: the field or fields that identify an event. By default `id`, or else its position.
        key: the field or fields whose values each get a selection of their own.
        time: the field that holds the event's time.
        keep: fields to carry with the members.
        window: windows to assign from each event's time. By default the input's own.
        allowed_lateness: seconds for which the windows of `window` stay open after their end.
        order: "event-time" or "arrival".
        snapshot_interval: seconds of event time between snapshots.
        snapshot_every: a snapshot at every multiple of this `seq`.
        save_state: whether to put out the state at the end of a bounded input.
        resume: the `state` of an earlier selection to go on from. Other options need `retune`.
        **options: `max_changes`, `max_age` and the others in `beam_csm.options`.

    Raises:
        OptionError: an option is out of range, or does not fit the input.
    """

    def __init__(
        self,
        k: int,
        oracle: Oracle | Callable[[list[Any]], float],
        *,
        id: Field | Sequence[Field] | None = None,
        key: Field | Sequence[Field] | None = None,
        time: Field | None = None,
        keep: Field | Sequence[Field] | None = None,
        window: WindowFn | None = None,
        allowed_lateness: float = 0,
        order: str = "event-time",
        snapshot_interval: float | None = None,
        snapshot_every: int | None = None,
        save_state: bool = False,
        resume: PCollection[bytes] | None = None,
        **options: Unpack[SelectionOptions],
    ) -> None:
        super().__init__()
        self._oracle = as_oracle(oracle)
        self._options, self._given_options = Options(k, **options), options
        self._decision = self._options.decide(self._oracle.is_coverage)
        self._labels = Labels(id, time, keep, self._options.time_format)
        self._lateness_millis = round(
            1000 * checks.span("allowed_lateness", allowed_lateness, least=0)
        )
        if window is not None:
            windows.check_window_fn(window)
        checks.one_of("order", order, ORDERS)
        if snapshot_interval is not None:
            snapshot_interval = round(1000 * checks.span("snapshot_interval", snapshot_interval))
        if snapshot_every is not None:
            snapshot_every = checks.whole("snapshot_every", snapshot_every)
        self._settings = Settings(
            identifiers.as_field("key", key),
            window,
            order == "event-time",
            snapshot_interval,
            snapshot_every,
            rules=self._options.rules,
            saves=bool(save_state),
            resumes=resume is not None,
            shards=self._options.shards,
        )
        if not isinstance(resume, PCollection | None):
            raise OptionError(f"resume must be a PCollection, as from io.ReadState, not {resume!r}")
        self._resume = resume

    def expand(self, events: Any) -> Any:
        """Returns a `Selection`."""
        if events.element_type is ChangeBatch:
            events = self._from_changes(events)
        features = events | "Oracle" >> self._oracle
        settings, resumes = self._settings_for(features), self._settings.resumes
        if not settings.bounded:
            input_checks.check_stream(settings, self._oracle)
        input_checks.check_windows(
            settings, self._lateness_millis, events.element_type, features.windowing
        )
        if settings.shards:
            input_checks.check_shards(settings, self._oracle, self._options)
        kind = MergingDispatcher if settings.shards else KeyDispatcher
        dispatcher = kind(settings, self._options, self._oracle)
        parcels, rejected, times = self._parcels(features, settings)
        layout = layout_of(settings, self._labels, parcels.windowing)
        saved, manifest = None, Manifest()
        if resumes and settings.bounded:
            saved, manifest = resuming.resumed(self._resume, layout, settings)
            if not isinstance(parcels.windowing.windowfn, GlobalWindows):
                parcels, finished = resuming.reject_finished(parcels, manifest)
                rejected.append(finished)
        if settings.bounded:
            manifest = self._final_manifest(manifest, times, parcels)
            named = bounded.select(parcels, saved, manifest, dispatcher)
        else:
            named, expired = streaming.select(features, parcels, self._resume, layout, dispatcher)
            rejected += expired
        selection = Selection(
            named[outputs.SNAPSHOTS],
            named[outputs.DELTAS],
            _gather([*rejected, named[outputs.REJECTED]]),
            named[outputs.DERIVED],
        )
        selection.members, selection._add_shelves = named[outputs.MEMBERS], named[outputs.SHELVES]
        if settings.bounded:
            outputs.attach_incidents(selection, named[outputs.INCIDENTS])
        if settings.saves:
            selection.state = named[outputs.STATE] | "Save" >> census.AddManifest(manifest, layout)
        return selection

    def _from_changes(self, batches: Any) -> Any:
        """Takes on the options that a change log implies, and returns its events."""
        if self._labels.time is not None:
            raise OptionError(
                "a change has a time of its own, so leave out time. To count a row's age from one "
                "of its columns, give age_from"
            )
        self._options = Options(self._options.k, **changes.implied_options(self._given_options))
        self._decision = self._options.decide(self._oracle.is_coverage)
        self._settings = replace(self._settings, rules=self._options.rules)
        as_events = beam.Map(changes.as_events, self._labels, self._settings.key)
        return batches | "Changes" >> as_events.with_output_types(ChangeBatch)

    def _settings_for(self, features: Any) -> Settings:
        """Completes the settings with what depends on the input."""
        settings, groups, lateness_millis = self._settings, self._options.key_groups, None
        window_fn = settings.window or features.windowing.windowfn
        if features.is_bounded:
            groups = groups or bounded.GROUPS
        elif windows.is_plain(window_fn) and not isinstance(window_fn, GlobalWindows):
            lateness_millis = self._lateness_millis
            if settings.window is None:
                lateness_millis = features.windowing.allowed_lateness.micros // 1000
        groups = None if settings.key is None else groups
        return replace(
            settings, bounded=features.is_bounded, lateness_millis=lateness_millis, groups=groups
        )

    def _parcels(self, features: Any, settings: Settings) -> tuple[Any, list[Any], Any]:
        """Returns the addressed parcels, the rejected records, and `latest_time.Times` or None."""
        types: dict[str, Any] = {"parcels": tuple[str, bytes], outputs.REJECTED: Rejected}
        if settings.seeks_latest_time:
            types[latest_time.TAG] = latest_time.Times
        no_features = self._oracle.features([], {}) if settings.rules.removes else ()
        pack = PackFn(self._labels, settings, no_features, self._oracle.read_fields)
        parcels, rejected, *times = schemas.typed_outputs(
            features, "Pack", beam.ParDo(pack), **types
        )
        if settings.window is not None:
            parcels |= beam.WindowInto(
                settings.window, allowed_lateness=self._lateness_millis / 1000
            )
        address = addressed_to_shard if settings.shards else addressed
        parcels |= "Address" >> beam.Map(address, settings.key is not None)
        return parcels, [rejected], times[0] if times else None

    def _final_manifest(self, earlier: Any, times: Any, parcels: Any) -> Any:
        """Returns the `Manifest` at the input's end. It and `earlier` may be side inputs."""
        rules, lateness_millis = (
            self._settings.rules,
            parcels.windowing.allowed_lateness.micros // 1000,
        )
        if times is not None:
            stop = times | latest_time.LatestTime(rules)
        elif self._resume is not None:
            stop = parcels.pipeline | "Until" >> beam.Create([rules.until], reshuffle=False)
        else:
            return earlier.after(rules.until, lateness_millis)
        after = beam.Map(lambda stop, manifest: manifest.after(stop, lateness_millis), earlier)
        return AsSingleton(stop | "StopClock" >> after)

    def display_data(self) -> dict[str, Any]:
        settings, decision = self._settings, self._decision
        fields = {"id": self._labels.id, "key": settings.key, "time": self._labels.time}
        shown = {
            "k": self._options.k,
            "oracle": type(self._oracle).__name__,
            "algorithm": decision.algorithm,
            "floor": decision.floor,
            "max_changes": decision.max_changes,
            "seed": self._options.seed,
            "shards": settings.shards,
            "order": ORDERS[not settings.sorts],
            "window": settings.window and type(settings.window).__name__,
            "allowed_lateness": self._lateness_millis / 1000,
            "snapshot_interval": settings.snapshot_interval_millis
            and settings.snapshot_interval_millis / 1000,
            "snapshot_every": settings.snapshot_every,
            **{name: field and field_name(field) for name, field in fields.items()},
            **{name: str(value) for name, value in settings.rules.fingerprint().items()},
        }
        return {name: value for name, value in shown.items() if value is not None}


def _gather(streams: list[Any]) -> Any:
    """Flattens rejected records in the global window, since some never had any other."""
    unwindowed = [
        stream | f"Rejected{number}" >> beam.WindowInto(GlobalWindows())
        for number, stream in enumerate(streams)
    ]
    return unwindowed | "Rejected" >> beam.Flatten()
