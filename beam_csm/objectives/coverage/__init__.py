"""Coverage: a set is worth the total weight of its distinct items."""
