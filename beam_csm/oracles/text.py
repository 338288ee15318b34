"""The text oracle."""

import unicodedata
from collections.abc import Mapping, Sequence
from itertools import chain, pairwise
from typing import Any

import regex

from beam_csm.events.extraction import fields
from beam_csm.events.extraction.fields import Field, Problems
from beam_csm.events.extraction.items import hash_items, leaves
from beam_csm.events.values import printed_lists
from beam_csm.events.values.paths import Matches
from beam_csm.events.values.wrappers import unwrap
from beam_csm.oracles.coverage import Coverage, HashesByNamespace

_UNSPACED_SCRIPTS = "".join(
    rf"\p{{scx={script}}}" if script in ("Hiragana", "Katakana") else rf"\p{{{script}}}"
    for script in ("Han", "Hiragana", "Katakana", "Thai", "Lao", "Khmer", "Myanmar")
)
_RUN = regex.compile(
    rf"(?V1)([\w&&[{_UNSPACED_SCRIPTS}]]+)|[\p{{L}}\p{{N}}_][\w--[{_UNSPACED_SCRIPTS}]]*"
)
_ASCII_WORD = regex.compile(r"\w+")
_CHARACTER = regex.compile(r"\X")


class Text(Coverage):
    """f(S) is the total weight of the distinct words of S, over all the fields.

    Words are case-folded, in any script. In scripts written without spaces, each pair of
    neighbouring characters counts as a word.

    Args:
        weights: a non-negative weight by word. Other words weigh 1; give stop words 0.
    """

    def __init__(self, *fields: Field, weights: Mapping[Any, float] | None = None) -> None:
        super().__init__(*fields, weights=weights)

    def _item_text(self, item: Any) -> str:
        return _fold(fields.as_text(item))

    def _hashes(self, events: Sequence[Any], problems: Problems) -> HashesByNamespace:
        by_field: list[list[list[str]]] = []
        for field, warnings in zip(self._fields, self._warnings, strict=True):
            values = fields.read_matches(events, field, problems)
            if "null" not in self._weight_of:
                warnings.about_items(values, (), may_be_lists=False)
            by_field.append(fields.convert_each(values, _words, [], field, problems))
        words = [list(chain(*row)) for row in zip(*by_field, strict=True)]
        return {0: hash_items(words, self._fields[0], 0, problems, self._texts)}

    def _settings(self, **others: Any) -> dict[str, Any]:
        return super()._settings(items="words", **others)


def _fold(text: str) -> str:
    return unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text).casefold())


def _parts(value: Any) -> Any:
    """The texts in a value, which may be one text, a list, or the matches of a pattern."""
    if isinstance(value, str):
        # In a printed list, the words of `["caf\u00e9\nbar"]` are behind escapes.
        entries = printed_lists.parse_literal(value) if value.startswith(('["', "['")) else None
        is_texts = entries and all(isinstance(entry, str | None) for entry in entries)
        return entries if is_texts else [value]
    if isinstance(value, Matches):
        return chain.from_iterable(map(_parts, value.values()))
    return leaves(unwrap(value))


def _words(value: Any) -> list[str]:
    text = _fold(" ".join(fields.as_text(part) for part in _parts(value) if part is not None))
    if text.isascii():
        return list(_ASCII_WORD.findall(text))
    words = []
    for run in _RUN.finditer(text):
        pairs = pairwise(_CHARACTER.findall(run[1] or ""))
        words += ["".join(pair) for pair in pairs] or [run[0]]
    return words
