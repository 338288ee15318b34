"""Check-Point, from *The Cost of Consistency*."""
