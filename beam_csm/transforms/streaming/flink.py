"""Turns on a setting of Flink's, without which its checkpoints make events late."""

import argparse
from typing import Any

from apache_beam.options.pipeline_options import PipelineOptions


class _FlinkCheckpointOptions(PipelineOptions):
    @classmethod
    def _add_argparse_args(cls, parser: argparse.ArgumentParser) -> None:
        # Beam declares it only on the Java side, and other runners ignore it. A declaration holds
        # for the whole process, so the flag is spelt in a way that cannot clash with another's.
        parser.add_argument(
            "--beam_csm_finishes_bundles",
            dest="finish_bundle_before_checkpointing",
            action="store_true",
            help=argparse.SUPPRESS,
        )


def keep_watermark_behind_events(pipeline: Any) -> None:
    """By default a checkpoint holds back an open bundle's output and lets its watermark pass.

    Events that were on time would be taken out of order, or rejected as expired.
    """
    pipeline.options.view_as(_FlinkCheckpointOptions).finish_bundle_before_checkpointing = True
