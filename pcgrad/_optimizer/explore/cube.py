"""The box as a unit cube, and the points that the search draws in it."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from pcgrad._optimizer.explore.gaussian import Process, unwarped, warped
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._typing import Array, Mask

# Candidates come in draws of so many: one over the box, and then some around the best so far.
DRAW, _REFINEMENTS = 256, 3
# Those are drawn around this many points.
LEADERS = 6
# Their moves range between these shares of the model's lengths.
_MOVES = (0.01, 1.0)
# A projection takes up to milliseconds, so no more than this many candidates get one in each draw.
_PROJECTED = 8
# A gap is the best of so many draws. Of many more, it would lie in a corner.
_GAP_DRAWS = 8


class Cube:
    """The box as a unit cube, in logarithms where the problem says. Whole numbers share evenly."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._logs = problem, problem.in_logs
        self._low = self._stretched(problem.box.lower) - problem.whole / 2
        self.widths = self._stretched(problem.box.upper) + problem.whole / 2 - self._low
        self.ordered = ~problem.unordered
        # The number of choices, by the coordinate of each category.
        self.choices = {int(k): int(self.widths[k]) for k in np.flatnonzero(problem.unordered)}

    def places(self, points: Array) -> Array:
        """Return where `points` lie in the cube."""
        return np.asarray((self._stretched(points) - self._low) / self.widths)

    def features(self, points: Array) -> Array:
        """Return the places of the ordered coordinates, and then a column for each choice.

        A coordinate that does not exist is at its middle, or has none of its choices.
        """
        exists = self.problem.exists(points)
        made = [
            exists[:, [k]] * (points[:, [k]] == np.arange(count)) / 2
            for k, count in self.choices.items()
        ]
        return np.hstack([np.where(exists, self.places(points), 0.5)[:, self.ordered], *made])

    def points(self, places: Array, least: int = _PROJECTED) -> Array:
        """Return the feasible points among `places`, and projections of others up to `least`."""
        problem, points = self.problem, self._low + self.widths * np.clip(places, 0, 1)
        points[:, self._logs] = np.exp(points[:, self._logs])
        points = problem.box.clip(np.where(problem.whole, np.rint(points), points))
        if problem.constraints is None:
            return problem.as_called(points)
        feasible, shape = problem.feasible, np.diag(self.widths)
        allowed = feasible.allows(points)
        if feasible.nonlinear:
            slacks = [feasible.slacks(x, feasible.nonlinear)[0] for x in points[allowed]]
            allowed[allowed] = [np.all(own >= 0) for own in slacks]
        others = points[~allowed][: max(least - allowed.sum(), 0)]
        moved = (feasible.nearest(x, shape, feasible.nonlinear) for x in others)
        return np.vstack([points[allowed], *(problem.x0 if x is None else x for x in moved)])

    def holds(self, points: Array) -> Mask:
        """Return which of the `points` are feasible."""
        problem = self.problem
        inside = np.asarray(~problem.box.excess(points).any(axis=1))
        if problem.has_constraints:
            inside &= problem.feasible.allows(points)
        if problem.constraints is not None:
            inside[inside] = [*map(problem.feasible.holds, points[inside])]
        return inside

    def design(self, count: int, rng: np.random.Generator) -> Array:
        """Return `count` feasible points that are spread over the box, and a draw's worth more."""
        size = math.ceil(math.log2(max(count, DRAW)))
        return self.points(qmc.Sobol(self.problem.dim, seed=rng).random_base2(size), count)

    def gaps(self, known: Array, count: int, rng: np.random.Generator) -> Array:
        """Return up to `count` random points, each the furthest of a few from those before it."""
        first = len(known)
        for _ in range(count):
            drawn = self.points(rng.random((_GAP_DRAWS, self.problem.dim)), 1)
            distances = cdist(self.features(drawn), self.features(known)).min(axis=1)
            known = np.vstack([known, drawn[[distances.argmax()]][: int(distances.max() > 0)]])
        return known[first:]

    def by_coordinate(self, columns: Array, for_categories: float) -> Array:
        """Return a number for each coordinate, from one for each of the features' `columns`."""
        spread = np.full(self.problem.dim, for_categories)
        spread[self.ordered] = columns[: self.ordered.sum()]
        return spread

    def candidates(
        self,
        leaders: Array,
        process: Process,
        score: Callable[[Array], Array],
        rng: np.random.Generator,
        held: Mask | bool = False,
    ) -> Array:
        """Return the `leaders`, points all over the box, and more around those with a high `score`.

        They are drawn on the scales of `process`, and share the `held` coordinates of a leader.
        """
        shape, warps = (DRAW, self.problem.dim), self.by_coordinate(process.warps, 0.0)
        lengths = np.minimum(self.by_coordinate(process.lengths, 1.0), 1)
        pool, scores, (least, most) = leaders, score(leaders), np.log(_MOVES)
        for draw in range(1 + _REFINEMENTS):
            sizes = np.exp(rng.uniform(least, most, (DRAW, 1))) * lengths
            # Moving only some coordinates keeps what is good about the others. Their number is
            # spread evenly in logarithms.
            moved = rng.random(shape) < shape[1] ** -rng.random((DRAW, 1))
            centres = np.resize(warped(self.places(leaders), warps), shape)
            anew = ~self.ordered & moved & (rng.random(shape) < 0.5)
            anew |= ~np.resize(self.problem.exists(leaders), shape) | (draw == 0)
            steps = moved * self.ordered * sizes * rng.standard_normal(shape)
            places = np.where(held, centres, np.where(anew, rng.random(shape), centres + steps))
            drawn = self.points(unwarped(places, warps))
            pool, scores = np.vstack([pool, drawn]), np.append(scores, score(drawn))
            leaders = pool[np.argsort(-scores)[:LEADERS]]
        return pool

    def _stretched(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.where(self._logs, np.log(points), points)
