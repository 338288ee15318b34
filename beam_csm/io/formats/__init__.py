"""The input formats. Each reader has `split(source)` and `read(split)`, and none imports Beam."""
