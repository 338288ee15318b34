"""The warning that facility location's reference does not describe the events."""

import logging

import numpy as np

from beam_csm.events.columns import Floats

_LOGGER = logging.getLogger(__name__)

_FAR_SIMILARITY = 0.05  # This is the rbf similarity at about two and a half bandwidths.
# The warning needs this many far events beyond this share of all, so a few outliers are quiet.
_TOLERATED_COUNT, _TOLERATED_SHARE = 20, 0.2


class ReferenceWarning:
    """Warns once if many events lie far from every reference point.

    Such events are worth almost nothing, so they are never chosen and the certificate says nothing
    about them. All keys and windows of one oracle share the count.
    """

    def __init__(self, fields: str) -> None:
        self._fields = fields
        self._seen = self._far = 0
        self._has_warned = False

    def note(self, similarities: Floats) -> None:
        """Counts new events, given their similarities (rows) to the reference points (columns)."""
        if self._has_warned:
            return
        self._seen += len(similarities)
        self._far += int(np.count_nonzero(similarities.max(axis=1) < _FAR_SIMILARITY))
        if self._far >= _TOLERATED_COUNT + _TOLERATED_SHARE * self._seen:
            self._has_warned = True
            # The text has no figures, so that equal warnings from workers can be shown once.
            _LOGGER.warning(
                "Many events lie far from every reference point in %s. Facility location values "
                "them at almost nothing, so neither the members nor the certificate speak for "
                "them. Give a reference that is like the events, or a larger bandwidth.",
                self._fields,
            )
