"""The part of `select` that reads and writes Kafka topics."""

import argparse
import json
import socket
from pathlib import Path
from typing import Any

from beam_csm.errors import OptionError

_SCHEME = "kafka://"
_URL = "kafka://HOST:PORT/TOPIC"
_CONNECT_SECONDS = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "Kafka",
        f"An INPUT of {_URL} is read without end, as JSON, or as Avro if a schema is given. "
        "Topics need a runner that can run Java, such as Flink or Dataflow.",
    )
    group.add_argument(
        "--kafka-output", metavar="URL", help=f"write deltas to {_URL}, in --output-format"
    )
    group.add_argument(
        "--kafka-schema",
        metavar="[ID=]FILE",
        action="append",
        help="the messages' Avro schema; for a schema registry's framing, each with its id",
    )
    group.add_argument(
        "--schema-registry", metavar="URL", help="look up the messages' Avro schemas here, by id"
    )
    group.add_argument(
        "--kafka-timestamp-type",
        choices=["CreateTime", "LogAppendTime", "ProcessingTime"],
        default="CreateTime",
        help="the input topic's message.timestamp.type (default: %(default)s), or ProcessingTime "
        "to date each message as it is read",
    )
    group.add_argument("--kafka-group", metavar="NAME", help="commit offsets under this group")
    group.add_argument(
        "--kafka-config", metavar="FILE", help="client settings, in a Java properties file"
    )
    group.add_argument(
        "--kafka-expansion-service",
        metavar="HOST:PORT",
        help="a running expansion service (default: Beam downloads and starts one)",
    )


def is_topic(input: str) -> bool:
    return input.lower().startswith(_SCHEME)


def source(args: argparse.Namespace) -> Any:
    from beam_csm.io.kafka import ReadKafkaEvents

    schema = _read_schemas(args.kafka_schema or [])
    format = "json" if args.format == "jsonl" else args.format
    return ReadKafkaEvents(
        *_split(args.inputs[0]),
        format=format or (None if schema is None else "avro"),
        schema=schema,
        schema_registry=args.schema_registry,
        timestamp_type=args.kafka_timestamp_type,
        group=args.kafka_group,
        **_connection(args),
    )


def sink(args: argparse.Namespace) -> Any:
    """Returns the transform that publishes the deltas, or None if no topic was named for them."""
    if args.kafka_output is None:
        return None
    from beam_csm.io.kafka import WriteKafkaDeltas

    place = _split(args.kafka_output)
    if place in map(_split, filter(is_topic, args.inputs)):
        raise OptionError("--kafka-output is the input topic: the job would read its own deltas")
    format = "avro" if args.output_format == "avro" else "json"
    return WriteKafkaDeltas(*place, format=format, **_connection(args))


def _split(url: str) -> tuple[str, str]:
    servers, _, topic = url[len(_SCHEME) :].partition("/")
    if "@" in servers:
        raise OptionError("a user and a password go in the file of --kafka-config, not in the URL")
    if not (is_topic(url) and servers and topic):
        raise OptionError(f"a topic is written as {_URL}, not {url!r}")
    return servers, topic


def _connection(args: argparse.Namespace) -> dict[str, Any]:
    config = _read_properties(args.kafka_config) if args.kafka_config else None
    if args.kafka_expansion_service:
        _check_listening(args.kafka_expansion_service)
    return {"config": config, "expansion_service": args.kafka_expansion_service}


def _check_listening(address: str) -> None:
    """Beam's own failure is a gRPC traceback that does not say which service it tried."""
    host, _, port = address.rpartition(":")
    if not (host and port.isdecimal()):
        raise OptionError(f"--kafka-expansion-service must be HOST:PORT, not {address!r}")
    try:
        socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS).close()
    except (OSError, OverflowError) as error:
        raise OptionError(f"no expansion service answers at {address}: {error}") from None


def _read_text(path: str, flag: str) -> str:
    try:
        data = Path(path).read_bytes()
    except (OSError, ValueError) as error:
        raise OptionError(f"{flag}: cannot read {path}: {error}") from None
    try:
        return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("latin-1")  # Java's own encoding for properties.


def _read_properties(path: str) -> dict[str, str]:
    """No error quotes the file, since it may hold a password."""
    import javaproperties

    properties, line = {}, 1
    try:
        for entry in javaproperties.parse(_read_text(path, "--kafka-config")):
            if isinstance(entry, javaproperties.KeyValue):
                # A lone word is legal, but more likely the rest of a value that lost its backslash.
                if entry.source.strip() == entry.key and "." not in entry.key:
                    raise OptionError(f"--kafka-config: {path}, line {line} is not NAME=VALUE")
                (entry.key + entry.value).encode()  # Half a surrogate pair cannot be sent.
                properties[entry.key] = entry.value
            line += len(entry.source.encode().splitlines())
    except (javaproperties.InvalidUEscapeError, UnicodeEncodeError):
        raise OptionError(
            f"--kafka-config: {path}, line {line} has a \\u that is no character; a backslash "
            "is written \\\\"
        ) from None
    return properties


def _read_schemas(given: list[str]) -> Any:
    schemas = {}
    for entry in given:
        schema_id, equals, path = entry.partition("=")
        key, path = (int(schema_id), path) if equals and schema_id.isdecimal() else (None, entry)
        try:
            schemas[key] = json.loads(_read_text(path, "--kafka-schema"))
        except json.JSONDecodeError as error:
            raise OptionError(f"--kafka-schema: {path} is not JSON: {error}") from None
    if len(given) > 1 and (None in schemas or len(schemas) < len(given)):
        raise OptionError("with several of --kafka-schema, each needs its own id: ID=FILE")
    return schemas.get(None, schemas or None)
