"""Compiles inner loops with numba."""
