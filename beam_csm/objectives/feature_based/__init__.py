"""Feature-based: a set is worth a concave function of its total of each feature."""
