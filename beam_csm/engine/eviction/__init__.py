"""Keeps memory bounded: which events stay, and what is remembered of the others."""
