"""What a key keeps between calls of a DoFn, and between jobs."""
