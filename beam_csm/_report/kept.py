"""Members' kept fields, as cells of a table and as points of a map."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from beam_csm._report.timeline import Tenure
from beam_csm.events.extraction.fields import BadValueError, as_number

Fields: TypeAlias = Mapping[str, Any]

LONGEST_TEXT = 300
_LONGITUDES = ("longitude", "lon", "lng", "long")
_LATITUDES = ("latitude", "lat")


def clip(text: str, longest: int = LONGEST_TEXT) -> str:
    return text if len(text) <= longest else text[: longest - 1] + "…"


def as_cell(value: Any) -> str:
    """The value as a table shows it. It is text, since JavaScript would round a large integer."""
    if value is None:
        return ""
    return clip(value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))


def kept_fields(tenures: Sequence[Tenure]) -> list[Fields]:
    """The kept fields of each tenure's member. A record is parsed once, however many it holds."""
    sources = {id(tenure.source): tenure.source for tenure in tenures}
    parsed = {name: source.kept if source else {} for name, source in sources.items()}
    return [parsed[id(tenure.source)].get(tenure.member, {}) for tenure in tenures]


def _is_named(field: str, names: Sequence[str]) -> bool:
    """Whether the last word of the field's name is one of these, as in `pickup_lon`."""
    return field.lower().replace(".", "_").rsplit("_", 1)[-1] in names


class Plane(NamedTuple):
    """Where a member's position is: in two number fields, or in one list field of length 2."""

    fields: Sequence[str]

    @property
    def axes(self) -> list[str]:
        names = self.fields if len(self.fields) == 2 else [f"{self.fields[0]}[{i}]" for i in (0, 1)]
        return [clip(name) for name in names]

    @property
    def is_geographic(self) -> bool:
        return _is_named(self.fields[0], _LONGITUDES) and _is_named(self.fields[-1], _LATITUDES)

    def point(self, kept: Fields) -> list[float] | None:
        """The member's two coordinates, or None if its kept fields do not give two numbers."""
        values = [kept.get(field) for field in self.fields]
        pair = values if len(values) == 2 else values[0]
        try:
            return (
                [as_number(x) for x in pair] if isinstance(pair, list) and len(pair) == 2 else None
            )
        except BadValueError:
            return None


def _likely_planes(names: Sequence[str]) -> Iterator[Plane]:
    for across, up in ((_LONGITUDES, _LATITUDES), (("x",), ("y",))):
        for x in (name for name in names if _is_named(name, across)):
            yield from (Plane((x, y)) for y in names if _is_named(y, up))
    yield from (Plane((name,)) for name in names)


def find_plane(members: Sequence[Fields], vector_fields: Sequence[str]) -> Plane | None:
    """The fields by which to draw the members on a map, or None if none give all a position.

    The oracle's own fields come first, and then kept fields that look like a position.
    """
    members = [kept for kept in members if kept]
    if not members:
        return None
    planes = list(_likely_planes(list(members[0])))
    if len(vector_fields) in (1, 2):
        swapped = Plane(vector_fields[::-1])
        planes.insert(0, swapped if swapped.is_geographic else Plane(vector_fields))
    return next((plane for plane in planes if all(map(plane.point, members))), None)
