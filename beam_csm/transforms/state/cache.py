"""Keeps live objects in a worker between calls of a DoFn, so as not to rebuild them from state.

Every save draws a random token, and the live object is cached under that token. After a rollback
the state holds an older token, which finds nothing. A counter would not do: two attempts can reach
the same count.
"""

import os
import random
from collections import OrderedDict
from typing import Generic, Protocol, TypeVar

from beam_csm.transforms.state.locks import PollingLock

# `os.urandom` would hand the GIL to another thread, and users may seed the global generator.
_RANDOM = random.Random()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_RANDOM.seed)


def new_token() -> bytes:
    return _RANDOM.randbytes(16)


class _Sized(Protocol):
    @property
    def footprint(self) -> int: ...


_Item = TypeVar("_Item", bound=_Sized)


class Cache(Generic[_Item]):
    """Drops the least recently used item. The newest always stays, however large it is.

    One cache serves the whole process, since a worker can hold hundreds of copies of a DoFn.
    """

    def __init__(self, most_items: int, most_bytes: int) -> None:
        self._most_items, self._most_bytes = most_items, most_bytes
        self._entries: OrderedDict[bytes, tuple[_Item, int]] = OrderedDict()
        self._bytes = 0
        self._lock = PollingLock()

    def __len__(self) -> int:
        return len(self._entries)

    def take(self, token: bytes) -> _Item | None:
        """Removes the item, so that an attempt which fails half way leaves nothing behind."""
        with self._lock:
            item, size = self._entries.pop(token, (None, 0))
            self._bytes -= size
            return item

    def put(self, token: bytes, item: _Item) -> bool:
        """Adds an item, and returns whether others were dropped to make room for it."""
        size = item.footprint
        with self._lock:
            self._bytes += size - self._entries.pop(token, (None, 0))[1]
            count = len(self._entries)
            while self._entries and (
                len(self._entries) >= self._most_items or self._bytes > self._most_bytes
            ):
                self._bytes -= self._entries.popitem(last=False)[1][1]
            self._entries[token] = item, size
            return len(self._entries) <= count
