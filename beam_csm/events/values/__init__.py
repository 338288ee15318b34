"""Single values as users write them: paths, printed lists, times and wrappers."""
