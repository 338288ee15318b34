"""Ids and keys that are binary, or are made of several fields."""

import itertools
import uuid

import pytest

from beam_csm import InvalidEventError, Selector, oracles, select_rows
from beam_csm.events.extraction.identifiers import as_id, earlier_spellings, joined

pytestmark = pytest.mark.usefixtures("plain")
UUID = uuid.UUID("7ed4bffc-f189-40b0-9090-c58e1cba14b0")
STOCK = [
    {"shop": "north", "sku": 1, "size": "S", "n": 5},
    {"shop": "south", "sku": 1, "size": "S", "n": 7},
    {"shop": "north", "sku": 2, "size": "L", "n": 3},
    {"shop": "north", "sku": 1, "size": "S", "n": 4},
]


def words(alphabet, longest):
    return [word for n in range(longest + 1) for word in itertools.product(alphabet, repeat=n)]


def test_different_parts_never_give_one_text():
    pairs = list(itertools.product(map("".join, words("a|\\", 3)), repeat=2))
    assert len(set(map(joined, pairs))) == len(pairs)


def test_different_bytes_never_give_one_id():
    values = list(map(bytes, words(b"\\xf0\xff\x00", 4)))
    assert len(set(map(as_id, values))) == len(values)


@pytest.mark.parametrize(
    ("value", "text"),
    [(UUID.bytes, str(UUID)), (b"sixteen letters!", "sixteen letters!"), (b"\0\7", "\\x0007")],
)
def test_binary_ids_are_readable(value, text):
    assert Selector(1, oracles.Score("n")).add({"id": value, "n": 1}).added == [text]


def test_ids_that_a_release_stored_are_found_by_their_text_of_today():
    binary = [UUID.bytes, b"\0\0\0\1", b"\xfe\xfd"]
    stored = [value.decode(errors="backslashreplace") for value in binary]
    today = list(map(as_id, binary))
    assert earlier_spellings([*stored, *today, "é"]) == dict(zip(today, stored, strict=True))


def test_an_id_of_several_fields():
    selector = Selector(3, oracles.Score("n"), id=["shop", "sku"], upsert=True)
    selector.add_many(STOCK)
    ranked = [(member.id, member.gain) for member in selector.ranking()]
    assert ranked == [("south|1", 7), ("north|1", 4), ("north|2", 3)]
    assert selector.remove(("south", 1)).removed == ["south|1"]
    with pytest.raises(InvalidEventError, match="missing field 'sku'"):
        selector.add({"shop": "west", "n": 1})


def test_a_key_of_several_fields():
    chosen = select_rows(STOCK, 1, oracles.Score("n"), key=["shop", "size"])
    assert chosen.positions.tolist() == [1, 0, 2]
