"""The fields by which a row from a change log tells a selection what has happened to it."""

OP = "__op"
"""One of the values below. Any other, such as Debezium's "c", "r" and "u", is a plain upsert."""
DELETE, TRUNCATE = "d", "t"
MOVE = "m"
"""An upsert that also deletes its id from every other key."""

DELETE_WHEN = (f"{OP}={DELETE}", f"{OP}={TRUNCATE}")
"""A selection reads a change log exactly if these are among its `delete_when`."""
