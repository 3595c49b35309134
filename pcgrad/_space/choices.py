"""Tell the choices of a category apart by what they are, and know them again in a table."""

from __future__ import annotations

import inspect
import json
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pcgrad._evaluation.fingerprint import Fingerprint
from pcgrad._evaluation.journal import as_json
from pcgrad._space.labels import untyped

# A float32 column keeps this many digits of a fraction.
_KEPT_DIGITS = 6
# The types that a file can spell.
_PLAIN = (type(None), bool, int, float, str, np.generic)


@dataclass(frozen=True)
class Retyped:
    """A cell of a numeric column, whose type says nothing: 1.0 may have been 1, and NaN None."""

    value: Any


@dataclass(frozen=True)
class Marked:
    """A choice as a journal has it: its `value` in JSON, and the `mark` of what it was."""

    value: Any
    mark: str


def unwrapped(cell: Any) -> Any:
    """Return what a cell holds."""
    return cell.value if isinstance(cell, Retyped | Marked) else cell


def mark_of(choice: Any) -> str:
    """Return a hash of what a choice is, which fitting it does not change."""
    return Fingerprint(_essence(choice)).text


class Choices:
    """The `values` of a category, with an index by which to find each."""

    def __init__(self, values: Sequence[Any]) -> None:
        # They are taken before any call, since func may change the values.
        self.values, self.marks = values, [*map(mark_of, values)]
        self.essences = [*map(_essence, values)]
        self._by_id, self._by_mark = dict[int, int](), dict[str, set[int]]()
        for place, (value, mark) in enumerate(zip(values, self.marks, strict=True)):
            # Equal data are one choice, but models that differ only in their fit are two.
            if id(value) not in self._by_id and not (mark in self._by_mark and _is_plain(value)):
                self._by_id[id(value)] = place
                self._by_mark.setdefault(mark, set()).add(place)

    def places(self, cell: Any) -> set[int]:
        """Return the places of the choices that `cell` may stand for."""
        if isinstance(cell, Marked):
            return self._by_mark.get(cell.mark, set())
        if id(cell) in self._by_id:
            return {self._by_id[id(cell)]}
        if not isinstance(cell, Retyped) and (same := self._by_mark.get(mark_of(cell))):
            return same
        # An object that is none of the choices may well print like one.
        if not _is_plain(value := unwrapped(cell)):
            return set()
        found = (index.get(untyped(value, digits)) for digits, index in self._by_spelling.items())
        return next(filter(None, found), set())

    def needs_mark(self, place: int) -> bool:
        """Return whether a choice's JSON fails to say which it is."""
        value = self.values[place]
        return not _is_plain(value) or len(self.places(Retyped(value))) > 1

    @cached_property
    def _by_spelling(self) -> dict[int | None, dict[Hashable, set[int]]]:
        """The choices under each key that a file may give them, exact and then rounded."""
        found: dict[int | None, dict[Hashable, set[int]]] = {}
        for digits in (None, _KEPT_DIGITS):
            index = found[digits] = defaultdict(set)
            for place in self._by_id.values():
                for spelling in _spellings(self.values[place]):
                    index[untyped(spelling, digits)].add(place)
        return found


def _spellings(choice: Any) -> Iterator[Any]:
    yield from (json.loads(as_json(choice)), str(choice))
    if _is_plain(choice):
        yield choice


def _is_plain(value: Any) -> bool:
    if isinstance(value, Mapping):
        return all(map(_is_plain, value.items()))
    if isinstance(value, np.ndarray):
        return _is_plain(value.tolist())
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return isinstance(value, _PLAIN) or untyped(value) is None


def _essence(value: Any) -> Any:
    """Return what makes a choice the one that it is. Plain data stand for themselves."""
    if type(value) in (list, tuple):
        return type(value)(map(_essence, value))
    if isinstance(value, Mapping):
        items = sorted(value.items(), key=lambda item: mark_of(item[0]))
        return {key: _essence(part) for key, part in items}
    if isinstance(value, np.random.RandomState | np.random.Generator):
        return type(value)
    if isinstance(name := getattr(value, "__qualname__", None), str):
        # Functions and classes of several modules may share a name.
        owner = getattr(value, "__self__", None)
        return getattr(value, "__module__", None), name, value if owner is None else _essence(owner)
    if hasattr(value, "get_params") or (hasattr(value, "fit") and hasattr(value, "__dict__")):
        return _essence(type(value)), _essence(_settings(value))
    return value


def _settings(model: Any) -> Mapping[str, Any]:
    """Return what a model was made with, and nothing that it has learnt."""
    with suppress(AttributeError, TypeError):
        return dict(model.get_params(deep=False))
    state = getattr(model, "__dict__", {})
    with suppress(KeyError, TypeError, ValueError):
        return {name: state[name] for name in inspect.signature(type(model)).parameters}
    # By scikit-learn's convention, what is learnt has a name that ends in an underscore.
    return {name: own for name, own in state.items() if not name.endswith("_")}
