"""Ids and keys as text, also where they are binary or are made of several fields.

These texts are stored in state and held by consumers, so they must never change.
"""

import re
import uuid
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from beam_csm import checks
from beam_csm.events.extraction import fields
from beam_csm.events.extraction.fields import Compound, Field, Problems
from beam_csm.events.values.wrappers import unwrap

_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f]")
_HEXADECIMAL = re.compile(r"\\x(?:[0-9a-f]{2})+")
_ESCAPED_BYTE = re.compile(rb"\\x([89a-f][0-9a-f])")


def as_field(option: str, given: Field | Sequence[Field] | None) -> Field | None:
    """Checks the option `id` or `key`, and makes one field of a list of several."""
    checked = None if given is None else checks.fields(option, given)
    return Compound(checked) if isinstance(checked, tuple) else checked


def parts_of(field: Field | None) -> Sequence[Field]:
    return field.parts if isinstance(field, Compound) else fields.listed(field)


def joined(parts: Iterable[str]) -> str:
    r"""Gives `north|17`. A part's own `|` and `\` are escaped, so that no two lists agree."""
    return "|".join([part.replace("\\", "\\\\").replace("|", "\\|") for part in parts])


def join_columns(columns: list[list[str]]) -> list[str]:
    return columns[0] if len(columns) == 1 else list(map(joined, zip(*columns, strict=True)))


def read_keys(events: Sequence[Any], field: Field, problems: Problems) -> list[str]:
    return join_columns([fields.read_texts(events, part, problems) for part in parts_of(field)])


def as_id(value: Any) -> str:
    r"""Works like `as_text`, but bytes that are not text become a UUID, or else `\x00ff`."""
    if not isinstance(data := unwrap(value), bytes | bytearray):
        return fields.as_text(value)
    with suppress(UnicodeDecodeError):
        text = data.decode()
        if not (_CONTROL.search(text) or _HEXADECIMAL.fullmatch(text)):
            return text
    return str(uuid.UUID(bytes=bytes(data))) if len(data) == 16 else f"\\x{data.hex()}"


def given_id(value: Any) -> str:
    """The text of an id that a caller names, with a list or a tuple for one of several fields."""
    parts = value if isinstance(value, list | tuple) and value else [value]
    return join_columns([[as_id(part)] for part in parts])[0]


def earlier_spellings(stored_ids: Sequence[str]) -> dict[str, str]:
    """Finds the binary ids that an earlier release stored, and gives each by its text of today.

    Those releases decoded such an id as UTF-8, and escaped the bytes that did not fit.
    """
    together = "".join(stored_ids)
    if "\\x" not in together and together.isprintable():
        return {}
    spellings = {}
    for stored in stored_ids:
        data = _ESCAPED_BYTE.sub(lambda found: bytes([int(found[1], 16)]), stored.encode())
        if not _HEXADECIMAL.fullmatch(stored) and (text := as_id(data)) != stored:
            spellings[text] = stored
    return spellings
