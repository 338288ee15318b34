"""A lock for threads that take it thousands of times a second."""

import threading
import time

_PAUSE_SECONDS = 0.001


class PollingLock:
    """A thread that waits on a plain lock gets it before it gets the GIL, and so stops the next.

    From then on they take turns at every use, at half the speed.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        while not self._lock.acquire(False):
            time.sleep(_PAUSE_SECONDS)

    def __exit__(self, *_: object) -> None:
        self._lock.release()
