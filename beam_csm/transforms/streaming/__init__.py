"""The steps and the stateful DoFn that select from an unbounded input."""
