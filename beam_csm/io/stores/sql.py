"""The three tables of a SQL store, and the statements that SQLite and PostgreSQL share."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from beam_csm.errors import OptionError
from beam_csm.io.stores.base import FORMAT_VERSION, Backend
from beam_csm.records import Member, Shelf

_PLACE = "shelf_key TEXT NOT NULL, shelf_window TEXT NOT NULL"
_TABLES = (
    f'CREATE TABLE "{{}}" ({_PLACE}, rank INTEGER NOT NULL, id TEXT NOT NULL, '
    "gain DOUBLE PRECISION, kept TEXT NOT NULL, PRIMARY KEY (shelf_key, shelf_window, rank))",
    f'CREATE TABLE "{{}}_versions" ({_PLACE}, seq BIGINT NOT NULL, version BIGINT NOT NULL, '
    "PRIMARY KEY (shelf_key, shelf_window))",
    'CREATE TABLE "{}_format" (version INTEGER PRIMARY KEY)',
)
UNLESS_EARLIER = (
    "ON CONFLICT (shelf_key, shelf_window) DO UPDATE "
    "SET seq = excluded.seq, version = excluded.version WHERE excluded.seq >= stored.seq"
)
"""The end of an insert into the table of versions, which it calls `stored`."""


class SqlBackend(Backend):
    """Users' text goes into statements only as parameters. The table's name has been checked."""

    _BEGIN = "BEGIN"
    _PARAMETER = "?"

    def __init__(self, table: str) -> None:
        self._table = table
        self._connection: Any = None

    @abstractmethod
    def _connect(self) -> Any:
        """Returns a connection that commits each statement unless a transaction is begun."""

    @abstractmethod
    def _exists(self, table: str) -> bool: ...

    def _stored(self, text: str, is_key: bool = False) -> str:
        """The form in which the database can hold a text."""
        return text

    def _original(self, stored: str) -> str:
        return stored

    def _execute(self, statement: str, *parameters: Any) -> Any:
        """In the statement, `{0}` stands for the table's name and `?` for a parameter."""
        self._connection = self._connection or self._connect()
        statement = statement.format(self._table).replace("?", self._PARAMETER)
        return self._connection.execute(statement, parameters)

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        """After a failure the caller closes the connection, which rolls back."""
        self._execute(self._BEGIN)
        yield
        self._execute("COMMIT")

    def _rows(self, shelves: Iterable[Shelf]) -> Iterator[tuple[Any, ...]]:
        for shelf in shelves:
            key, window = self._stored(shelf.key or "", is_key=True), shelf.window or ""
            for each in shelf.members:
                yield key, window, each.rank, self._stored(each.id), each.gain, each.kept_json

    def format_version(self) -> int | None:
        if self._exists(f"{self._table}_format"):
            [[version]] = self._execute('SELECT version FROM "{}_format"').fetchall()
            return int(version)
        for table in (self._table, f"{self._table}_versions"):
            if self._exists(table):
                raise OptionError(
                    f"the table {table} is not from beam-csm; choose another name, by ending the "
                    "store's URL with ?table=NAME"
                )
        return None

    def create(self) -> None:
        with self._transaction():
            for statement in _TABLES:
                self._execute(statement)
            self._execute('INSERT INTO "{}_format" VALUES (?)', FORMAT_VERSION)

    def has_shelves(self) -> bool:
        return bool(self._execute('SELECT 1 FROM "{}_versions" LIMIT 1').fetchall())

    def clear(self) -> None:
        with self._transaction():
            self._execute('DELETE FROM "{}_versions"')
            self._execute('DELETE FROM "{}"')

    def windows(self, key: str) -> list[str]:
        statement = 'SELECT shelf_window FROM "{}_versions" WHERE shelf_key = ?'
        return [window for [window] in self._execute(statement, self._stored(key, is_key=True))]

    def read(self, key: str, window: str) -> Shelf | None:
        rows: Sequence[Any] = self._execute(
            'SELECT seq, version, rank, id, gain, kept FROM "{0}_versions" '
            'LEFT JOIN "{0}" USING (shelf_key, shelf_window) '
            "WHERE shelf_key = ? AND shelf_window = ? ORDER BY rank",
            self._stored(key, is_key=True),
            window,
        ).fetchall()
        if not rows:
            return None
        place = key or None, window or None
        members = [
            Member(*place, seq, rank, self._original(id), gain, kept)
            for seq, _, rank, id, gain, kept in rows
            if rank is not None
        ]
        return Shelf(*place, rows[0][0], rows[0][1], members)

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            connection.close()
