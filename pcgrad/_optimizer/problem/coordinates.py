"""The coordinates that a run moves.

Equal bounds fix some, and linear equalities imply others. A `Warp` may take logarithms of the rest.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import OptimizeWarning

from pcgrad._box import Box
from pcgrad._optimizer.problem.feasible import Constraints, Nonlinear
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._typing import Array, Mask
from pcgrad._warnings import warn

# What is left of an equality after an elimination is round-off below this share of what it was.
_CANCELLED = 1e-10
# Nonlinear constraints are approached from this many random points, if x0 leads nowhere.
_RESTARTS = 100

# A probe multiplies the distance to the pole by at most the exponential of this.
_WIDEST = 1.5
# Beyond this the exponential would overflow.
_LARGEST = 300.0


class Coordinates:
    """A problem, and the `reduced` one in its `free` coordinates.

    The `implied` coordinates are ``offsets + slopes @ x[free]``.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.free = problem, problem.box.width > 0
        implied, table = _eliminate(problem)
        self.implied, self.free[implied] = np.array(implied, dtype=np.intp), False
        self._slopes, self._offsets = table[:, :-1][:, self.free], table[:, -1]
        self.reduced = replace(
            problem.part(self.free),
            constraints=problem.constraints and self._reduced_constraints(problem.constraints),
            implied=np.column_stack([self._slopes, self._offsets, problem.whole[self.implied]]),
        )

    def points(self, reduced: Array) -> Array:
        """Return rows of free coordinates at full width."""
        problem, implied = self.problem, self._offsets + reduced @ self._slopes.T
        implied = np.where(problem.whole[self.implied], np.rint(implied), implied)
        return self._filled(reduced, problem.box.part(self.implied).clip(implied), problem.x0)

    def sizes(self, reduced: Array) -> Array:
        """Return the sizes of independent moves of the free coordinates, at full width."""
        return self._filled(reduced, np.sqrt(reduced**2 @ self._slopes.T**2), 0.0)

    def moves(self, reduced: Array) -> Array:
        """Return moves of the free coordinates, at full width."""
        return self._filled(reduced, reduced @ self._slopes.T, 0.0)

    def errors(self, both: Array) -> Array:
        """Return errors of the free and then of the implied coordinates, at full width."""
        return self._filled(both[..., : self.reduced.dim], both[..., self.reduced.dim :], 0.0)

    def gradient(self, reduced: Array, stderr: Array) -> tuple[Array, Array]:
        """Return the part of a gradient that lies along the equalities, and its error."""
        if not len(self.implied):
            return self._filled(reduced, 0.0, 0.0), self._filled(stderr, 0.0, 0.0)
        inverse = np.linalg.pinv(self._filled(np.eye(self.reduced.dim), self._slopes.T, 0.0))
        return reduced @ inverse.T, np.sqrt(stderr**2 @ inverse.T**2)

    def _filled(self, free: Array, implied: Array | float, fixed: Array | float) -> Array:
        if self.free.all():
            return free.copy()
        full = np.broadcast_to(fixed, (*free.shape[:-1], len(self.free))).copy()
        full[..., self.free], full[..., self.implied] = free, implied
        return full

    def _reduced_constraints(self, given: Constraints) -> Constraints:
        """Return the inequalities, with the bounds of the implied coordinates among them."""
        problem, unequal = self.problem, given.limits.width > 0
        matrix = np.vstack([given.matrix[unequal], np.arange(problem.dim) == self.implied[:, None]])
        limits = given.limits.part(unequal).joined(problem.box.part(self.implied))
        shift = matrix @ self._filled(0 * problem.x0[self.free], self._offsets, problem.x0)
        rows = matrix[:, self.free] + matrix[:, self.implied] @ self._slopes
        # A row that no longer depends on anything has nothing to say, unless it fails.
        terms = np.abs(matrix[:, self.free]) + np.abs(matrix[:, self.implied]) @ np.abs(
            self._slopes
        )
        rows *= np.abs(rows) > _CANCELLED * terms
        least = _CANCELLED * np.abs(matrix) @ np.maximum(problem.scale, np.abs(problem.x0))
        kept = rows.any(axis=1) | (limits.excess(shift) > least)
        return Constraints(
            rows[kept],
            Box(limits.lower - shift, limits.upper - shift).part(kept),
            [
                replace(own, fun=partial(self._value, own), jac=own.jac and partial(self._jac, own))
                for own in given.nonlinear
            ],
        )

    def _value(self, constraint: Nonlinear, reduced: Array) -> Array:
        return constraint(self.points(reduced))

    def _jac(self, constraint: Nonlinear, reduced: Array) -> Array:
        slopes = constraint.jacobian(self.points(reduced))
        return slopes[:, self.free] + slopes[:, self.implied] @ self._slopes


