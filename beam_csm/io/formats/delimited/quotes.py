"""Quotes inside a quoted CSV cell: doubled as in RFC 4180, or after a backslash as Spark has them.

The csv module's `escapechar` will not do, since it drops every other backslash too.
"""

import re

ESCAPED = '\\"'

# These match at the start and at the end of a cell, for any separator.
_STARTS, _ENDS = r"(?<![^,\t;|\n ])", r"(?![^,\t;|\n ])"
_DOUBLING_CELL = re.compile(rf'{_STARTS}"(?:[^"]++|"")*+"{_ENDS}')
_ESCAPING_CELL = re.compile(rf'{_STARTS}"(?:[^"\\]++|\\.)*+"{_ENDS}', re.DOTALL)
_QUOTED = re.compile(rf'{_STARTS}"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_ESCAPE = re.compile(r'\\(["\\])')


def are_escaped(rows: str) -> bool:
    """Whether backslashes explain the quotes far better than doubling does."""
    escaping, doubling = (
        cell.sub("", rows).count('"') for cell in (_ESCAPING_CELL, _DOUBLING_CELL)
    )
    return 2 * escaping < doubling


def _unescaped(escape: re.Match[str]) -> str:
    return '""' if escape[1] == '"' else "\\"


def doubled(rows: str, starts_in_quotes: bool = False) -> str:
    """Rewrites quotes that are escaped by backslashes as the doubled quotes of RFC 4180."""
    if "\\" not in rows:
        return rows
    opening = '"' * starts_in_quotes
    return _QUOTED.sub(lambda cell: _ESCAPE.sub(_unescaped, cell[0]), opening + rows)[
        len(opening) :
    ]
