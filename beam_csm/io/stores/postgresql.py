"""A store in PostgreSQL."""

import hashlib
from collections.abc import Sequence
from typing import Any

import orjson
import psycopg
from psycopg.conninfo import conninfo_to_dict

from beam_csm.errors import OptionError
from beam_csm.io.stores.sql import UNLESS_EARLIER, SqlBackend
from beam_csm.records import Shelf

# Without these, a server that vanishes from the network would hold a worker for hours.
_DEFAULTS = {"connect_timeout": 10, "keepalives_idle": 30, "tcp_user_timeout": 60_000}
_LONGEST_KEY_BYTES = 2000  # An entry of an index has at most 2,704.
_ESCAPE = "\uffff"  # Unicode reserves it for a program's own use.

# The first part locks each shelf until the commit, so two workers cannot mix their rows.
_ADVANCE = f"""
    INSERT INTO "{{}}_versions" AS stored
    SELECT * FROM json_to_recordset(?::json) AS given (k text, w text, seq bigint, version bigint)
    ORDER BY k, w {UNLESS_EARLIER}
    RETURNING shelf_key, shelf_window
"""
_REMOVE = """
    DELETE FROM "{}" USING json_to_recordset(?::json) AS given (k text, w text)
    WHERE shelf_key = k AND shelf_window = w
"""


class PostgresqlBackend(SqlBackend):
    _BEGIN = "BEGIN ISOLATION LEVEL READ COMMITTED"
    _PARAMETER = "%s"

    def __init__(self, url: str, table: str) -> None:
        super().__init__(table)
        try:
            self._settings: Any = _DEFAULTS | conninfo_to_dict(url) | {"client_encoding": "utf8"}
        except (psycopg.Error, ValueError):  # Its text would quote the URL.
            raise OptionError(
                "the store's URL has a parameter that PostgreSQL does not know, or a % that is "
                "not written as %25"
            ) from None

    def _connect(self) -> Any:
        # Prepared statements do not survive some connection poolers, and batches need none.
        return psycopg.connect(**self._settings, autocommit=True, prepare_threshold=None)

    def _exists(self, table: str) -> bool:
        return self._execute("SELECT to_regclass(?)", f'"{table}"').fetchone()[0] is not None

    def _stored(self, text: str, is_key: bool = False) -> str:
        """A text with a zero byte, or a very long key, would fail the job at every restart."""
        text = text.replace(_ESCAPE, f"{_ESCAPE}1").replace("\0", f"{_ESCAPE}0")
        if is_key and len(text.encode()) > _LONGEST_KEY_BYTES:
            return f"{text[:100]}{_ESCAPE}#{hashlib.sha256(text.encode()).hexdigest()}"
        return text

    def _original(self, stored: str) -> str:
        return stored.replace(f"{_ESCAPE}0", "\0").replace(f"{_ESCAPE}1", _ESCAPE)

    def write(self, shelves: Sequence[Shelf]) -> int:
        by_place = {(self._stored(s.key or "", is_key=True), s.window or ""): s for s in shelves}
        versions = [
            {"k": key, "w": window, "seq": shelf.seq, "version": shelf.version}
            for (key, window), shelf in by_place.items()
        ]
        columns = "shelf_key, shelf_window, rank, id, gain, kept"
        with self._transaction():
            places = self._execute(_ADVANCE, orjson.dumps(versions).decode()).fetchall()
            self._execute(_REMOVE, orjson.dumps([{"k": k, "w": w} for k, w in places]).decode())
            insert = f'COPY "{self._table}" ({columns}) FROM STDIN'
            with self._connection.cursor() as cursor, cursor.copy(insert) as copy:
                for row in self._rows(map(by_place.__getitem__, places)):
                    copy.write_row(row)
        return len(places)

    def may_pass(self, error: Exception) -> bool:
        # After a failover, the old address may lead for a while to a server that is read-only.
        return isinstance(error, psycopg.OperationalError | psycopg.errors.ReadOnlySqlTransaction)
