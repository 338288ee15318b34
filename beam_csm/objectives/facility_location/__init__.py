"""Facility location: a set is worth how well it represents some reference points."""
