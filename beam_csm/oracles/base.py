"""The base of all oracles, and the oracle for a plain function."""

import hashlib
from collections.abc import Sequence
from typing import Any, cast

import apache_beam as beam
from numpy.typing import NDArray

from beam_csm import checks
from beam_csm.errors import OptionError
from beam_csm.events.columns import Features
from beam_csm.events.extraction import number_lists
from beam_csm.events.extraction.field_warnings import FieldWarnings
from beam_csm.events.extraction.fields import Field, Problems, field_name, read_matches
from beam_csm.events.tables.base import Table
from beam_csm.events.values.paths import is_pattern
from beam_csm.objectives.base import Objective
from beam_csm.objectives.function import PlainFunction, SetFunction
from beam_csm.oracles.batching import ExtractFeatures


class Oracle(beam.PTransform):  # type: ignore[type-arg]
    """Checks events and extracts their features, in parallel and in batches.

    A subclass supplies `features` and `objective`. To put a transform of your own first, override
    `expand` and pass its output to `super().expand`.
    """

    needs_sample = False
    """Whether `objective` needs a sample of the input, unless it `can_follow`."""
    can_follow = False
    """Whether `objective`, given no sample, has a reference that follows the stream."""
    is_coverage = False
    """Whether the function is a coverage function, for which some routines prove more."""
    read_fields: Sequence[Field] = ()
    """The fields that `features` reads, as far as they are known, for the checks on the input."""

    def features(self, events: Sequence[Any], problems: Problems) -> Features:
        """Returns columns with a row for each event. A row must depend on its event alone.

        For a bad event, put the reason in `problems[index]` and any placeholder in the columns.
        """
        raise NotImplementedError(f"{type(self).__name__} must define features()")

    def objective(self, sample: Features | None = None) -> Objective:
        """Returns the set function over these features, with no events in it yet."""
        raise NotImplementedError(f"{type(self).__name__} must define objective()")

    def derived(self, sample: Features | None) -> dict[str, float]:
        """Returns the settings that were worked out from the data, such as a bandwidth."""
        return {}

    def expand(self, events: Any) -> Any:
        return events | ExtractFeatures(self.features)


class FieldOracle(Oracle):
    """An oracle that reads named fields. `split` separates the entries of a list that is a text."""

    def __init__(self, *fields: Field, split: str | None = None) -> None:
        super().__init__()
        if len(fields) == 1 and isinstance(fields[0], list | tuple):
            fields = tuple(fields[0])
        elif len(fields) == 1 and getattr(names := cast(Any, fields[0]), "ndim", 0) == 1:
            fields = tuple(map(str, names.tolist()))  # It may be a data frame's `columns`.
        if not fields:
            raise OptionError(
                f"{type(self).__name__} needs at least one field; '*' is the whole row"
            )
        for field in fields:
            checks.field(f"a field of {type(self).__name__}", field)
        if not isinstance(split, str | None):
            raise OptionError(f"split must be a separator such as '|', not {split!r}")
        self._fields, self._split = fields, split
        self.read_fields = fields
        self._warnings = list(map(FieldWarnings, fields))

    def _read_numbers(self, events: Sequence[Any], field: Field, problems: Problems) -> Any:
        """Each event's number or vector, whichever way it is written, in a list or an array."""
        if isinstance(events, Table) and (matrix := events.numbers(field)) is not None:
            return matrix
        values = read_matches(events, field, problems)
        if is_pattern(field):
            self._warnings[self._fields.index(field)].about_matches(values)
        return number_lists.plain(values, field, problems, self._split)

    def _settings(self, **others: Any) -> dict[str, Any]:
        """The settings that stored state remembers, and that must match when it is opened."""
        split = {"split": self._split} if self._split else {}  # Older state has no such setting.
        return {"fields": list(map(field_name, self._fields)), **split, **others}

    def display_data(self) -> dict[str, Any]:
        return {"fields": ", ".join(map(field_name, self._fields))}


class Function(Oracle):
    """A monotone submodular function from a list of events to a number.

    Events are stored, so they must be made of plain values. NamedTuples, dataclasses and Rows come
    back as records whose fields read as attributes and as items.
    """

    def __init__(self, function: SetFunction) -> None:
        super().__init__()
        self._plain = PlainFunction(function)

    def features(self, events: Sequence[Any], problems: Problems) -> Features:
        return self._plain.features(events, problems)

    def objective(self, sample: Features | None = None) -> Objective:
        return self._plain.objective()


def as_oracle(oracle: Oracle | SetFunction) -> Oracle:
    """Wraps a plain function in `Function`, and leaves an oracle as it is."""
    return oracle if isinstance(oracle, Oracle) else Function(oracle)


def digest(*arrays: NDArray[Any]) -> str:
    """Returns a short hash, which stands for a large setting in stored state."""
    return hashlib.blake2b(b"".join(array.tobytes() for array in arrays), digest_size=8).hexdigest()
