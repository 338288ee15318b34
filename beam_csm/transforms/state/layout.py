"""The layout of a job: the options that decide which key and window an event belongs to.

If one of them changed unnoticed, events would not find their state, and every key would start
again. So the layout is stored with the state, and compared when the state is opened.
"""

from collections.abc import Mapping
from typing import Any

from beam_csm.engine.storage.fingerprint import check_fingerprint
from beam_csm.events.arrivals import Labels
from beam_csm.events.extraction.fields import field_name
from beam_csm.events.values.serialization import to_json
from beam_csm.transforms import windows
from beam_csm.transforms.settings import Settings


def layout_of(settings: Settings, labels: Labels, windowing: Any) -> dict[str, str]:
    """Returns each option as JSON, by its name."""
    fields = {"key": settings.key, "id": labels.id, "time": labels.time}
    named = {name: field and field_name(field) for name, field in fields.items()}
    layout = {**named, "window": windows.describe(windowing.windowfn)}
    shards = {"shards": settings.shards} if settings.shards else {}
    return {name: to_json(value) for name, value in {**layout, **shards}.items()}


def check_layout(stored: Mapping[str, str], given: Mapping[str, str]) -> None:
    """Raises `StateError` if they differ. A layout names `shards` only if it has some."""
    check_fingerprint({"shards": "null", **stored}, {"shards": "null", **given})
