"""Shortens the start of `select`, and says so when the time goes into compiling."""

import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.abc import MetaPathFinder
from typing import Any

from beam_csm.cli import terminal

COMPILING = "compiling for this machine, which takes up to half a minute; later runs skip this"

# Beam imports each of these if it is installed, and does without it otherwise.
_OPTIONAL_FOR_BEAM = (
    *("apitools", "azure", "boto3", "bson", "google.auth", "google.cloud", "hdfs"),
    *("pandas", "pymongo"),
)


class _Hiding(MetaPathFinder):
    """Makes some packages, and all that is in them, look as if they were not installed."""

    def __init__(self, packages: tuple[str, ...]) -> None:
        self._prefixes = tuple(f"{package}." for package in packages)

    def find_spec(self, name: str, *_: Any, **__: Any) -> None:
        if f"{name}.".startswith(self._prefixes):
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)


def _import_without(module: str, packages: tuple[str, ...]) -> None:
    sys.meta_path.insert(0, hiding := _Hiding(packages))
    try:
        importlib.import_module(module)
    finally:
        sys.meta_path.remove(hiding)


def import_for_local_run() -> None:
    """Imports Beam and numba without their optional parts, which take half of their time to load.

    Beam then has no cloud filesystems or runners for the rest of the process. So this is only for
    a process that runs nothing but built-in code, on local files, with the in-process runner.
    """
    _import_without("apache_beam", _OPTIONAL_FOR_BEAM)
    # This module loads all of scipy.linalg, just to learn whether `np.convolve` could use BLAS.
    with suppress(ImportError):  # It is no part of numba's API.
        _import_without("numba.np.arraymath", ("scipy.linalg",))


@contextmanager
def notice_of_compiling() -> Iterator[None]:
    """Tells a terminal, once, when numba compiles in this process and cannot load its cache."""
    from numba.core import event

    class Notice(event.Listener):
        is_due = sys.stderr.isatty()

        def on_start(self, _: Any) -> None:
            if self.is_due:
                self.is_due = False
                terminal.note(COMPILING)

        def on_end(self, _: Any) -> None:
            """numba requires this method too."""

    with event.install_listener("numba:compile", Notice()):
        yield
