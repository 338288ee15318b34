"""The error for files and messages that cannot be read."""


class ReadError(ValueError):
    """A file or message is missing, damaged, or not in a format that this release reads."""
