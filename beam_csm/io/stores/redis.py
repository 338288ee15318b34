"""A store in Redis: a hash for each key, from the window to the whole shelf in JSON."""

import json
import os
from collections.abc import Sequence
from typing import Any

import orjson
import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from beam_csm.errors import OptionError
from beam_csm.io.encoding import dump_json
from beam_csm.io.stores.base import FORMAT_VERSION, Backend
from beam_csm.records import Member, Shelf

_SHELVES_PER_CALL = 250  # Redis serves no reader while a script runs.

# KEYS are the format's version, the set of all hashes, and a hash for each shelf. ARGV has a window
# and a shelf for each. Redis runs a script as a whole.
_WRITE = """
if redis.call('EXISTS', KEYS[1]) == 0 then
    return redis.error_reply('the store has lost its data; see "Redis" in docs/stores.md')
end
local function seq(shelf) return tonumber(string.match(shelf, '^{"seq":(%d+)')) end
local written = 0
for n = 3, #KEYS do
    local window, shelf = ARGV[2 * n - 5], ARGV[2 * n - 4]
    local stored = redis.call('HGET', KEYS[n], window)
    if not stored then redis.call('SADD', KEYS[2], KEYS[n]) end
    if not stored or seq(shelf) >= seq(stored) then
        redis.call('HSET', KEYS[n], window, shelf)
        written = written + 1
    end
end
return written
"""


def _encode(shelf: Shelf) -> bytes:
    members = [
        {"id": each.id, "gain": float(each.gain), "kept": orjson.Fragment(each.kept_json)}
        for each in shelf.members
    ]
    return orjson.dumps({"seq": shelf.seq, "version": shelf.version, "members": members})


class RedisBackend(Backend):
    def __init__(self, url: str, name: str) -> None:
        self._prefix = f"beam-csm:{name}:"
        self._format, self._hashes = f"beam-csm:{name}.format", f"beam-csm:{name}.keys"
        try:
            self._client: Any = redis.Redis.from_url(
                url,
                password=os.environ.get("REDISCLI_AUTH"),  # One in the URL wins.
                socket_connect_timeout=10,
                socket_timeout=60,
                retry=Retry(NoBackoff(), 0),
            )
        except ValueError:  # Its text may quote the URL.
            raise OptionError("the store's URL has a wrong port or parameter") from None

    def format_version(self) -> int | None:
        stored = self._client.get(self._format)
        return None if stored is None else int(stored)

    def create(self) -> None:
        self._client.set(self._format, FORMAT_VERSION, nx=True)

    def has_shelves(self) -> bool:
        return bool(self._client.exists(self._hashes))

    def clear(self) -> None:
        while hashes := self._client.srandmember(self._hashes, 1000):
            self._client.pipeline().unlink(*hashes).srem(self._hashes, *hashes).execute()

    def write(self, shelves: Sequence[Shelf]) -> int:
        calls = self._client.pipeline(transaction=False)
        for start in range(0, len(shelves), _SHELVES_PER_CALL):
            part = shelves[start : start + _SHELVES_PER_CALL]
            keys = [self._format, self._hashes, *(self._prefix + (s.key or "") for s in part)]
            values = [value for shelf in part for value in (shelf.window or "", _encode(shelf))]
            calls.eval(_WRITE, len(keys), *keys, *values)
        # A pipeline's own error would quote the whole call.
        counts = calls.execute(raise_on_error=False)
        for error in (count for count in counts if isinstance(count, Exception)):
            raise error
        return int(sum(counts))

    def windows(self, key: str) -> list[str]:
        return [window.decode() for window in self._client.hkeys(self._prefix + key)]

    def read(self, key: str, window: str) -> Shelf | None:
        if (stored := self._client.hget(self._prefix + key, window)) is None:
            return None
        shelf, place = json.loads(stored), (key or None, window or None)
        members = [
            Member(*place, shelf["seq"], rank, each["id"], each["gain"], dump_json(each["kept"]))
            for rank, each in enumerate(shelf["members"], 1)
        ]
        return Shelf(*place, shelf["seq"], shelf["version"], members)

    def may_pass(self, error: Exception) -> bool:
        is_away = isinstance(
            error, redis.ConnectionError | redis.TimeoutError | redis.ReadOnlyError
        )
        return is_away and not isinstance(error, redis.AuthenticationError)

    def close(self) -> None:
        self._client.close()
