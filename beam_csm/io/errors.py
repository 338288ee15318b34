"""The errors for files and messages that cannot be read, and for servers that fail."""


class ReadError(ValueError):
    """A file or message is missing, damaged, or not in a format that this release reads."""


class ServerError(OSError):
    """A store or a schema registry stayed away, or refused a request."""
