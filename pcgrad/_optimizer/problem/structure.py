"""What func can tell apart: the coordinates that exist under a point's choices, and rounding."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from pcgrad._space.space import Route, Space
from pcgrad._typing import Array, Mask


def on_grids(points: Array, grids: ArrayLike) -> Array:
    """Return `points` rounded to one grid, or to one for each column, as `Structure` has them."""
    first, last, step = np.transpose(grids)
    nearest = first + step * np.rint((points - first) / np.where(step > 0, step, 1))
    return np.where(step > 0, np.clip(nearest, first, last), points)


@dataclass(frozen=True)
class Structure:
    """An entry for each coordinate.

    Attributes
    ----------
    routes : list of list of Route
        A coordinate exists where all the choices of one of its routes are made.
    grids : ndarray of shape (p, 3)
        The first, the last and the step of the numbers to which func rounds a real coordinate. The
        step is 0 if it does not.
    """

    routes: list[list[Route]]
    grids: Array

    @classmethod
    def of(cls, space: Space) -> Structure:
        """Return that of a `space`."""
        return cls(space.routes, space.grids)

    def part(self, kept: Mask) -> Structure:
        """Return that of some coordinates. A category that is left out has made its choice."""
        places = np.cumsum(kept) - 1
        routes = [
            [tuple((int(places[k]), choice) for k, choice in route if kept[k]) for route in own]
            for own, is_kept in zip(self.routes, kept, strict=True)
            if is_kept
        ]
        return Structure(routes, self.grids[kept])

    def exists(self, points: Array) -> Mask:
        """Return which coordinates exist at each point."""
        found = np.zeros(points.shape, dtype=bool)
        for route, brought in self._brought.items():
            taken = np.ones(points.shape[:-1], dtype=bool)
            for k, choice in route:
                taken &= points[..., k] == choice
            found |= taken[..., None] & brought
        return found

    def rounded(self, points: Array) -> Array:
        """Return `points` on their grids."""
        return on_grids(points, self.grids)

    @cached_property
    def _brought(self) -> dict[Route, Mask]:
        """The coordinates that each route leads to."""
        every = {route for own in self.routes for route in own}
        return {route: np.array([route in own for own in self.routes]) for route in every}
