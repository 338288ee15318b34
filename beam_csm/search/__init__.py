"""Greedy, local improvement, and the thresholds that a swap must pass."""
