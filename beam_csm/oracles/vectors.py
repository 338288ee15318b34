"""The oracles over vectors: facility location and log-determinant."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beam_csm import checks
from beam_csm.errors import OptionError
from beam_csm.events.columns import Column, Features, Floats
from beam_csm.events.extraction import globe
from beam_csm.events.extraction.fields import Field, Problems, field_name
from beam_csm.events.extraction.unit_vectors import of_length_one
from beam_csm.events.extraction.vectors import read_vectors
from beam_csm.events.tables.adapters import as_table
from beam_csm.events.values.serialization import fields_of
from beam_csm.objectives.base import Objective
from beam_csm.objectives.facility_location import objective as facility_location
from beam_csm.objectives.facility_location.reference_warning import ReferenceWarning
from beam_csm.objectives.log_det import objective as log_det
from beam_csm.objectives.vectors import Similarity, squared_distances, wrong_lengths
from beam_csm.oracles.base import FieldOracle, digest
from beam_csm.registry import FOLLOW

_LEAST_BANDWIDTH, _MOST_BANDWIDTH = 1e-100, 1e100
_MOST_SCALE = 1e12  # Beyond this, rounding swamps the identity in I + a·K.
_MOST_SCALE_FOR_FLOAT32 = 1000  # Beyond this, the rounding of a vector would show in the value.
_SHARE_OF_NEIGHBOURS = 0.05
_MOST_POINTS_COMPARED, _POINTS_FOR_AN_ESTIMATE = 512, 32
_TOLERATED_RATIO = 1.25


class VectorOracle(FieldOracle):
    """Reads one list field or several number fields, and settles how vectors are compared."""

    can_follow = True
    _rounds_long_cosines = True

    def __init__(
        self,
        *fields: Field,
        reference: Iterable[Any] | None,
        bandwidth: float | None,
        metric: str,
        split: str | None = None,
    ) -> None:
        super().__init__(*fields, split=split)
        checks.one_of("metric", metric, ("rbf", "cosine", "haversine"))
        if bandwidth is not None:
            if metric == "cosine":
                raise OptionError(
                    "bandwidth applies to the rbf and haversine metrics, not to cosine"
                )
            bandwidth = checks.number("bandwidth", bandwidth, _LEAST_BANDWIDTH, _MOST_BANDWIDTH)
        self._metric, self._bandwidth = metric, bandwidth
        self._derives_bandwidth = metric != "cosine" and bandwidth is None
        if metric == "haversine":
            self._latitude_first = globe.latitude_comes_first(self._fields)
        self._follows = isinstance(reference, str) and reference == FOLLOW
        self._reference = (
            None if reference is None or self._follows else self._read_reference(reference)
        )

    def objective(self, sample: Features | None = None) -> Objective:
        """Without a reference or a sample, the function has a reference that follows."""
        if self._follows_given(sample):
            return self._following((), None)
        return self._objective(sample, self._similarity(sample), False)

    def _objective(
        self, sample: Features | None, similarity: Similarity, follows: bool
    ) -> Objective:
        """If it `follows`, its settings must not depend on the sample."""
        raise NotImplementedError

    def _follows_given(self, sample: Features | None) -> bool:
        return self._follows or (self.needs_sample and sample is None)

    def _following(self, sample: Features, bandwidth: float | None) -> Objective:
        """Keeps the earlier bandwidth while it is about right. Another changes every similarity."""
        estimate = bandwidth and self._similarity(sample, _POINTS_FOR_AN_ESTIMATE).bandwidth
        ratio = estimate / bandwidth if estimate and bandwidth else 0.0
        is_about_right = 1 / _TOLERATED_RATIO < ratio < _TOLERATED_RATIO
        similarity = Similarity(bandwidth) if is_about_right else self._similarity(sample)
        objective = self._objective(sample, similarity, True)
        objective.resample, objective.derived = self._following, similarity.bandwidth
        return objective

    def features(self, events: Sequence[Any], problems: Problems) -> Features:
        vectors = self._vectors(events, self._fields, problems, self._rounds_long_cosines)
        if self._reference is not None:
            for index, reason in wrong_lengths(vectors.lengths, self._reference.shape[1]).items():
                problems.setdefault(index, reason)
        return (vectors,)

    def _vectors(
        self, events: Sequence[Any], fields: Sequence[Field], problems: Problems, rounds: bool
    ) -> Column:
        """Reads the vectors, and maps them to where the metric is a distance or a dot product."""
        vectors = read_vectors(events, fields, problems, self._read_numbers)
        if self._metric == "haversine":
            return globe.in_space(vectors, self._latitude_first, problems)
        if self._metric != "cosine" or not events:
            return vectors
        return of_length_one(vectors, problems, rounds)

    def _read_reference(self, reference: Iterable[Any]) -> Floats:
        table = as_table(reference)
        is_list = isinstance(reference, Iterable) and not isinstance(reference, str | bytes)
        if table is None and not is_list:
            raise OptionError(
                f"reference must be {FOLLOW!r}, a table, or a list of events or vectors, not "
                f"{reference!r}; beam_csm.io.read_events reads them from a file"
            )
        points = list(reference) if table is None else table
        if not points:
            raise OptionError("the reference has no points")
        problems: Problems = {}
        fields = self._fields
        if fields_of(points[0]) is None:  # The points are bare vectors, or the rows of a matrix.
            fields = (_vector if table is None else "*",)
        vectors = self._vectors(points, fields, problems, False)  # Stored state has their digest.
        problems = wrong_lengths(vectors.lengths, _commonest_length(vectors)) | problems
        if problems:
            raise OptionError(f"reference point {min(problems) + 1}: {problems[min(problems)]}")
        return vectors.values.astype(np.float64).reshape(len(points), -1)

    def _points(self, sample: Features | None) -> NDArray[Any]:
        """The reference, or else the sample's vectors of the commonest length, in any float."""
        if self._reference is not None:
            return self._reference
        if not sample or not sample[0].size:
            return np.zeros((1, 1))  # The input has no valid event to score.
        vectors, length = sample[0], _commonest_length(sample[0])
        if not (is_usual := vectors.lengths == length).all():
            vectors = vectors.take(is_usual.nonzero()[0])
        return vectors.values.reshape(-1, length)

    def _bandwidth_for(self, distances: Floats) -> float:
        """Derives the bandwidth from the distances between reference points. Some are not 0."""
        raise NotImplementedError

    def _similarity(
        self, sample: Features | None, probes: int = _MOST_POINTS_COMPARED
    ) -> Similarity:
        """A bandwidth is derived from the distances of so many points to the others."""
        if not self._derives_bandwidth:
            return Similarity(self._bandwidth)
        points = self._points(sample)
        points = points[:: -(-len(points) // _MOST_POINTS_COMPARED)].astype(np.float64)
        probed = points[:: -(-len(points) // probes)]
        distances = np.sqrt(squared_distances(probed, np.ascontiguousarray(points.T)))
        bandwidth = self._bandwidth_for(distances) if distances.any() else 1.0
        # It is rounded, so that giving the printed bandwidth repeats the run exactly.
        return Similarity(float(f"{min(max(bandwidth, _LEAST_BANDWIDTH), _MOST_BANDWIDTH):.3g}"))

    def derived(self, sample: Features | None) -> dict[str, float]:
        bandwidth = None if self._follows_given(sample) else self._similarity(sample).bandwidth
        return {"bandwidth": bandwidth} if self._derives_bandwidth and bandwidth else {}


class FacilityLocation(VectorOracle):
    """f(S) = Σ over reference points of the highest similarity to a member.

    It favours members that represent all the events.

    Args:
        reference: a table, events or vectors; or "follow", for a sample of the events so far, or of
            the living ones. That is the default, except in a single run over a bounded input, which
            takes one seeded sample of it all.
        bandwidth: h in exp(−‖a − b‖² / 2h²). By default, the mean distance within which a
            reference point finds a twentieth of the others.
        metric: "rbf"; "cosine", where a negative cosine counts as 0; or "haversine", for a
            longitude and a latitude in degrees, with the bandwidth in km.
        split: what separates the numbers of a vector that is a text, such as ";".
    """

    def __init__(
        self,
        *fields: Field,
        reference: Iterable[Any] | None = None,
        bandwidth: float | None = None,
        metric: str = "rbf",
        split: str | None = None,
    ) -> None:
        super().__init__(
            *fields, reference=reference, bandwidth=bandwidth, metric=metric, split=split
        )
        self.needs_sample = reference is None
        self._reference_warning = ReferenceWarning(", ".join(map(field_name, self._fields)))

    def _bandwidth_for(self, distances: Floats) -> float:
        apart = np.count_nonzero(distances, axis=1)
        places = distances.shape[1] - apart + (_SHARE_OF_NEIGHBOURS * apart).astype(np.int64)
        rows = apart.nonzero()[0]
        return float(np.sort(distances)[rows, places[rows]].mean())

    def _objective(
        self, sample: Features | None, similarity: Similarity, follows: bool
    ) -> Objective:
        points = self._points(sample)
        if follows:
            given = self._settings(metric=self._metric, bandwidth=self._bandwidth, reference=FOLLOW)
            return facility_location.FacilityLocation(points, similarity, given)
        points = points.astype(np.float64, copy=False)
        settings = self._settings(
            metric=self._metric, bandwidth=similarity.bandwidth, reference=digest(points)
        )
        return facility_location.FacilityLocation(
            points, similarity, settings, self._reference_warning
        )


class LogDet(VectorOracle):
    """f(S) = log det(I + a·K_S), where K_S holds the members' similarities.

    It favours members that differ from each other.

    Args:
        scale: a. The larger it is, the more a small difference is worth.
        bandwidth: h in exp(−‖a − b‖² / 2h²). By default, the median distance in the reference.
        metric: "rbf", "cosine", or "haversine" as for `FacilityLocation`.
        reference: events or vectors to take the bandwidth from, or "follow". Without either, the
            default is as for `FacilityLocation`.
        split: what separates the numbers of a vector that is a text, such as ";".
    """

    def __init__(
        self,
        *fields: Field,
        scale: float = 1.0,
        bandwidth: float | None = None,
        metric: str = "rbf",
        reference: Iterable[Any] | None = None,
        split: str | None = None,
    ) -> None:
        super().__init__(
            *fields, reference=reference, bandwidth=bandwidth, metric=metric, split=split
        )
        self._scale = checks.number("scale", scale, 1e-6, _MOST_SCALE)
        self._rounds_long_cosines = self._scale <= _MOST_SCALE_FOR_FLOAT32
        self.needs_sample = reference is None and self._derives_bandwidth
        self._follows &= self._derives_bandwidth  # The reference has no other use.

    def _bandwidth_for(self, distances: Floats) -> float:
        return float(np.median(distances[distances > 0]))

    def _objective(
        self, sample: Features | None, similarity: Similarity, follows: bool
    ) -> Objective:
        has_points = not follows and (self.needs_sample or self._reference is not None)
        length = self._points(sample).shape[1] if has_points else None
        bandwidth = FOLLOW if follows else similarity.bandwidth
        settings = self._settings(metric=self._metric, bandwidth=bandwidth, scale=self._scale)
        return log_det.LogDet(self._scale, similarity, length, settings)


def _vector(point: Any) -> Any:
    return point


def _commonest_length(vectors: Column) -> int:
    return int(np.bincount(vectors.lengths).argmax())
