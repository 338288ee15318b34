"""The outputs of a bounded selection in batches, for consumers that need no element per record.

Beam's cost is per element, and with many keys there is about one record for every two events. So
`deltas`, `snapshots` and `members` each have a twin PCollection with the same records in a few
large elements. `WriteSelection` reads the twins. If nothing else reads the records, the DoFn does
not emit them at all.
"""

import sys
from dataclasses import dataclass
from typing import Any

from apache_beam.coders.coders import Coder, PickleCoder
from apache_beam.coders.typecoders import registry

from beam_csm.transforms.outputs import DELTAS, MEMBERS, SNAPSHOTS, KeyRecords

TAGS = {tag: f"{tag}_batches" for tag in (SNAPSHOTS, DELTAS, MEMBERS)}
"""The tag of the batches, by the tag of their records."""

_TWIN = "_beam_csm_batches"
_TYPICAL_RECORD_BYTES = 150


@dataclass
class RecordBatch:
    """Records of one type, from many keys. A key can have several parts, and none is empty."""

    parts: list[KeyRecords]

    @property
    def size(self) -> int:
        return sum(map(len, self.parts))


class _RecordBatchCoder(Coder):
    """Batches pass between fused steps, where Beam would encode them just to learn their size."""

    def encode(self, value: RecordBatch) -> bytes:
        return bytes(PickleCoder().encode(value))

    def decode(self, encoded: bytes) -> Any:
        return PickleCoder().decode(encoded)

    def estimate_size(self, value: RecordBatch) -> int:
        return value.size * _TYPICAL_RECORD_BYTES


registry.register_coder(RecordBatch, _RecordBatchCoder)


def pair(records: Any, batches: Any) -> None:
    """Notes the twin on the PCollection itself, so that it is found in any tuple or dict."""
    setattr(records, _TWIN, batches)


def if_available(records: Any) -> Any:
    """Returns the PCollection of `RecordBatch`es with these records, or else the records."""
    return getattr(records, _TWIN, records)


def only_batches_are_read(records: Any, selection_step: Any) -> bool:
    """Says whether a finished pipeline reads the twin of these records, and cannot read them.

    Args:
        selection_step: the `AppliedPTransform` of the `SelectConsistently` that made them.
    """
    # Interactive Beam adds its own consumers later, to a copy of the pipeline.
    if "apache_beam.runners.interactive.interactive_beam" in sys.modules:
        return False
    # So does another SDK, to the outputs of a composite that an expansion service has built.
    root = selection_step
    while root.parent is not None:
        root = root.parent
        if any(output is records for output in root.outputs.values()):
            return False
    inputs, steps = [], [root]
    while steps:
        step = steps.pop()
        steps += step.parts
        inputs += [*step.inputs, *(side.pvalue for side in step.side_inputs)]
    return if_available(records) in inputs and records not in inputs
