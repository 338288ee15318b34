"""Guards against a fault that Beam's splittable Kafka reader has on Flink.

Before Beam 2.76 its state grows without end (Beam issue 27648). Later versions keep that state in
another form and do not convert it, so a job that is restored across 2.76 runs and reads nothing.
"""

import logging
from typing import Any

import apache_beam as beam
from apache_beam.portability import common_urns
from apache_beam.portability.api import beam_runner_api_pb2 as model

from beam_csm.errors import OptionError

_MENDED_IN = (2, 76)
_LEAK = (
    "before Beam 2.76, the splittable Kafka reader's state on Flink grows until checkpoints fail. "
    "Start new jobs on a later Beam, or with an expansion service that has "
    "--experiments=use_deprecated_read"
)
_LOGGER = logging.getLogger(__name__)


def check(read: Any, pipeline: Any) -> None:
    """Refuses a new job that is sure to leak, and warns of one that may leak or read nothing.

    Args:
        read: Beam's `ReadFromKafka`, after it has been applied.
    """
    runner = type(pipeline.runner).__name__
    if runner not in ("FlinkRunner", "PortableRunner") or not _is_splittable(read):
        return
    options = pipeline.options.get_all_options(retain_unknown_options=True)
    restores = bool(options.get("savepoint_path"))
    if tuple(map(int, beam.__version__.split(".")[:2])) < _MENDED_IN:
        # The fault is in the job server, which has our version of Beam only if Beam fetches it.
        if runner == "FlinkRunner" and not (restores or options.get("flink_job_server_jar")):
            raise OptionError(_LEAK)
        _LOGGER.warning(f"check the version of the job server: {_LEAK}")
    elif restores:
        _LOGGER.warning(
            "if this savepoint was taken under a job server before Beam 2.76, the splittable Kafka "
            "reader will read nothing. Restore it under its own version, or start a new job"
        )


def _is_splittable(read: Any) -> bool:
    """The expansion service chooses the reader, so only the steps that it sent back can tell."""
    expanded = getattr(read, "_expanded_components", None)
    return expanded is not None and any(
        step.spec.urn == common_urns.primitives.PAR_DO.urn
        and model.ParDoPayload.FromString(step.spec.payload).restriction_coder_id
        for step in expanded.transforms.values()
    )
