"""Finds the keys of a group that may hold an id, so that a delete with no key opens no others."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from beam_csm.events.columns import GrowingArray, Integers

_SLACK_ENTRIES = 4096


class Holders:
    """An index in memory, which may name too many keys but never too few.

    It is built from the keys' state when it is first needed, and then grows with every event. Once
    it has doubled it is dropped, since many of those events will have been evicted.
    """

    def __init__(self) -> None:
        self._clear()

    def _clear(self) -> None:
        self._hashes = GrowingArray(np.empty(0, np.int64))
        self._keys = GrowingArray(np.empty(0, np.object_))
        self._most_entries = 0  # It is 0 while there is no index.

    @property
    def nbytes(self) -> int:
        return int(self._hashes.view.nbytes + self._keys.view.nbytes)

    @property
    def keys(self) -> Iterable[str]:
        """The keys that may hold any id."""
        return dict.fromkeys(self._keys.view.tolist())

    def prepare(self, retained: Callable[[], Iterable[tuple[str | None, list[str]]]]) -> None:
        """Builds the index unless it is there. `retained` gives each key with its ids."""
        if len(self._keys.view) >= self._most_entries:
            self._clear()
            for key, ids in retained():
                self._extend(ids, np.array([key], np.object_).repeat(len(ids)))
            self._most_entries = 2 * len(self._keys.view) + _SLACK_ENTRIES

    def add(self, ids: Sequence[str], keys: np.ndarray) -> None:
        """Notes events that their keys are about to take."""
        if len(self._keys.view) < self._most_entries:
            self._extend(ids, keys)
        elif self._most_entries:
            self._clear()

    def _extend(self, ids: Sequence[str], keys: np.ndarray) -> None:
        self._hashes.extend(_hashes(ids))
        self._keys.extend(keys)

    def rows_by_key(self, ids: Sequence[str], rows: Sequence[int]) -> dict[str, list[int]]:
        """Returns, for each key that may hold any of these ids, the rows of those."""
        wanted, rows_of_hash = _hashes(ids), defaultdict[int, list[int]](list)
        for id_hash, row in zip(wanted.tolist(), rows, strict=True):
            rows_of_hash[id_hash].append(row)
        found, by_key = np.isin(self._hashes.view, wanted), defaultdict[str, list[int]](list)
        pairs = zip(self._hashes.view[found].tolist(), self._keys.view[found], strict=True)
        for id_hash, key in dict.fromkeys(pairs):
            by_key[key] += rows_of_hash[id_hash]
        return by_key


def _hashes(ids: Sequence[str]) -> Integers:
    """Python's own hash will do, since the index never leaves its process."""
    return np.fromiter(map(hash, ids), np.int64, len(ids))
