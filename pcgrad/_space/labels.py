"""Know a value or a label again after pandas, a CSV file or a JSON tool has retyped it."""

from __future__ import annotations

import ast
import json
import math
import re
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from functools import lru_cache
from numbers import Integral, Real
from typing import Any

import numpy as np

# What text files hold for None and NaN. Like pandas, it takes "none" for a word.
_BLANKS = ("", "None", "null", "NULL", "NA", "N/A", "#N/A", "<NA>")
# What they hold for flags, in any case.
_FLAGS = {"true": True, "false": False}
# pandas' missing values, which are known by name alone.
_MISSING = ("NAType", "NaTType")
# A column repeats its texts, so the readings of this many are kept.
_REMEMBERED = 4096
# How numpy prints a scalar within a list, a tuple or a dict.
_NUMPY_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)")
# Quoted text with none but the escapes that `repr` writes.
_QUOTED = re.compile(r"""(?<!\w)(['"])(?:\\[\\'"nrtxuU]|(?!\1)[^\\])*\1""")
# Outside of that, what no literal has and Python's parser may warn of: other quotes and escapes,
# and the keywords that can follow a digit, as in "1in".
_NO_LITERAL = re.compile(r"""['"\\#]|and|else|i[fns]|not|or""")


def is_number(value: object) -> bool:
    """Return whether `value` is a real number, and no flag."""
    return isinstance(value, Real) and not isinstance(value, bool)


def untyped(value: Any, digits: int | None = None) -> Hashable:
    """Return a key that `value` shares with all that a table or a file may have made of it.

    So 1, 1.0, True and "1" have one key, and so have None, NaN and "". Fractions are rounded to so
    many significant `digits`.
    """
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, str) and isinstance(value := _parsed(value), str):
        return value
    if value is None or type(value).__name__ in _MISSING:
        return None
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real):
        number = float(value)
        if digits and not number.is_integer():
            number = float(f"{number:.{digits}g}")
        return None if math.isnan(number) else number
    if isinstance(value, Mapping):
        return frozenset((untyped(k, digits), untyped(v, digits)) for k, v in value.items())
    if isinstance(value, list | tuple):
        return tuple(untyped(part, digits) for part in value)
    return repr(value)


def as_number(value: Any) -> float:
    """Return the number that a cell holds, also as text, or else NaN."""
    key = untyped(value)
    return float(key) if isinstance(key, int | float) else math.nan


def places_of(wanted: Sequence[Any], labels: Sequence[Any]) -> list[int]:
    """Return the place of each of the `wanted` labels among `labels`, or -1."""
    exact = {str(label): place for place, label in enumerate(labels)}
    found = [exact.get(str(label), -1) for label in wanted]
    if -1 not in found:
        return found
    # A label that is there as it was written is not taken for another one.
    retyped: dict[Hashable, int] = {}
    for place in set(range(len(labels))) - set(found):
        key = _label_key(labels[place])
        retyped[key] = -1 if key in retyped else place
    return [
        place if place >= 0 else retyped.pop(_label_key(label), -1)
        for label, place in zip(wanted, found, strict=True)
    ]


def is_default(labels: Sequence[Any]) -> bool:
    """Return whether `labels` are 0, 1, 2 and so on, as pandas gives to what has none."""
    return all(untyped(label) == place for place, label in enumerate(labels))


def same_labels(first: Sequence[Any], second: Sequence[Any]) -> bool:
    """Return whether both have the same labels, each once, in any order."""
    return len(first) == len(second) and sorted(places_of(first, second)) == [*range(len(first))]


def _label_key(label: Any) -> Hashable:
    if isinstance(key := untyped(str(label)), str):
        with suppress(ValueError):
            return datetime.fromisoformat(key)
    return key


@lru_cache(_REMEMBERED)
def _parsed(text: str) -> Any:
    """Return the plain data that `text` spells, or else the text without its padding."""
    if (word := text.strip()) in _BLANKS or word.lower() in _FLAGS:
        return _FLAGS.get(word.lower())
    for parse in (int, float, json.loads, _literal):
        with suppress(ValueError, SyntaxError, TypeError, RecursionError):
            return parse(word.replace("\N{MINUS SIGN}", "-"))
    return word


def _literal(text: str) -> Any:
    source = _NUMPY_SCALAR.sub(r"\1", text)
    # The parser's warnings cannot be silenced, since all threads share the filters.
    if _NO_LITERAL.search(_QUOTED.sub("", source)):
        raise ValueError(text)
    found = ast.literal_eval(source)
    # A number in brackets is negative to an accountant, and positive to Python.
    return text if text.startswith("(") and is_number(found) else found
