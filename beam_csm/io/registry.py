"""Looks up Avro schemas in a registry that has Confluent's REST interface."""

import json
from contextlib import suppress
from functools import partial
from typing import Any
from urllib.parse import quote

from beam_csm.errors import OptionError
from beam_csm.io.servers import RETRY_SECONDS, Server

_TIMEOUT_SECONDS = 20
_NO_SUCH_SCHEMA = 40403  # Any other 404 more likely means that the URL is not a registry's.


class Registry:
    def __init__(self, url: str) -> None:
        if not (isinstance(url, str) and url.startswith(("http://", "https://"))):
            raise OptionError("a schema registry's URL starts with http:// or https://")
        self._url, self._server = url.rstrip("/"), Server(url)

    def schema(self, schema_id: int) -> tuple[Any, list[Any]]:
        """Returns a schema and all that it refers to, or raises `ValueError` if there is none."""
        paths, schemas = [f"schemas/ids/{schema_id}"], []
        for path in paths:
            entry = self._server.call(partial(self._get, path), _may_pass, RETRY_SECONDS)
            if entry.get("error_code") == _NO_SUCH_SCHEMA:
                raise ValueError(f"{self._server.name} has no schema with the id {schema_id}")
            if (kind := entry.get("schemaType", "AVRO")) != "AVRO":
                raise ValueError(f"its schema, with the id {schema_id}, is of the type {kind}")
            schemas.append(json.loads(entry["schema"]))
            for each in entry.get("references") or ():
                other = f"subjects/{quote(each['subject'], '')}/versions/{int(each['version'])}"
                paths += [other] * (other not in paths)
        return schemas[0], schemas[1:]

    def _get(self, path: str) -> Any:
        import requests  # It is imported late, so that `--help` starts quickly.

        response = requests.get(f"{self._url}/{path}", timeout=_TIMEOUT_SECONDS)
        if response.status_code >= 500 or response.status_code == 429:
            raise ConnectionError(f"it answered {response.status_code} {response.reason}")
        with suppress(ValueError, AttributeError):
            entry = response.json()
            if entry.get("schema") or entry.get("error_code") == _NO_SUCH_SCHEMA:
                return entry
        raise ValueError(f"it answered {response.status_code} {response.reason}, with no schema")


def _may_pass(error: Exception) -> bool:
    """The errors of `requests` are `OSError`s, and those of a wrong URL are `ValueError`s too."""
    return isinstance(error, OSError) and not isinstance(error, ValueError)
