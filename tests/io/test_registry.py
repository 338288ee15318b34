"""Schemas are looked up by id, in a stand-in for a registry that the test runs on loopback."""

import base64
import json
import threading
import traceback
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from beam_csm.cli.select import kafka as cli
from beam_csm.io import ServerError, registry
from beam_csm.io.kafka import ParseMessagesFn
from beam_csm.io.kafka_messages import Parser
from tests.io.test_changes import record
from tests.runners.test_messages import Message, avro, batch_of, parse_flags

AUTHOR, KEY = record("news.Author", name="string"), record("Key", id="int")
STORY, INLINE = (
    record("Story", op="string", after="news.Author"),
    record("S", op="string", after=AUTHOR),
)
REFERENCE = {"name": "news.Author", "subject": "news/author", "version": 3}
ENTRIES = {
    "/schemas/ids/1": {"schema": json.dumps(KEY)},
    "/schemas/ids/2": {"schema": json.dumps(STORY), "references": [REFERENCE]},
    "/schemas/ids/3": {"schema": "message A {}", "schemaType": "PROTOBUF"},
    "/subjects/news%2Fauthor/versions/3": {"schema": json.dumps(AUTHOR)},
}
EVENT = {"op": "c", "after": {"name": "Ada"}}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        status, body = 200, ENTRIES.get(self.path)
        if self.headers["Authorization"] != f"Basic {base64.b64encode(b'me:hunter2').decode()}":
            status, body = 401, {"error_code": 401}
        elif len(self.server.asked) <= self.server.failures:
            status, body = 503, {}
        elif body is None:
            status, body = 404, {"error_code": 40403 if self.path.startswith("/schemas") else 404}
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url = f"http://me:hunter2@127.0.0.1:{server.server_port}"
        server.asked, server.failures = [], 0
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


def test_each_schema_of_keys_and_values_is_asked_for_once(server):
    message = Message(avro(INLINE, EVENT, 2), key=avro(KEY, {"id": 7}, 1))
    batch = batch_of(ParseMessagesFn("avro", None, registry=server.url), message, message)
    assert (batch.events, batch.origins[1].key) == ([EVENT, EVENT], {"id": 7})
    assert sorted(server.asked) == sorted(set(ENTRIES) - {"/schemas/ids/3"})


@pytest.mark.parametrize(("schema_id", "reason"), [(9, "no schema with the id 9"), (3, "PROTOBUF")])
def test_a_message_without_an_avro_schema_is_rejected(server, schema_id, reason):
    found = Parser("avro", None, server.url)(avro(INLINE, EVENT, schema_id))
    assert (reason in found.reason, "hunter2" in found.reason) == (True, False)


def test_a_registry_that_is_away_for_a_moment_is_waited_for(server):
    server.failures = 2
    assert Parser("avro", None, server.url)(avro(INLINE, EVENT, 2)) == EVENT


@pytest.mark.parametrize("fault", ["503", "401", "404"])
def test_one_that_fails_stops_the_job_and_rejects_nothing(server, fault, monkeypatch, caplog):
    monkeypatch.setattr(registry, "RETRY_SECONDS", 0.2)
    server.failures = 100 * (fault == "503")
    url = {"401": server.url.replace("me:", "you:"), "404": f"{server.url}/ui"}.get(fault)
    with pytest.raises(ServerError, match=fault) as failure:
        Parser("avro", None, url or server.url)(avro(INLINE, EVENT, 2))
    assert "hunter2" not in caplog.text + "".join(traceback.format_exception(failure.value))


def test_the_flag_alone_makes_a_topic_avro(server):
    read = cli.source(parse_flags("kafka://127.0.0.1:1/stories", "--schema-registry", server.url))
    assert batch_of(read._parse_fn, Message(avro(INLINE, EVENT, 2))).events == [EVENT]
    assert "hunter2" not in str(read.display_data())
