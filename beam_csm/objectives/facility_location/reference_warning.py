"""The warning that facility location's reference does not describe the events."""

import logging

import numpy as np

from beam_csm.events.columns import Floats

_LOGGER = logging.getLogger(__name__)

_FAR = 0.05  # The rbf similarity at about two and a half bandwidths.
_TOLERATED_COUNT, _TOLERATED_SHARE = 20, 0.2


class ReferenceWarning:
    """Counts events far from every reference point. One oracle's keys and windows share it.

    Such events are worth nothing, so they are never chosen and the certificate is blind to them.
    """

    def __init__(self, fields: str) -> None:
        self._fields = fields
        self._seen = self._far = 0
        self._has_warned = False

    def note(self, similarities: Floats) -> None:
        """Takes a row for each event, with a column for each reference point."""
        if self._has_warned:
            return
        self._seen += len(similarities)
        self._far += int(np.count_nonzero(similarities.max(axis=1) < _FAR))
        if self._far >= _TOLERATED_COUNT + _TOLERATED_SHARE * self._seen:
            self._has_warned = True
            # No figures, so that the same warning from several workers can be shown once.
            _LOGGER.warning(
                "Many events lie far from every reference point in %s. Facility location values "
                "them at almost nothing, so neither the members nor the certificate speak for "
                "them. Give a reference that is like the events, or a larger bandwidth.",
                self._fields,
            )
