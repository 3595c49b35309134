"""The coordinates that a run moves. Equal bounds fix others, and linear equalities imply them."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from pcgrad._box import Box
from pcgrad._optimizer.feasible.constraints import Constraints, Curve
from pcgrad._optimizer.problem import Problem
from pcgrad._typing import Array
from pcgrad._warnings import warn

# What is left of an equality after an elimination is round-off below this share of what it was.
_CANCELLED = 1e-10
# Nonlinear constraints are approached from this many random points, if x0 leads nowhere.
_RESTARTS = 100


class Space:
    """A problem, and the `reduced` one in its `free` coordinates.

    The `implied` coordinates are ``offsets + slopes @ x[free]``.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.free = problem, problem.box.width > 0
        implied, table = _eliminate(problem)
        self.implied, self.free[implied] = np.array(implied, dtype=np.intp), False
        self._slopes, self._offsets = table[:, :-1][:, self.free], table[:, -1]
        free, design = self.free, problem.design
        self.reduced = replace(
            problem,
            x0=problem.x0[free],
            box=problem.box.part(free),
            x_scale=None if problem.x_scale is None else problem.x_scale[free],
            min_step=problem.min_step[free],
            max_step=problem.max_step[free],
            design=replace(design, delta1=None if design.delta1 is None else design.delta1[free]),
            constraints=problem.constraints and self._reduced_constraints(problem.constraints),
            integers=None if problem.integers is None else problem.integers[free],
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

    def errors(self, both: Array) -> Array:
        """Return errors of the free and then of the implied coordinates, at full width."""
        return self._filled(both[..., : self.reduced.dim], both[..., self.reduced.dim :], 0.0)

    def gradient(self, reduced: Array, stderr: Array) -> tuple[Array, Array]:
        """Return the part of a gradient that lies along the equalities, and its error."""
        if not len(self.implied):
            return self._filled(reduced, 0.0, 0.0), self._filled(stderr, 0.0, 0.0)
        inverse = np.linalg.pinv(self._filled(np.eye(len(reduced)), self._slopes.T, 0.0))
        return inverse @ reduced, np.sqrt(inverse**2 @ stderr**2)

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
        least = _CANCELLED * np.abs(matrix) @ problem.scale
        kept = (np.abs(rows) @ problem.scale[self.free] > least) | (limits.excess(shift) > least)
        return Constraints(
            rows[kept],
            Box(limits.lower - shift, limits.upper - shift).part(kept),
            [replace(curve, fun=partial(self._curve_at, curve)) for curve in given.curves],
        )

    def _curve_at(self, curve: Curve, reduced: Array) -> Any:
        return curve(self.points(reduced))


def with_feasible_start(problem: Problem) -> Problem:
    """Return the problem with x0 moved to a feasible point nearby, or raise if none is found."""
    if not problem.confined:
        return problem
    # Left to itself, an equality would be met by moving its implied coordinate alone.
    start = problem.domain.project(problem.x0, np.diag(problem.scale), [])
    space = Space(problem if start is None else replace(problem, x0=start))
    domain, x = space.reduced.domain, space.reduced.x0
    shape, rng = np.diag(domain.scale), np.random.default_rng(0)
    found = domain.nearest(x, shape, [])
    cause = "The bounds, linear constraints and whole numbers leave no point at all"
    if found is not None and domain.curves:
        spreads = np.geomspace(0.01, 10, _RESTARTS)[:, None] * domain.scale
        starts = [x, *domain.box.clip(x + spreads * rng.standard_normal(spreads.shape))]
        tries = (domain.nearest(own, shape, domain.curves) for own in starts)
        found = next((point for point in tries if point is not None), None)
        cause = "No point that meets the nonlinear constraints was found near x0"
    if found is None:
        raise ValueError(
            f"{cause}, so the problem is infeasible. Relax the constraints, or move x0."
        )
    x0 = space.points(found)
    if np.any(np.abs(x0 - problem.x0) > _CANCELLED * problem.scale):
        warn("x0 is not feasible, and is moved to a point nearby that is.", OptimizeWarning)
    return replace(problem, x0=x0)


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
        least = _CANCELLED * max(np.abs(terms * sizes).max(), abs(level))
        terms += terms[implied] @ solved
        terms[implied] = 0
        weights = np.abs(terms * sizes)[:-1]
        terms[:-1] *= weights > least
        if not terms[:-1].any():
            if abs(terms[-1]) > least:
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
