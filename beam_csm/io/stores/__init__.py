"""Ranked shelves in a database. docs/stores.md describes the layouts, which are stored formats.

A `Backend` knows one kind of database. A `Store` opens the one that a URL names, and retries.
`write.py` has the transform, and is the only file here that imports Beam.
"""
