"""Lists and objects that were printed into a text, such as a cell of a CSV file.

JSON goes to orjson. No library reads the other spellings (Python's `ast` would join numpy's
`['rain' 'wind']` into one string), so one small grammar covers Python, numpy, pandas, polars,
PostgreSQL, DuckDB, Spark and R. Where a printer left entries out, the list holds `Ellipsis`.
"""

import ast
import re
from contextlib import suppress
from typing import Any

import orjson

from beam_csm.limits import MAX_NESTING

_CLOSERS = {"[": "]", "{": "}", "(": ")"}
_WORDS = {
    **dict.fromkeys(("None", "null", "NULL", "nan", "NaN", "<NA>")),
    **dict.fromkeys(("True", "true", "np.True_"), True),
    **dict.fromkeys(("False", "false", "np.False_"), False),
    **dict.fromkeys(("...", "…"), ...),
}
_NUMBER = r"[+-]?(?:(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?|inf)"
_QUOTED = r"""[ub]?(?:'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+")"""
_WRAPPERS = r"np\.\w+|array|tensor|list|frozenset|Decimal|DenseVector|Array|Index|dict_keys"
_OPENER = r"(?:ARRAY)?\[|[{(]|(?:c|set|WrappedArray|ArraySeq)\("

_START = re.compile(rf"\s*+(?:\"\[|{_OPENER}|(?:{_WRAPPERS})\()")
_ANY_START = re.compile(rf"\x00{_START.pattern}")
_OPENING = re.compile(rf"({_OPENER})\s*")
_CALL = re.compile(rf"(?:{_WRAPPERS})\(\s*")
_CALL_END = re.compile(r"(?:,\s*+\w++=(?:\([^()]*+\)|[^,()]++))*+\s*\)")
_NAME = re.compile(rf"({_QUOTED}|[0-9]++(?=: ))\s*+:\s*", re.DOTALL)
_GAP = re.compile(r"\s*(,?)\s*")
_LITERAL = re.compile(
    rf"({_QUOTED})|(?:{_NUMBER}|{'|'.join(map(re.escape, _WORDS))})(?=[\s,\]}})])", re.DOTALL
)
_UNQUOTED = {
    closer: re.compile(rf"({_QUOTED})(?=\s*[,\{closer}])|[^,\{opener}\{closer}]+", re.DOTALL)
    for opener, closer in _CLOSERS.items()
}
_PLAIN_STRINGS = re.compile(r"\['[^'\\]*+'(?:(?:, '[^'\\]*+')++|(?:\s++'[^'\\]*+')*+)\]")
_PLAIN_WORDS = re.compile(r"\{[\w\-]++(?:,[\w\-]++)*+\}")
_LONG_INTEGER = re.compile(r"(?<![0-9.])[0-9]{19}")  # orjson would round it to a float.
_ESCAPE = re.compile(r"\\(.)", re.DOTALL)
_PYTHON_ESCAPES = re.compile(r"(?:[^\\\n]|\\[\\'\"nrtxuU])*+")


def parse_list(text: str) -> list[Any] | None:
    """The entries, if the whole text is a list. They need no quotes: `[a, b]` and `{a,b}` count."""
    value = parse(text)
    if value == {}:  # This is PostgreSQL's empty array.
        return []
    return value if isinstance(value, list) else None


def single_unquoted_entry(text: str, entries: list[Any]) -> str:
    """Returns the one entry of a list such as `[a|b]`, which may be several, or else ""."""
    is_lone = len(entries) == 1 and isinstance(entries[0], str)
    return entries[0] if is_lone and "'" not in text[:2] and '"' not in text[:2] else ""


def any_may_parse(texts: list[str]) -> bool:
    """A quick test for a whole column. If it is false, none of the texts is a printed list."""
    joined = "\0" + "\0".join(texts)
    return any(closer in joined for closer in ")]}") and bool(_ANY_START.search(joined))


