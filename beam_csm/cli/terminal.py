"""Text for a person. What came from a user's files is escaped, so it cannot drive a terminal."""

import math
import os
import re
import sys
from collections.abc import Iterable, Sequence
from typing import Any

CLEAR_LINE = "\r\x1b[K"

# Control characters, line separators, the marks that reorder text, and lone surrogates.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")

# A message may quote any argument, such as a store's URL that was given to the wrong flag.
_PASSWORD = re.compile(r"(://[^\s:/]*:)\S+(?=@)|(\bpassword=)[^\s&'\"]+")


class RunError(Exception):
    """A command started and did not succeed. The message says why."""


def safe(text: str, most: int | None = None) -> str:
    """Returns the text as one harmless line, of at most `most` characters."""
    text = _UNSAFE.sub(lambda found: ascii(found[0])[1:-1], text)
    return text if most is None or len(text) <= most else text[: most - 3] + "..."


def _report(kind: str, message: str) -> None:
    message = _PASSWORD.sub(r"\1\2***", safe(message, 8000))
    print(f"beam-csm: {kind}: {safe(message, 4000)}", file=sys.stderr)


def error(message: str) -> None:
    _report("error", message)


def warn(message: str) -> None:
    _report("warning", message)


def note(message: str) -> None:
    """Prints a remark, in place of the progress line if that is showing."""
    print(f"{CLEAR_LINE if can_redraw() else ''}beam-csm: {message}", file=sys.stderr)


def can_redraw() -> bool:
    """Says whether standard error is a terminal on which a line can be written over."""
    return sys.stderr.isatty() and os.environ.get("TERM") != "dumb"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def number(value: float) -> str:
    return f"{value:,.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:,.6g}"


def percent(share: float) -> str:
    """Rounds down, since the share is a lower bound, but allows for a float's rounding error."""
    return f"{min(100, math.floor(share * 100 + 1e-7))}%"


def kept_fields(kept: dict[str, Any]) -> str:
    return "  ".join(f"{name}={value}" for name, value in kept.items())


def print_rows(
    rows: Iterable[Sequence[str]], *, indent: str = "", right: Sequence[int] = ()
) -> None:
    """Prints a table. The columns whose indexes are in `right` are aligned to the right."""
    cells = [[safe(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        aligned = (
            cell.rjust(widths[index]) if index in right else cell.ljust(widths[index])
            for index, cell in enumerate(row)
        )
        print((indent + "  ".join(aligned)).rstrip())
