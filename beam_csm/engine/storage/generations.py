"""Lets a stream replace its retained events in storage, and leave its many versions as they are.

A runner's history can only be added to or cleared. Retained events are renumbered every thousand
arrivals or so, and writing a million versions again each time would take most of a job's work. So
the new events are added as a new *generation*, and the older ones are ignored. The history is
cleared only once about half of it is out of date.
"""

import math
from typing import NamedTuple

from beam_csm.events.wire import Format

GENERATION = Format("state", b"CSMN", 1)

_SLACK_BYTES = 2**16


class Generation(NamedTuple):
    """The state of a stored history.

    Attributes:
        number: chunks of generation 0 are stored as they are, and later ones with their number.
        stored_bytes: the size of the whole history, or infinity if it has to be cleared.
    """

    number: int = 0
    stored_bytes: float = math.inf

    def is_bloated(self, needed_bytes: int) -> bool:
        return self.stored_bytes > 2 * needed_bytes + _SLACK_BYTES

    def next(self, lasting_bytes: int) -> "Generation":
        """The one for renumbered events. It is generation 0 if the history is to be cleared."""
        if self.stored_bytes < 2 * lasting_bytes - _SLACK_BYTES:
            return self._replace(number=self.number + 1)
        return Generation(0, 0)

    def labelled(self, chunks: list[bytes]) -> list[bytes]:
        return (
            [GENERATION.seal([self.number, chunk]) for chunk in chunks] if self.number else chunks
        )

    def own(self, chunks: list[bytes]) -> list[bytes]:
        """Undoes `labelled`, and leaves out other generations."""
        if not self.number:
            return chunks
        own = []
        for chunk in (chunk for chunk in chunks if chunk.startswith(GENERATION.tag)):
            with GENERATION.opened(chunk) as (number, inner):
                own += [inner] * (number == self.number)
        return own
