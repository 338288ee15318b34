"""A lock for threads that take it thousands of times a second."""

import threading
import time

_PAUSE_SECONDS = 0.001


class PollingLock:
    """Sleeps and tries again where a plain lock would wait in a queue.

    A thread that waits for a plain lock is given it before it has the GIL, and so blocks the thread
    that is running. From then on the threads switch at every use, and run at half the speed.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        while not self._lock.acquire(False):
            time.sleep(_PAUSE_SECONDS)

    def __exit__(self, *_: object) -> None:
        self._lock.release()
