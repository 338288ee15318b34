"""Steps that can be added to a job without breaking its checkpoints.

Flink stores each timer with the id of its step, and Beam ends that id with the step's number among
all that the pipeline has. If a step is added ahead of a stateful one, ours or the user's, a
restored job fails with "No receiver found for timer". So the steps that the first release lacked
take no number.
"""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def unnumbered(pipeline: Any) -> Iterator[None]:
    """The steps applied within get ids that depend on their labels alone, and shift no other."""
    steps = pipeline.transforms_stack[-1].parts
    start = len(steps)
    yield
    waiting = steps[start:]
    while waiting:
        step = waiting.pop()
        waiting += step.parts
        # Beam counts each type apart. It cuts a long id short, so the label goes in as a hash too.
        kind = type(hashlib.sha256(step.full_label.encode()).hexdigest()[:16], (), {})
        pipeline.component_id_map.get_or_assign(step, kind, step.full_label)
