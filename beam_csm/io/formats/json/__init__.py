"""JSON Lines, and JSON documents that hold many records."""
