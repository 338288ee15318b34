"""Notices when facility location's fixed reference does not describe the events."""

import logging
from functools import cached_property

import numpy as np

from beam_csm.events.columns import Floats
from beam_csm.objectives.vectors import Similarity

_LOGGER = logging.getLogger(__name__)

_FAR_SIMILARITY = 0.05  # This is the rbf similarity at about two and a half bandwidths.
# The warning needs this many far events beyond this share of all, so a few outliers are quiet.
_TOLERATED_COUNT, _TOLERATED_SHARE = 20, 0.2
_NEAR_SIMILARITY = 0.9  # An event this close to a reference point is never unusual.
_USUAL_SHARE, _MOST_PROBES = 0.05, 256
_LEAST_DRIFT_SHARE = 0.02


class ReferenceWarning:
    """Warns once if many events lie far from every reference point.

    Such events are worth almost nothing, so they are never chosen and the certificate says nothing
    about them. All keys and windows of one oracle share the count.
    """

    def __init__(self, fields: str) -> None:
        self._fields = fields
        self._seen = self._far = 0
        self._has_warned = False

    def note(self, nearest: Floats) -> None:
        """Counts new events, given each one's highest similarity to a reference point."""
        if self._has_warned:
            return
        self._seen += len(nearest)
        self._far += int(np.count_nonzero(nearest < _FAR_SIMILARITY))
        if self._far >= _TOLERATED_COUNT + _TOLERATED_SHARE * self._seen:
            self._has_warned = True
            # The text has no figures, so that equal warnings from workers can be shown once.
            _LOGGER.warning(
                "Many events lie far from every reference point in %s. Facility location values "
                "them at almost nothing, so neither the members nor the certificate speak for "
                "them. Give a larger bandwidth, or a reference that is like the events, such as "
                "reference='follow'.",
                self._fields,
            )


class DriftMonitor:
    """Tells when the events have moved away from the reference, under any metric and bandwidth.

    An event is *unusual* if it is farther from the reference than all but a twentieth of the
    reference points are from the others. The test is a cumulative sum of unusual events beyond
    twice that share, which starts again whenever it falls to 0.
    """

    def __init__(self, reference: Floats, similarity: Similarity) -> None:
        self._reference, self._similarity = reference, similarity
        self._seen, self._excess, self.has_drifted = 0, 0.0, False

    def note(self, nearest: Floats) -> None:
        """As `ReferenceWarning.note`."""
        self._seen += len(nearest)
        # A small reference says less about what is usual.
        allowed = len(nearest) * (2 * _USUAL_SHARE + 2 / max(len(self._reference), 20))
        unusual = np.count_nonzero(nearest < self._least_usual)
        self._excess = max(self._excess + unusual - allowed, 0.0)
        self.has_drifted |= self._excess >= _TOLERATED_COUNT + _LEAST_DRIFT_SHARE * self._seen

    @cached_property
    def _least_usual(self) -> float:
        points = self._reference
        probes = np.arange(0, len(points), -(-len(points) // _MOST_PROBES))
        similarities = self._similarity.between(points[probes], np.ascontiguousarray(points.T))
        similarities[np.arange(len(probes)), probes] = 0.0
        usual = np.sort(similarities.max(axis=1))[int(_USUAL_SHARE * len(probes))]
        return min(max(float(usual), _FAR_SIMILARITY), _NEAR_SIMILARITY)