def parse(text: str) -> Any:
    """The list or dict that the whole text spells, or else None."""
    if not _START.match(text):
        return None
    text = text.strip()
    if text[0] == '"':  # It may be JSON that was encoded twice.
        with suppress(orjson.JSONDecodeError):
            return parse(orjson.loads(text))
        return None
    if _PLAIN_WORDS.fullmatch(text):  # In PostgreSQL's usual array, `None` is a word.
        return [None if word == "NULL" else word for word in text[1:-1].split(",")]
    value = parse_literal(text)
    # Texts such as "(not set)" and "[[a wiki link]]" are not lists.
    is_prose = text[0] == "(" or (text[:2] in ("[[", "{{") and "," not in text)
    return _Parser(text, unquoted=True).whole() if value is None and not is_prose else value


def parse_literal(text: str) -> Any:
    """Works like `parse`, but takes words only if they are in quotes."""
    if _PLAIN_STRINGS.fullmatch(text):
        return text.split("'")[1::2]
    if text.startswith(("[", "{")) and not _LONG_INTEGER.search(text):
        with suppress(orjson.JSONDecodeError):
            return orjson.loads(text)
    return _Parser(text, unquoted=False).whole()


def split_at(text: str, separator: str) -> list[str]:
    """The parts, without the spaces around them. A separator of spaces stands for any run."""
    return [part.strip() for part in text.split(None if separator == " " else separator)]


def split_advice(separator: str) -> str:
    """Spells the `split` option as a flag and as an argument, for messages."""
    return f"--split {separator!r} (split={separator!r})"


class _Parser:
    """Reads entries that are separated by commas or, if all of them are literals, by spaces."""

    def __init__(self, text: str, *, unquoted: bool) -> None:
        self._text, self._unquoted, self._at = text, unquoted, 0

    def whole(self) -> Any:
        try:
            value = self._value("]", 0)
        except (ValueError, SyntaxError):
            return None
        return value if self._at == len(self._text) and isinstance(value, list | dict) else None

    def _take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if found := pattern.match(self._text, self._at):
            self._at = found.end()
        return found

    def _need(self, pattern: re.Pattern[str]) -> re.Match[str]:
        if not (found := self._take(pattern)):
            raise ValueError("not a list")
        return found

    def _value(self, closer: str, depth: int) -> Any:
        if depth > MAX_NESTING:
            raise ValueError("nested too deeply")
        if self._take(_CALL):
            value = self._value(")", depth + 1)
            self._need(_CALL_END)
            return value
        is_prose = self._unquoted and self._text.startswith("(", self._at)
        if not is_prose and (opening := self._take(_OPENING)):
            return self._container(opening[1], depth)
        found = self._need(_UNQUOTED[closer] if self._unquoted else _LITERAL)
        return _unquote(found[1]) if found[1] else _word(found[0].strip())

    def _container(self, opener: str, depth: int) -> Any:
        closer, names, entries, gaps = _CLOSERS[opener[-1]], [], [], set()
        while not self._text.startswith(closer, self._at):
            if closer == "}" and (name := self._take(_NAME)):
                names.append(name[1] if name[1].isdecimal() else _unquote(name[1]))
            entries.append(self._value(closer, depth + 1))
            gap = self._need(_GAP)
            is_last = not gap[1] and self._text.startswith(closer, self._at)
            if not is_last and entries[-1] is not ...:  # polars puts no comma after an ellipsis.
                gaps.add(gap[1] or (" " if gap[0] and not self._unquoted else ""))
        self._at += 1
        if "" in gaps or len(gaps) > 1 or (opener == "(" and entries and gaps != {","}):
            raise ValueError("not a list")
        return dict(zip(names, entries, strict=True)) if names else entries


def _unquote(quoted: str) -> str:
    quoted = quoted.lstrip("ub")
    if "\\" not in quoted:
        return quoted[1:-1]
    if _PYTHON_ESCAPES.fullmatch(quoted):
        text: str = ast.literal_eval(quoted)
        return text.encode("utf-16", "surrogatepass").decode("utf-16")  # It joins surrogate pairs.
    return _ESCAPE.sub(r"\1", quoted[1:-1])


def _word(word: str) -> Any:
    """Makes a word a number only if that loses nothing: 007 and 1.10 stay text."""
    if word in _WORDS:
        return _WORDS[word]
    with suppress(ValueError):
        number = float(word) if "." in word else int(word)
        if repr(number) in (word, f"{word}0"):
            return number
    return word
