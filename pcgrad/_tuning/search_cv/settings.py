"""scikit-learn's `param_distributions` as a space of `tune`, and the settings in it."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping
from itertools import islice
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from pcgrad._space.labels import is_number
from pcgrad._space.parameters import Rounded
from pcgrad._space.space import Space
from pcgrad._typing import Array

Setting: TypeAlias = dict[str, Any]

# The category that chooses among a list of spaces. No estimator has a parameter of such a name.
_WHICH = "space number"
# What a parameter named rng is called in `tune`, which keeps that name for the generator.
_RNG = "estimator's rng"


class Settings:
    """The user's `param_distributions` as one `space` of `tune`."""

    def __init__(self, given: Any) -> None:
        spaces = [given] if isinstance(given, Mapping) else given
        is_list = isinstance(spaces, list | tuple) and len(spaces) > 0
        if not (is_list and all(isinstance(own, Mapping) for own in spaces)):
            raise TypeError(
                f"param_distributions must be a dict or a list of dicts; got {given!r}."
            )
        spaces = [*map(_translated, spaces)]
        is_single = len(spaces) == 1 and spaces[0]
        self.space = spaces[0] if is_single else {_WHICH: dict(enumerate(spaces))}
        try:
            self._read = Space(self.space)
        except (TypeError, ValueError) as error:
            text = str(error).replace(f"space[{_WHICH!r}]", "param_distributions")
            raise type(error)(text.replace("space[", "param_distributions[")) from None

    def of(self, row: Mapping[str, Any]) -> Setting:
        """Return the setting in a `row` of `tune`'s, which may have names that do not exist."""
        names = _existing(self.space, row)
        return {"rng" if name == _RNG else name: row[name] for name in names if name != _WHICH}

    def all(self, most: int) -> list[Setting] | None:
        """Return every setting, or None if there are more than the `most`."""
        points = list(islice(self._grid(np.full(len(self._read.names), np.nan), most), most + 1))
        return distinct(map(self._at, points)) if len(points) <= most else None

    def some(self, count: int, rng: np.random.Generator) -> list[Setting]:
        """Return up to `count` settings that are spread over each range, as a Latin hypercube."""
        columns = []
        for own in self._read.parameters:
            shares = (rng.permutation(count) + rng.random(count)) / count
            if own.is_whole:
                columns.append(own.low + np.floor(shares * (own.high - own.low + 1)))
            elif own.is_log:
                columns.append(own.low * (own.high / own.low) ** shares)
            else:
                columns.append(own.low + shares * (own.high - own.low))
        return distinct(map(self._at, np.column_stack(columns)))

    def _at(self, x: Array) -> Setting:
        return self.of(self._read.params(x))

    def _grid(self, x: Array, most: int) -> Iterator[Array]:
        """Yield the points that complete x. A real range gives more values than the `most`."""
        unset = (k for k in range(len(x)) if np.isnan(x[k]) and self._read.exists(k, x))
        if (k := next(unset, None)) is None:
            yield x
            return
        own = self._read.parameters[k]
        values: Any = range(round(own.low), round(own.high) + 1)
        if isinstance(own, Rounded):
            values = own.choices
        elif not own.is_whole:
            values = [own.low] if own.low == own.high else range(most + 1)
        for value in values:
            yield from self._grid(np.where(np.arange(len(x)) == k, value, x), most)


def _translated(space: Mapping[str, Any]) -> dict[str, Any]:
    """Return a space without the name rng, and with each number of a list once."""
    found = {}
    for name, entry in space.items():
        if isinstance(entry, Mapping):
            entry = {c: _translated(s) if isinstance(s, Mapping) else s for c, s in entry.items()}
        elif isinstance(entry, list) or getattr(entry, "ndim", 0) == 1:
            is_numeric = all(map(is_number, entry))
            entry = [*{(type(own), own): own for own in entry}.values()] if is_numeric else entry
        found[_RNG if name == "rng" else name] = entry
    return found


def _existing(space: Mapping[str, Any], row: Mapping[str, Any]) -> Iterator[str]:
    for name, entry in space.items():
        yield name
        if isinstance(entry, Mapping):
            yield from _existing(entry[row[name]], row)


def key_of(setting: Setting) -> Hashable:
    """Return what tells a setting from others. Choices that are objects are known by identity."""
    return frozenset(
        (name, type(own), own if isinstance(own, Real | str) and own == own else id(own))
        for name, own in setting.items()
    )


def distinct(settings: Iterable[Setting]) -> list[Setting]:
    """Return each setting once."""
    return [*{key_of(own): own for own in settings}.values()]
