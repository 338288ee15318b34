"""Feeds each key its events. Bounded and unbounded inputs share this part."""
