"""The selection engine for one stream, with no pipeline."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from operator import length_hint
from typing import Any, Protocol, Self, Unpack

from beam_csm.engine import incidents
from beam_csm.engine.living_stream import stream_class
from beam_csm.engine.options import Options
from beam_csm.errors import InvalidEventError, StateError
from beam_csm.events.arrivals import Labels
from beam_csm.events.batch import EventBatch
from beam_csm.events.columns import Features
from beam_csm.events.extraction.fields import BadValueError, Field, Problems, as_text
from beam_csm.events.extraction.identifiers import given_id
from beam_csm.events.input_warnings import ENOUGH_EVENTS
from beam_csm.events.intake import Intake
from beam_csm.events.tables.adapters import batches
from beam_csm.events.values.serialization import fields_of, to_json
from beam_csm.events.wire import Format
from beam_csm.objectives.base import Objective
from beam_csm.objectives.function import PlainFunction, SetFunction
from beam_csm.options import SelectionOptions
from beam_csm.records import Delta, Member, Rejected, Snapshot

_BYTES = Format("Selector state", b"CSMS", 2)


class _Oracle(Protocol):
    """The part of an oracle that is used here. `oracles.Oracle` itself would import Beam."""

    def features(self, events: Sequence[Any], problems: Problems) -> Features: ...

    def objective(self, sample: Features | None = None) -> Objective: ...


class _Arguments(SelectionOptions, total=False):
    """The keyword arguments of `Selector`."""

    id: Field | Sequence[Field] | None
    time: Field | None
    keep: Field | Sequence[Field] | None
    key: str | int | None
    window: str | None


class _AfterExpiries(Delta):
    """A delta with `earlier` ones. They are an attribute, since people unpack the tuple."""

    _earlier: list[Delta]


def _last_of(deltas: list[Delta]) -> Delta:
    if len(deltas) == 1:
        return deltas[0]
    delta = _AfterExpiries(*deltas.pop())
    delta._earlier = deltas
    return delta


class Selector:
    """Keeps the best `k` of the events added so far, in the order in which they are added.

    It gives the same deltas as `SelectConsistently` does for one key and window. Neither batching
    nor a round trip through bytes changes any of them. It is not thread-safe.

    Args:
        oracle: one of `beam_csm.oracles`, or a function from a list of events to a number.
        id: the field or fields that identify an event. By default `id`, or else its `seq`.
        time: the field that dates an event. It moves the clock, and does not reorder anything.
        keep: fields to carry with the members.
        key, window: labels for the output. Random draws derive from them and from `seed`.
        **options: `max_changes`, `max_age` and the others in `beam_csm.options`.
    """

    def __init__(
        self,
        k: int,
        oracle: _Oracle | SetFunction,
        *,
        id: Field | Sequence[Field] | None = None,
        time: Field | None = None,
        keep: Field | Sequence[Field] | None = None,
        key: str | int | None = None,
        window: str | None = None,
        **options: Unpack[SelectionOptions],
    ) -> None:
        checked = Options(k, **options)
        self._oracle = _as_oracle(oracle)
        self._intake = Intake(
            Labels(id, time, keep, checked.time_format),
            checked.rules,
            oracle_fields=getattr(self._oracle, "read_fields", ()),
        )
        self._objective = self._oracle.objective()
        labels = (None if label is None else as_text(label) for label in (key, window))
        self._stream = stream_class(checked)(checked, self._objective, *labels)
        self._rules = checked.rules
        self._warned_of: set[str] = set()
        self._owed: list[Delta] = []  # The step of a retuning, until a call can return it.
        self._rules.check_time_field(time, "an event")

    def add(self, event: Any) -> Delta:
        """Takes one event and returns what it changed, which is usually nothing.

        Expiries and refills that are due by the event's time come first, in `delta.earlier`.

        Raises:
            InvalidEventError: the event cannot be taken. The error holds those steps.
        """
        deltas, problems = self._feed([event], keep_empty=True, stop_at_refusal=True)
        self._intake.warnings.conclude(ENOUGH_EVENTS)
        if problems:
            raise InvalidEventError(problems[0], 0, deltas)
        return _last_of(deltas)

    def remove(self, id: Any) -> Delta:
        """Deletes an id, as an event that meets `delete_when` would. It need not be known.

        An id of several fields is given as a tuple of their values.

        Raises:
            OptionError: this selector's events only arrive. Make it with `upsert=True`.
        """
        try:
            text = given_id(id)
        except BadValueError as error:
            raise InvalidEventError(f"the id {error}") from None
        delta = self._stream.remove(text)
        self._warn_of_incidents(stacklevel=3)
        return _last_of(self._after_owed([delta]))

    def advance(self, time: Any) -> list[Delta]:
        """Moves the clock, though not past `until`. Each expiry and refill has a delta."""
        now, until = self._stream.options.moment("time", time), self._rules.until
        deltas = self._stream.advance(now if until is None else min(now, until))
        self._warn_of_incidents(stacklevel=3)
        return self._after_owed(deltas)

    def _after_owed(self, deltas: Iterable[Delta]) -> list[Delta]:
        owed, self._owed = self._owed, []
        return [*owed, *deltas]

    def add_many(
        self, events: Iterable[Any], on_rejected: Callable[[Rejected], object] | None = None
    ) -> list[Delta]:
        """Takes events in order and returns the non-empty deltas (all, with `keep_empty`).

        Args:
            events: any iterable of events, or a table of a kind that `select_rows` takes.
            on_rejected: gets each event that cannot be taken, and the rest go on. Its `line` is
                the event's position in `events`, from 1.

        Raises:
            InvalidEventError: at the first such event, if there is no `on_rejected`. The error
                holds the deltas so far. An iterator may have been read past that event.
        """
        self._objective.check_k(self._stream.options.k, length_hint(events))
        deltas: list[Delta] = []
        done = 0
        for batch in batches(events):
            taken, problems = self._feed(batch, False, stop_at_refusal=on_rejected is None)
            deltas += taken
            for index, reason in sorted(problems.items()):
                if on_rejected is None:
                    raise InvalidEventError(
                        f"events[{done + index}]: {reason}", done + index, deltas
                    )
                on_rejected(Rejected(to_json(batch[index]), reason, None, done + index + 1))
            done += len(batch)
        self._intake.warnings.conclude(1 if done > 1 else ENOUGH_EVENTS)
        return deltas if done else self._after_owed(())

    def _feed(
        self, events: Sequence[Any], keep_empty: bool, stop_at_refusal: bool
    ) -> tuple[list[Delta], Problems]:
        """Returns the deltas of a batch, and the reasons for the events that were not taken."""
        if self._stream.key is not None and not self._stream.seq:
            _warn_if_key_is_a_field(self._stream.key, events[0])
        admitted = self._intake.extract_and_admit(EventBatch(events), self._oracle.features)
        arrivals, problems = admitted.arrivals, admitted.problems
        if problems and stop_at_refusal:
            arrivals = arrivals.between(0, min(problems))
        deltas, refused = self._stream.feed(
            arrivals, keep_empty=keep_empty, stop_at_refusal=stop_at_refusal
        )
        self._warn_of_incidents(stacklevel=4)
        for place, reason in refused.items():
            problems[int(admitted.indexes[place])] = reason
        return self._after_owed(deltas), problems

    def _warn_of_incidents(self, stacklevel: int) -> None:
        """Warns of each leap of the clock, and of the first incident of any other kind."""
        while self._stream.incidents:
            kind, (_, warning) = self._stream.incidents.popitem()
            if kind == incidents.LEAPS:
                warning += "; if it is right, call advance() first" if self._rules.living else ""
            elif kind in self._warned_of:
                continue
            self._warned_of.add(kind)
            warnings.warn(warning, stacklevel=stacklevel)

    def snapshot(self) -> Snapshot:
        """The members now, with a bound on the best possible value. It changes no later delta."""
        return self._stream.snapshot()

    def ranking(self) -> list[Member]:
        """The members now, best first, each with what it adds to those above it."""
        return self._stream.ranking()

    def to_bytes(self) -> bytes:
        """The whole state, in a versioned format that every later release reads."""
        head, history, _ = self._stream.save_whole()
        return _BYTES.seal([head, history, *self._owed])

    @classmethod
    def from_bytes(
        cls, data: bytes, k: int, oracle: _Oracle | SetFunction, **arguments: Unpack[_Arguments]
    ) -> Self:
        """Goes on from `to_bytes`. The bytes hold no code, so pass the constructor's arguments.

        With `retune=True`, `k` and most options may differ. Members that the new ones forbid leave
        at once, in a delta that the next call of `add`, `add_many`, `remove` or `advance` returns.

        Raises:
            StateError: the bytes are damaged, or were made with other options.
        """
        selector = cls(k, oracle, **arguments)
        fresh = selector._stream
        with _BYTES.opened(data) as (head, history, *owed):  # Version 1 has no deltas.
            stream = fresh.load(fresh.options, selector._objective, head, history)
            selector._owed = [*map(Delta._make, owed), *stream.conform()]
        for name in ("key", "window"):
            stored, given = getattr(stream, name), getattr(fresh, name)
            if given not in (None, stored):
                raise StateError(f"the state belongs to {name} {stored!r}, not to {given!r}")
        selector._stream = stream
        return selector


def _warn_if_key_is_a_field(key: str, event: Any) -> None:
    if (fields := fields_of(event)) and key in fields:
        warnings.warn(
            f"key={key!r} only labels this Selector's output, though the events have a field of "
            "that name: all its values share one selection. Use a Selector for each value, or "
            "SelectConsistently, which reads the field",
            stacklevel=4,
        )


def _as_oracle(oracle: Any) -> _Oracle:
    if hasattr(oracle, "objective") and not isinstance(oracle, type):
        checked: _Oracle = oracle
        return checked
    return PlainFunction(oracle)