def with_feasible_start(problem: Problem) -> Problem:
    """Return the problem with x0 moved to a feasible point nearby, or raise if none is found."""
    if not problem.has_constraints:
        return problem
    # Left to itself, an equality would be met by moving its implied coordinate alone.
    start = problem.feasible.project(problem.x0, np.diag(problem.scale), [])
    coordinates = Coordinates(problem if start is None else replace(problem, x0=start))
    feasible, x = coordinates.reduced.feasible, coordinates.reduced.x0
    shape, rng = np.diag(feasible.scale), np.random.default_rng(0)
    found = feasible.nearest(x, shape, [])
    proven = not len(x)
    if found is None and len(x):
        # A projection gives up on a move that is far longer than the violation.
        far, proven = feasible.solved(x, feasible.scale)
        found = far if far is None else feasible.completed(far, feasible.scale, [])
    if found is not None and feasible.nonlinear:
        spreads = np.geomspace(0.01, 10, _RESTARTS)[:, None] * feasible.scale
        starts = [found, *feasible.box.clip(found + spreads * rng.standard_normal(spreads.shape))]
        tries = (feasible.nearest(own, shape, feasible.nonlinear) for own in starts)
        found = next((point for point in tries if point is not None), None)
    if found is None and proven:
        raise ValueError(
            "The bounds, constraints and whole numbers leave no point at all, so the problem is "
            "infeasible. Relax the constraints."
        )
    if found is None:
        raise ValueError(
            "No feasible point was found near x0, although there may be one. Start at a point that "
            "meets the constraints, or relax them."
        )
    x0 = coordinates.points(found)
    if np.any(np.abs(x0 - problem.x0) > _CANCELLED * problem.scale):
        warn("x0 is not feasible, and is moved to a point nearby that is.", OptimizeWarning)
    return replace(problem, x0=x0, given_x0=problem.x0)


def _eliminate(problem: Problem) -> tuple[list[int], Array]:
    """Solve each linear equality for one coordinate. Return those, and their affine functions."""
    implied: list[int] = []
    solved = np.empty((0, problem.dim + 1))
    if (given := problem.constraints) is None:
        return implied, solved
    free, sizes = problem.box.width > 0, np.append(problem.scale, 1.0)
    equal = given.limits.width == 0
    for row, level in zip(given.matrix[equal], given.limits.lower[equal], strict=True):
        # The equation is ``terms @ [x, 1] == 0``.
        terms = np.append(row * free, row @ (problem.x0 * ~free) - level)
        gross = np.append(np.abs(terms[:-1]), np.abs(row) @ np.abs(problem.x0 * ~free) + abs(level))
        gross += gross[implied] @ np.abs(solved)
        terms += terms[implied] @ solved
        terms[implied] = 0
        terms[:-1] *= (np.abs(terms) > _CANCELLED * gross)[:-1]
        weights = np.abs(terms * sizes)[:-1]
        if not terms[:-1].any():
            if abs(terms[-1]) > _CANCELLED * gross[-1]:
                raise ValueError(
                    "The linear equalities contradict each other or the bounds, so the problem is "
                    "infeasible. Relax the constraints."
                )
            continue
        # A whole number is best solved for by its least coefficient, which may divide the others.
        used = terms[:-1] != 0
        continuous = weights * (used & ~problem.whole)
        pivot = int(
            continuous.argmax()
            if continuous.any()
            else np.where(used, np.abs(terms[:-1]), np.inf).argmin()
        )
        terms /= -terms[pivot]
        terms[pivot] = 0
        solved += np.outer(solved[:, pivot], terms)
        solved[:, pivot] = 0
        implied, solved = [*implied, pivot], np.vstack([solved, terms])
    return implied, solved


