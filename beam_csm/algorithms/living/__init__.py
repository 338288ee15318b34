"""The algorithm for events that expire, change, are deleted, or fall under caps and pins."""
