"""The Beam metrics that a selection reports, and its warnings."""

import logging
import time

from apache_beam.metrics.metric import Metrics

from beam_csm.engine import incidents

NAMESPACE = "beam_csm"

EVENTS = Metrics.counter(NAMESPACE, "events")
REJECTED = Metrics.counter(NAMESPACE, "rejected")
LATE = Metrics.counter(NAMESPACE, "late")
BANNED = Metrics.counter(NAMESPACE, "banned")
PASSED_ON = Metrics.counter(NAMESPACE, "passed_on")
SKEWED = Metrics.counter(NAMESPACE, "skewed")
INCIDENTS = {kind: Metrics.counter(NAMESPACE, kind) for kind in incidents.KINDS}
LEAPS = INCIDENTS[incidents.LEAPS]
CHANGES = Metrics.counter(NAMESPACE, "changes")
RECOURSE = Metrics.distribution(NAMESPACE, "recourse")
CHECK_POINT_MICROS = Metrics.counter(NAMESPACE, "check_point_micros")
RESTORES = Metrics.counter(NAMESPACE, "restores")
GROUP_BYTES_READ = Metrics.counter(NAMESPACE, "group_bytes_read")

_QUIET_SECONDS = 600
_quiet_until: dict[object, float] = {}


def warn(kind: object, message: str) -> None:
    """Logs one warning of a kind every few minutes, since each key may have the same."""
    if time.monotonic() >= _quiet_until.get(kind, 0):
        _quiet_until[kind] = time.monotonic() + _QUIET_SECONDS
        logging.getLogger(__name__).warning(message)
