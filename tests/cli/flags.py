"""Command lines that differ from a usual one in a few flags."""

_REPEATABLE = ("--oracle", "--field")


def overridden(usual, flags):
    """Both sets of flags, without those of `usual` that `flags` gives another value."""
    words, given = usual.split(), set(flags.split()).difference(_REPEATABLE)
    pairs = zip(words[::2], words[1::2], strict=True)
    return " ".join([*(f"{flag} {value}" for flag, value in pairs if flag not in given), flags])
