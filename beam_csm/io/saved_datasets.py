"""Folders written by `save_to_disk` of Hugging Face's `datasets`, where not every file has rows."""

import json
import logging

from beam_csm.io import files
from beam_csm.io.errors import ReadError

_STATE, _INFO, _SPLITS = "state.json", "dataset_info.json", "dataset_dict.json"
_LOGGER = logging.getLogger(__name__)


def _folder_of(path: str) -> str:
    return path.removesuffix(files.name_of(path))


def _data_files(folder: str) -> list[str] | None:
    """The files that the folder's state lists, or None if it is not the state of a data set."""
    with files.open_binary(folder + _STATE) as file:
        try:
            return [folder + entry["filename"] for entry in json.load(file)["_data_files"]]
        except (ValueError, TypeError, KeyError, RecursionError):
            return None


def without_extras(paths: list[str]) -> list[str]:
    """Leaves out each saved data set's descriptions, and the caches that repeat its rows."""
    found, listed = set(paths), {}
    for folder in (_folder_of(path) for path in paths if files.name_of(path) == _STATE):
        if folder + _INFO in found and (data := _data_files(folder)) is not None:
            if missing := sorted(set(data) - found):
                raise ReadError(f"{folder}{_STATE} lists {missing[0]}, which is not there")
            listed[folder] = set(data)
    if not listed:
        return paths
    if len(listed) > 1 and any(files.name_of(path) == _SPLITS for path in paths):
        _LOGGER.warning(
            "reading the splits %s together; name one to read it alone", ", ".join(listed)
        )
    return [
        path
        for path in paths
        if path in listed.get(_folder_of(path), [path]) and files.name_of(path) != _SPLITS
    ]
