"""Checks the output folder, so that a run never destroys or reads back what it should not."""

import os
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from beam_csm.errors import OptionError
from beam_csm.io import files, outputs
from beam_csm.io.errors import ReadError


def _check_writable(directory: str) -> None:
    path = Path(files.absolute(directory))
    nearest = next(folder for folder in (path, *path.parents) if os.path.exists(folder))
    if not nearest.is_dir():
        raise OptionError(f"--output {directory}: {nearest} is a file, not a folder")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise OptionError(f"--output {directory}: no permission to write in {nearest}")


def _matches(parts: Sequence[str], pattern: Sequence[str]) -> bool:
    """Whether a glob names the path, or a folder that is read with the path in it."""
    if not pattern:
        return not any(part.startswith((".", "_")) for part in parts)
    if pattern[0] == "**":
        return any(_matches(parts[skipped:], pattern[1:]) for skipped in range(len(parts) + 1))
    return (
        bool(parts)
        and (parts[0] == pattern[0] or fnmatchcase(parts[0], pattern[0]))
        and _matches(parts[1:], pattern[1:])
    )


def _parts(path: str) -> list[str]:
    return files.absolute(path).replace(os.sep, "/").rstrip("/").split("/")


def _would_read(pattern: str, directory: str, format: str) -> bool:
    """Whether the pattern takes in files that a run writes to the folder, now or next time."""
    names = (f"{prefix}.{format}" for prefix in outputs.PREFIXES.values())
    return any(_matches([*_parts(directory), name], _parts(pattern)) for name in names)


def _check_settings_are_ours(directory: str) -> None:
    """Other programs write a run.json too."""
    try:
        settings = outputs.read_run(directory)
    except ReadError:
        settings = {}
    if settings is not None and not {"k", "oracle"} <= set(settings):
        raise OptionError(
            f"{files.join(directory, outputs.RUN_FILE)} is not from this release of beam-csm; "
            "choose another --output, or remove it"
        )


def check(directory: str, format: str, patterns: Iterable[str], paths: Iterable[str]) -> list[str]:
    """Returns the files of an earlier run that are in the folder.

    Args:
        patterns: the inputs as they were given.
        paths: every file that the run reads.
    """
    if not directory:
        raise OptionError("--output is empty")
    if not files.is_url(directory):
        _check_writable(directory)
    earlier = outputs.output_files(directory)
    read_back = set(map(files.absolute, earlier)).intersection(map(files.absolute, paths))
    if clashes := [p for p in patterns if _would_read(p, directory, format)] or sorted(read_back):
        raise OptionError(
            f"the output in {directory} would be read as input, through {clashes[0]}; "
            "choose another --output"
        )
    _check_settings_are_ours(directory)
    return earlier
