"""Read events from files or Kafka, write a selection to a folder or a store, and read it back."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from beam_csm.io.encoding import avro_schema, decode_delta
    from beam_csm.io.errors import ReadError, ServerError
    from beam_csm.io.inputs import read_events
    from beam_csm.io.kafka import ReadKafkaEvents, WriteKafkaDeltas
    from beam_csm.io.messages import ParseMessages
    from beam_csm.io.outputs import read_deltas, read_members, read_rejected, read_snapshots
    from beam_csm.io.read import MapEvents, ReadChanges, ReadEvents
    from beam_csm.io.state import ReadState, WriteState
    from beam_csm.io.stores.store import read_shelf
    from beam_csm.io.stores.write import WriteShelves
    from beam_csm.io.write import WriteSelection

__all__ = [
    "MapEvents",
    "ParseMessages",
    "ReadChanges",
    "ReadError",
    "ReadEvents",
    "ReadKafkaEvents",
    "ReadState",
    "ServerError",
    "WriteKafkaDeltas",
    "WriteSelection",
    "WriteShelves",
    "WriteState",
    "avro_schema",
    "decode_delta",
    "read_deltas",
    "read_events",
    "read_members",
    "read_rejected",
    "read_shelf",
    "read_snapshots",
]

# Loaded on first use, so that reading a local file does not wait for Beam.
_MODULES = {
    "MapEvents": "read",
    "ParseMessages": "messages",
    "ReadChanges": "read",
    "ReadError": "errors",
    "ReadEvents": "read",
    "ReadKafkaEvents": "kafka",
    "ReadState": "state",
    "ServerError": "errors",
    "WriteKafkaDeltas": "kafka",
    "WriteSelection": "write",
    "WriteShelves": "stores.write",
    "WriteState": "state",
    "avro_schema": "encoding",
    "decode_delta": "encoding",
    "read_deltas": "outputs",
    "read_events": "inputs",
    "read_members": "outputs",
    "read_rejected": "outputs",
    "read_shelf": "stores.store",
    "read_snapshots": "outputs",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
