"""The stored form of a stream, and the checks that it passes when it is read."""
