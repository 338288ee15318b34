"""Reads one field from many events, as ids, items, vectors or times."""
