"""Element types, which give the outputs Beam schemas and every shuffle a portable coder."""

from typing import Any

import apache_beam as beam
from apache_beam.coders.row_coder import RowCoder
from apache_beam.coders.typecoders import registry
from apache_beam.typehints.row_type import RowTypeConstraint
from apache_beam.typehints.schema_registry import SCHEMA_REGISTRY
from apache_beam.typehints.schemas import named_tuple_to_schema
from apache_beam.typehints.typehints import normalize

from beam_csm.records import Delta, Member, Rejected, Shelf, Snapshot


def register() -> None:
    """Tells Beam to encode the types of record as rows."""
    for record in (Delta, Snapshot, Member, Rejected, Shelf):
        # Beam finds a row's class by its schema's id, which it would draw anew in each process.
        # A worker would then decode rows into a look-alike that lacks `kept` and `changed`.
        row_type: Any = RowTypeConstraint.from_user_type(record)
        row_type.set_schema_id(f"beam_csm_{record.__name__}_v1")
        SCHEMA_REGISTRY.add(record, named_tuple_to_schema(record))
        registry.register_coder(record, RowCoder)


def typed_outputs(pcoll: Any, label: str, par_do: beam.ParDo, **types: Any) -> list[Any]:
    """Applies a ParDo and returns an output for each tag in `types`. The first is the main one."""
    outputs = tagged_outputs(pcoll, label, par_do, **types)
    return [outputs[tag] for tag in types]


def tagged_outputs(pcoll: Any, label: str, par_do: beam.ParDo, **types: Any) -> Any:
    """Returns the same by tag. Looking up any other tag adds that output to the step.

    A type hint on the ParDo would be checked against all of them under --runtime_type_check.
    """
    main, *tags = types
    outputs = pcoll | label >> par_do.with_outputs(*tags, main=main, allow_unknown_tags=True)
    for tag, element_type in types.items():
        outputs[tag].element_type = normalize(element_type)
    return outputs
