"""Turns users' events into checked columns, and those columns into bytes. It imports no Beam.

An `EventBatch` of raw events goes through `intake`, and comes out as `Arrivals`: an id, a time,
the oracle's features and the kept fields of each event. The folders serve that path:

- `values` reads one value, however it is written;
- `extraction` reads one field from a whole batch;
- `tables` lets data frames, Arrow tables and matrices stand in for a list of events.
"""
