"""The parts that the upper bounds of several objectives share."""
