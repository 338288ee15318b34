"""A store by its URL, and the public call that reads a shelf from it."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any, TypeVar

from beam_csm.errors import OptionError
from beam_csm.events.extraction.identifiers import given_id
from beam_csm.io.servers import Server
from beam_csm.io.stores.base import FORMAT_VERSION, Backend
from beam_csm.records import Shelf

T = TypeVar("T")

URL_FORMS = "sqlite:///FILE, postgresql://USER@HOST/DATABASE or redis://HOST:PORT"
_KINDS = {"sqlite": "sqlite", "postgresql": "postgresql", "postgres": "postgresql"}
_KINDS |= {"redis": "redis", "rediss": "redis"}
_SQLITE = "sqlite:///"
_TABLE = re.compile(r"[a-z_][a-z0-9_]{0,49}")


@contextmanager
def _needing(extra: str) -> Iterator[None]:
    try:
        yield
    except ImportError:
        raise OptionError(f"this store needs its client: pip install 'beam-csm[{extra}]'") from None


class Store:
    """Checks the URL when it is made, and connects when it is first used.

    Attributes:
        name: the URL without its password, to be shown.
    """

    def __init__(self, url: str, retry_seconds: float = 0) -> None:
        self._kind = _KINDS.get(url.partition("://")[0]) if isinstance(url, str) else None
        if self._kind is None:
            raise OptionError(f"a store's URL has the form {URL_FORMS}")
        address, _, query = url.partition("?")
        others = [each for each in query.split("&") if each and not each.startswith("table=")]
        tables = set(re.findall(r"(?:^|&)table=([^&]*)", query)) or {"shelves"}
        self._table = tables.pop()
        if tables or not _TABLE.fullmatch(self._table):
            raise OptionError("a store has one table=NAME, of up to 50 of a-z, 0-9 and _")
        if self._kind == "sqlite":
            path = address.removeprefix(_SQLITE)
            if others or path in (address, "", ":memory:"):
                raise OptionError(f"write {_SQLITE}FILE, or {_SQLITE}/FILE for an absolute path")
            self._address = os.path.abspath(os.path.expanduser(path))
            self._server = Server(_SQLITE)
            self._server.name = _SQLITE + self._address
        else:
            self._server = Server(url)
            self._address = f"{address}?{'&'.join(others)}".removesuffix("?")
        if self._kind == "redis" and not re.fullmatch(r"\w+://[^/]*/?\d*", address):
            raise OptionError("a Redis database is a number, as in redis://HOST:PORT/0")
        self.name = self._server.name + f"?table={self._table}" * (self._table != "shelves")
        self.retry_seconds = retry_seconds
        self._backend: Backend | None = None

    def _open(self) -> Backend:
        if self._kind == "postgresql":
            with _needing("postgresql"):
                from beam_csm.io.stores.postgresql import PostgresqlBackend
            return PostgresqlBackend(self._address, self._table)
        if self._kind == "redis":
            with _needing("redis"):
                from beam_csm.io.stores.redis import RedisBackend
            return RedisBackend(self._address, self._table)
        from beam_csm.io.stores.sqlite import SqliteBackend

        return SqliteBackend(self._address, self._table)

    def _call(self, action: Callable[[Backend], T]) -> T:
        backend = self._backend = self._backend or self._open()

        def attempt() -> T:
            try:
                return action(backend)
            except BaseException:
                backend.close()
                raise

        return self._server.call(attempt, backend.may_pass, self.retry_seconds)

    def _exists(self, backend: Backend) -> bool:
        if (version := backend.format_version()) not in (None, FORMAT_VERSION):
            raise OptionError(f"{self.name} comes from a newer beam-csm (format {version})")
        return version is not None

    def has_shelves(self) -> bool:
        return self._call(lambda backend: self._exists(backend) and backend.has_shelves())

    def prepare(self, clears: bool = False) -> None:
        """Creates the store if need be."""
        self._call(lambda backend: None if self._exists(backend) else backend.create())
        if clears:
            self._call(lambda backend: backend.clear())

    def write(self, shelves: Sequence[Shelf]) -> int:
        """See `Backend.write`."""
        return self._call(lambda backend: backend.write(shelves))

    def read(self, key: str, window: str) -> Shelf | None:
        """Returns the key's shelf in the latest window whose name starts with `window`."""

        def find(backend: Backend) -> Shelf | None:
            if not self._exists(backend):
                raise OptionError(f"no job has written to {self.name}")
            windows = [name for name in backend.windows(key) if name.startswith(window)]
            return backend.read(key, max(windows)) if windows else None

        return self._call(find)

    def close(self) -> None:
        backend, self._backend = self._backend, None
        if backend is not None:
            backend.close()


def read_shelf(url: str, key: Any = None, window: str | None = None) -> Shelf | None:
    """Reads one shelf from a store, or gives None if the job has had none for that key.

    Args:
        url: as for `WriteShelves`.
        key: the key's value, or a list for a key of several fields.
        window: how the window's start begins, such as "2024-01-31T09". Of several windows that
            fit, and by default, the one that starts last is read.

    Raises:
        OptionError: the URL is wrong, or no job has written to it.
        ServerError: the server is away, or has refused.
    """
    with closing(Store(url)) as store:
        return store.read("" if key is None else given_id(key), window or "")
