"""A store in a SQLite file, which every worker must see on its own disk."""

import sqlite3
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from beam_csm.io.stores.sql import UNLESS_EARLIER, SqlBackend
from beam_csm.records import Shelf


class SqliteBackend(SqlBackend):
    _BEGIN = "BEGIN IMMEDIATE"

    def __init__(self, path: str, table: str) -> None:
        super().__init__(table)
        self._path = Path(path)

    def _connect(self, mode: str = "rw") -> Any:
        """Only `create` makes the file, so a worker on another machine fails and loses nothing."""
        address = f"{self._path.as_uri()}?mode={mode}"
        return sqlite3.connect(address, uri=True, isolation_level=None, check_same_thread=False)

    def _exists(self, table: str) -> bool:
        statement = "SELECT 1 FROM sqlite_master WHERE lower(name) = ?"
        return self._path.exists() and bool(self._execute(statement, table).fetchall())

    def create(self) -> None:
        if not self._path.exists():
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._connection = self._connect("rwc")
            self._execute("PRAGMA journal_mode = WAL")  # Readers then never wait for the job.
        super().create()

    def write(self, shelves: Sequence[Shelf]) -> int:
        advance = f'INSERT INTO "{{}}_versions" AS stored VALUES (?, ?, ?, ?) {UNLESS_EARLIER}'
        remove = 'DELETE FROM "{}" WHERE shelf_key = ? AND shelf_window = ?'
        written = []
        with self._transaction():
            for shelf in shelves:
                place = shelf.key or "", shelf.window or ""
                if self._execute(advance, *place, shelf.seq, shelf.version).rowcount:
                    self._execute(remove, *place)
                    written.append(shelf)
            columns = "shelf_key, shelf_window, rank, id, gain, kept"
            insert = f'INSERT INTO "{self._table}" ({columns}) VALUES (?, ?, ?, ?, ?, ?)'
            self._connection.executemany(insert, self._rows(written))
        return len(written)

    def may_pass(self, error: Exception) -> bool:
        name = getattr(error, "sqlite_errorname", "")
        return name.startswith(("SQLITE_BUSY", "SQLITE_LOCKED"))
