"""The address by which events are shuffled: a key or a key group, and a window."""

from typing import Any, NamedTuple, Self, TypeAlias

import apache_beam as beam
import orjson

from beam_csm.transforms import windows

Addressed: TypeAlias = tuple[str, bytes]
"""An address as text, and a sealed parcel or a saved selection."""
GroupKey: TypeAlias = tuple[str, bytes]
"""What a bounded input is grouped by: an address as text, and its window as its coder writes it."""


class Address(NamedTuple):
    """It names the window too, so that a selection can keep its state in the global window.

    Attributes:
        key: the key, the number of its group as text, or None if the selection has no keys.
        window: the window's name, or None for the global window.
        end_millis: the window's last millisecond.
        shard: the number of a shard, or None for the key's own selection.
    """

    key: str | None
    window: str | None
    end_millis: int
    shard: int | None = None

    @property
    def last_micros(self) -> int:
        return self.end_millis * 1000 + 999

    @property
    def is_first_group(self) -> bool:
        """Every group gets the deletes and bans that have no key, and this one speaks for all."""
        return self.key == "0"

    def to_text(self) -> str:
        """Returns the key of the shuffle, which is part of the state format."""
        return orjson.dumps(self[: 3 if self.shard is None else 4]).decode()

    @classmethod
    def from_text(cls, text: str) -> Self:
        return cls(*orjson.loads(text))


def addressed(
    element: tuple[str, bytes], keyed: bool, window: Any = beam.DoFn.WindowParam
) -> Addressed:
    key, data = element
    return Address(key if keyed else None, *windows.name_and_end(window)).to_text(), data


def addressed_to_shard(
    element: tuple[str, bytes], keyed: bool, window: Any = beam.DoFn.WindowParam
) -> Addressed:
    """The element's key begins with the shard's number and a slash."""
    shard, _, key = element[0].partition("/")
    address = Address(key if keyed else None, *windows.name_and_end(window), int(shard))
    return address.to_text(), element[1]
