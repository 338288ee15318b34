"""Tells which transforms a PCollection's elements have come through."""

from typing import Any


def passes_through(records: Any, kind: type) -> bool:
    """Says whether a transform of this class lies upstream, not counting side inputs."""
    waiting, seen = [records], set()
    while waiting:
        if (step := waiting.pop().producer) is not None and step not in seen:
            seen.add(step)
            waiting += step.inputs
            while step is not None:
                if isinstance(step.transform, kind):
                    return True
                step = step.parent
    return False
