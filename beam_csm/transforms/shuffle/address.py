"""The key of a shuffle: a key, or a group of keys, and a window, as text."""

from typing import Any, NamedTuple, Self, TypeAlias

import apache_beam as beam
import orjson

from beam_csm.transforms import windows

Addressed: TypeAlias = tuple[str, bytes]
"""An address as text, and a sealed parcel or a saved selection."""


class Address(NamedTuple):
    """Names the window too, so that a selection can keep its state outside of it.

    Attributes:
        end: the window's last millisecond.
    """

    key: str | None
    window: str | None
    end: int

    @property
    def last_micro(self) -> int:
        return self.end * 1000 + 999

    def to_text(self) -> str:
        """Part of the state format."""
        return orjson.dumps(tuple(self)).decode()

    @classmethod
    def from_text(cls, text: str) -> Self:
        return cls(*orjson.loads(text))


def addressed(
    element: tuple[str, bytes], keyed: bool, window: Any = beam.DoFn.WindowParam
) -> Addressed:
    key, data = element
    return Address(key if keyed else None, *windows.name_and_end(window)).to_text(), data
