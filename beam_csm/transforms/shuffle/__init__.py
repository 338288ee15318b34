"""Packs events into parcels, addresses them to their keys, and puts them in order."""