@dataclass(frozen=True)
class Warp:
    """The map ``u = 1 + log(1 + below * d) - log(1 - above * d)``, where ``d = x - origin``.

    `below` and `above` are the inverse distances of the poles, or 0. Without either, u is x. The
    origin has u = 1, since the size of a coordinate is the first guess at its scale. In the `logs`,
    the pole is at exactly zero.

    No polynomial fits a function with a pole at a bound, but in the logarithm it is tame.
    """

    origin: Array
    below: Array
    above: Array
    logs: Mask
    # The coordinates of x that u has. Categories, and those that do not exist, stay as they are.
    moved: Mask
    # As in `Problem`, to which the map passes it on.
    trusts_box: bool = True

    @classmethod
    def plain(cls, origin: Array) -> Warp:
        """Return the map that changes nothing."""
        every = np.ones(len(origin), dtype=bool)
        return cls(origin, 0 * origin, 0 * origin, ~every, every)

    @classmethod
    def of_bounds(cls, problem: Problem, origin: Array) -> Warp:
        """Return the map that takes the logarithms which the problem asks for."""
        logs = problem.in_logs
        below = logs / np.where(logs, origin, 1)
        return cls(origin, below, 0 * origin, logs, problem.movable(origin), problem.trusts_box)

    def spread(self, u: Array, others: Array | float) -> Array:
        """Return `u` at the width of x, with `others` for those that stay."""
        if self.moved.all():
            return u
        full = np.broadcast_to(others, (*u.shape[:-1], len(self.moved))).copy()
        full[..., self.moved] = u
        return full

    def to_x(self, u: Array) -> Array:
        """Return the points that have the coordinates `u`."""
        u, bent = self.spread(u, self.origin), np.flatnonzero(self.below + self.above)
        if not len(bent):
            return u
        x, logs = u.copy(), np.clip(u[..., bent] - 1, -_LARGEST, _LARGEST)
        moves = np.expm1(logs) / (self.below[bent] + self.above[bent] * np.exp(logs))
        origin = self.origin[bent]
        x[..., bent] = np.where(self.logs[bent], origin * np.exp(logs), origin + moves)
        return x

    def derivative(self, x: Array) -> Array:
        """Return du / dx."""
        below, above = self._distances(x)
        slopes = self.below / below + self.above / above
        return np.where(self.below + self.above > 0, slopes, 1.0)

    def apply(self, problem: Problem) -> Problem:
        """Return the problem in the coordinates u, starting from the origin."""
        if problem.trusts_box and not self.trusts_box:
            problem = replace(problem, trusts_box=False)
        if self.origin is problem.x0 and not np.any(self.below + self.above + ~self.moved):
            return problem
        bent, slopes = self.below + self.above > 0, self.derivative(self.origin)
        x_scale = problem.x_scale
        if x_scale is not None:
            x_scale = np.where(bent, np.minimum(x_scale * slopes, 1), x_scale)
        warped = replace(
            problem,
            x0=self.to_u(self.origin),
            box=Box(self.to_u(problem.box.lower), self.to_u(problem.box.upper)),
            x_scale=x_scale,
            max_step=np.where(bent & ~self.logs, _WIDEST, problem.max_step),
        )
        if self.moved.all():
            return warped
        whole = problem.whole & self.moved
        return replace(warped, integers=whole if whole.any() else None, implied=None).part(
            self.moved
        )

    def to_u(self, x: Array) -> Array:
        """Return the coordinates of points, at the width of x."""
        below, above = self._distances(x)
        return np.where(self.below + self.above > 0, 1 + np.log(below) - np.log(above), x)

    def _distances(self, x: Array) -> tuple[Array, Array]:
        """Return those from x to the two poles, in units of the origin's; 1 where there is none."""
        moves = x - self.origin
        with np.errstate(invalid="ignore"):
            ends = 1 + np.nan_to_num([self.below * moves, -self.above * moves], posinf=np.inf)
            return np.where(self.logs, self.below * x, ends[0]), ends[1]
