"""The steps that select from a bounded input, which need neither state nor timers."""
