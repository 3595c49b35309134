"""A space of named parameters, some of which exist only under certain choices, as coordinates."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import astuple
from typing import Any, TypeAlias

import numpy as np

from pcgrad._box import Box
from pcgrad._evaluation.fingerprint import Fingerprint
from pcgrad._space.entries import FORMS, read_entry
from pcgrad._space.labels import untyped
from pcgrad._space.names import require_keyword
from pcgrad._space.parameters import Category, Parameter, Unreadable
from pcgrad._space.scales import DEFAULTS, Defaults
from pcgrad._typing import Array, Mask

# The choices that lead to an entry: the coordinate of each category, and the place of its choice.
Route: TypeAlias = tuple[tuple[int, int], ...]


class Space:
    """The user's `space` and `start`, read under some `defaults`.

    Attributes
    ----------
    names : list of str
        That of each coordinate. A name with several ranges has a coordinate for each.
    parameters : list of Parameter
    routes : list of list of Route
        A coordinate exists where all the choices of one of its routes are made.
    always : set of str
        The names that exist under any choices.
    x0 : ndarray of shape (p,)
    mark : str
        A hash of what the coordinates stand for.
    """

    def __init__(self, space: Any, start: Any = None, defaults: Defaults = DEFAULTS) -> None:
        if not (isinstance(space, Mapping) and space):
            raise TypeError(f"space must be a dict from names to ranges; got {space!r}. {FORMS}")
        self.names: list[str] = []
        self.parameters: list[Parameter] = []
        self.routes: list[list[Route]] = []
        self.defaults, self._coordinates = defaults, dict[str, int]()
        _, self.always = self._add("space", space, (), {})
        self.x0 = self._started({} if start is None else start)
        self.mark = self._mark()

    @property
    def box(self) -> Box:
        """The ends of the coordinates."""
        return Box(*np.array([(own.low, own.high) for own in self.parameters], np.float64).T)

    @property
    def grids(self) -> Array:
        """The first, the last and the step of the numbers that each real coordinate rounds to."""
        return np.array([own.grid for own in self.parameters], np.float64)

    def flags(self, name: str) -> Mask:
        """Return `is_log`, `is_whole` or `is_ordered` for each coordinate."""
        return np.array([getattr(own, name) for own in self.parameters])

    def exists(self, coordinate: int, x: Array) -> bool:
        """Return whether a coordinate exists under the choices of the point x."""
        return any(all(x[k] == place for k, place in route) for route in self.routes[coordinate])

    def params(self, x: Array) -> dict[str, Any]:
        """Return the parameters that exist at x."""
        return {self.names[k]: self.parameters[k].value(x[k]) for k in self._existing(x)}

    def errors(self, x: Array, stderr: Array) -> dict[str, float]:
        """Return their errors."""
        return {self.names[k]: self.parameters[k].error(x[k], stderr[k]) for k in self._existing(x)}

    def marks(self, x: Array) -> dict[str, str]:
        """Return the hashes of those choices at x that a journal's JSON cannot tell from others."""
        return {
            self.names[k]: own.choices.marks[round(x[k])]
            for k in self._existing(x)
            if isinstance(own := self.parameters[k], Category)
            and own.choices.needs_mark(round(x[k]))
        }

    def point(self, row: Mapping[str, Any]) -> Array:
        """Return the coordinates of an earlier call, or raise Unreadable.

        A parameter that does not exist there is put at its middle.
        """
        return self._filled(lambda coordinate: self._read(coordinate, row))

    def setting(self, params: Any) -> Array:
        """Return the coordinates of `params`, which must be just those of a point in the space."""
        params = params.to_dict() if hasattr(params, "to_frame") else params
        if not isinstance(params, Mapping):
            raise TypeError(f"Tell a Trial, or a dict of parameters; got {params!r}.")

        def read(coordinate: int) -> float:
            if (name := self.names[coordinate]) not in params:
                raise ValueError(f"The parameters {dict(params)} lack {name!r}. Give its value.")
            return self._within(coordinate, "params", params[name])[1]

        x = self._filled(read)
        # A table has None or NaN for a parameter that does not exist.
        given = (k for k, own in params.items() if k not in self.names or untyped(own) is not None)
        if others := [name for name in given if name not in self.params(x)]:
            raise ValueError(
                f"params has {others[0]!r}, but under its choices the space has only "
                f"{list(self.params(x))}. Leave it out."
            )
        return x

    def _filled(self, read: Callable[[int], float]) -> Array:
        """Return a point with what `read` gives for each coordinate that its choices bring."""
        x, unread = np.full(len(self.names), np.nan), range(len(self.names))
        while ready := [k for k in unread if np.isnan(x[k]) and self.exists(k, x)]:
            x[ready] = [*map(read, ready)]
        return np.where(np.isnan(x), [own.middle for own in self.parameters], x)

    def _read(self, coordinate: int, row: Mapping[str, Any]) -> float:
        if (name := self.names[coordinate]) not in row:
            raise Unreadable(f"{name!r} is missing")
        try:
            return self.parameters[coordinate].coordinate(row[name])
        except Unreadable as cause:
            raise Unreadable(f"{name!r} {cause}") from None

    def _existing(self, x: Array) -> list[int]:
        return [k for k in range(len(self.names)) if self.exists(k, x)]

    def _add(
        self, where: str, space: Mapping[Any, Any], route: Route, taken: dict[str, str]
    ) -> tuple[dict[str, str], set[str]]:
        """Add the entries of a space that `route` leads to, beside the names that are `taken`.

        Return where each name that may then exist stands, and the new ones that always do.
        """
        always = set(space)
        for name, given in space.items():
            require_keyword(where, name)
            here = f"{where}[{name!r}]"
            if name in taken:
                raise ValueError(
                    f"{taken[name]} and {here} could both exist at once, and func can take only "
                    "one. Rename one, or move it under the other choices of the same category."
                )
            taken = taken | {name: here}
            coordinate = self._coordinate(name, read_entry(here, given, self.defaults), route)
            if isinstance(given, Mapping):
                branches = [
                    self._add(f"{here}[{choice!r}]", own, (*route, (coordinate, place)), taken)
                    for place, (choice, own) in enumerate(given.items())
                ]
                taken = {own: at for names, _ in branches for own, at in names.items()}
                always |= set.intersection(*(names for _, names in branches))
        return taken, always

    def _coordinate(self, name: str, own: Parameter, route: Route) -> int:
        """Return the coordinate of an entry, which those with its name and its range share."""
        key = Fingerprint([name, float(own.low), float(own.high), own.is_log, own.meaning]).text
        if (coordinate := self._coordinates.setdefault(key, len(self.names))) == len(self.names):
            self.names.append(name)
            self.parameters.append(own)
            self.routes.append([])
        self.routes[coordinate].append(route)
        return coordinate

    def _started(self, start: Any) -> Array:
        known = list(dict.fromkeys(self.names))
        if hasattr(start, "to_frame"):
            start = start.to_dict()
        if not isinstance(start, Mapping):
            raise TypeError(f"start must be a dict with some of {known}; got {start!r}.")
        if unknown := [name for name in start if name not in known]:
            raise ValueError(f"start has {unknown[0]!r}, but the space has {known}.")
        x0 = self._filled(lambda coordinate: self._start_of(coordinate, start))
        if absent := [name for name in start if name not in self.params(x0)]:
            needed = " or ".join(
                str({self.names[c]: self.parameters[c].value(place) for c, place in route})
                for k, name in enumerate(self.names)
                for route in self.routes[k] * (name == absent[0])
            )
            raise ValueError(
                f"start has {absent[0]!r}, which exists only under {needed}. Add that to start, "
                f"or leave {absent[0]!r} out."
            )
        return x0

    def _start_of(self, coordinate: int, start: Mapping[str, Any]) -> float:
        if (name := self.names[coordinate]) not in start:
            return self.parameters[coordinate].middle
        self.parameters[coordinate], x = self._within(coordinate, "start", start[name])
        return x

    def _within(self, coordinate: int, where: str, value: Any) -> tuple[Parameter, float]:
        """Return what `Parameter.started` does, or raise for a `value` that is not in the space."""
        try:
            return self.parameters[coordinate].started(value)
        except Unreadable as cause:
            raise ValueError(
                f"{where}[{self.names[coordinate]!r}] is {value!r}, which {cause}. Give a value "
                "from the space."
            ) from None

    def _mark(self) -> str:
        parts = []
        for name, own, routes in zip(self.names, self.parameters, self.routes, strict=True):
            meaning = own.meaning
            if self.defaults.is_version_0_3 and isinstance(own, Category):
                meaning = own.choices.values
            parts.append([name, meaning, *filter(None, routes)])
        # The hash also says under which defaults a run began.
        is_marked = not self.defaults.is_version_0_3
        return Fingerprint([parts, astuple(self.defaults)] if is_marked else parts).text
