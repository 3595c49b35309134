"""Minimise a polynomial under constraints, and limits on other polynomials.

Moves are in the frame, ``x = centre + shape @ z``. The solver is scipy's SLSQP.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np
from scipy.optimize import minimize

from pcgrad._box import Box
from pcgrad._optimizer.feasible import FeasibleSet
from pcgrad._optimizer.models.interface import Iterate
from pcgrad._optimizer.models.outputs import MARGIN, Level
from pcgrad._optimizer.models.surface import Surface
from pcgrad._typing import Array, Mask

# An output's limit may be out of reach. Missing it by a length of 1 in the frame then costs this
# many times what the objective can gain over that length.
_ELASTIC = 100.0
# The step of the differences that differentiate the polynomials.
_DIFFERENCE = 1e-4
# SLSQP solves to this share of the objective's range, in at most so many iterations.
_PRECISION, _ITERATIONS = 1e-10, 60
# With these statuses it has met a singular or an inconsistent system, and its point means nothing.
_BREAKDOWNS = range(2, 8)
# These shares of the radius are then tried along the slope.
_SHARES = np.array([1, 0.3, 0.1, 0.01])
# An equality repeats others if its normal is this near to their span, which its differences blur.
_DEPENDENT = 1e-6
# A constraint within this distance of a move is active.
_ACTIVE = 1e-4
# An output without noise keeps this far inside its limits, so that round-off cannot cross them.
_INSIDE = 1e-8

# Beside continuous coordinates, this many whole numbers are also tried at their second nearest.
_SECOND_TRIES = 4
# Whole numbers are exchanged in pairs, which keeps a sum, up to this many coordinates.
_MOST_EXCHANGED = 30
# A gain below this share of the objective's range is round-off.
_LEAST_GAIN = 1e-10


class Subproblem:
    """The `objective` within the radius and the `feasible` set, with `levels` in `limits`."""

    def __init__(
        self,
        iterate: Iterate,
        feasible: FeasibleSet,
        objective: Surface,
        levels: Sequence[Level],
        limits: Box,
    ) -> None:
        self.centre, self.shape, self.radius = iterate.centre, iterate.shape, iterate.radius
        self.feasible = feasible
        self.objective = objective
        self._levels = levels
        self._limits = limits
        self.dim, self.inverse = len(self.centre), np.linalg.inv(self.shape)
        self._stencil = _DIFFERENCE * np.vstack([np.eye(self.dim), -np.eye(self.dim)])
        self._ranges = np.array([level.surface.span() for level in levels])
        normals, floors = feasible.linear
        lengths = np.linalg.norm(normals @ self.shape, axis=1)
        self._rows = normals @ self.shape / lengths[:, None]
        self._room = (normals @ self.centre - floors) / lengths
        self._normals = feasible.normals(self.centre, feasible.nonlinear) @ self.shape
        lengths = np.linalg.norm(self._normals, axis=1)
        slacks, self._equal = feasible.slacks(self.centre, feasible.nonlinear)
        self._nonlinear_ranges = np.where(lengths + np.abs(slacks) > 0, lengths + np.abs(slacks), 1)
        # The two sides of an equality follow each other in `slacks`, a block of each per curve.
        self._first_side = self._equal & _first_sides(feasible)

    def moves_to(self, points: Array) -> Array:
        """Return the move z that leads to each row of `points`."""
        return np.asarray((points - self.centre) @ self.inverse.T)

    def shortfalls(self, z: Array) -> Array:
        """Return how far each output is beyond its limits and margin, in lengths of the frame.

        The axes are the side (lower, upper), the output and the row of `z`. Negative is inside.
        """
        table = np.empty((2, len(self._levels), len(z)))
        for k, level in enumerate(self._levels):
            (mean, error), limits = level(z), self._limits
            margin = np.minimum(MARGIN * error + _INSIDE * self._ranges[k], limits.width[k] / 2)
            table[:, k] = limits.lower[k] + margin - mean, mean + margin - limits.upper[k]
        return np.asarray(table / self._ranges[:, None])

    def solve(self) -> Array:
        """Return the best move, with whole numbers taken as continuous."""
        return self._minimised(self._cost, np.zeros(self.dim), self.radius)

    def solve_beside(self, x: Array) -> Array:
        """Return the best point that has the whole numbers of x."""
        start = self.inverse @ (x - self.centre)
        radius = float(np.hypot(self.radius, np.linalg.norm(start)))
        z = self._minimised(self._cost, start, radius, fixed=True)
        return np.where(self.feasible.integers, x, self.centre + self.shape @ z)

    def nearest(self, z: Array) -> Array:
        """Return the move nearest to z that the outputs and the nonlinear constraints allow."""
        if not (self.feasible.nonlinear or np.any(self.shortfalls(z[None]) > 0)):
            return z
        return self._minimised(lambda own: np.sum((own - z) ** 2, axis=1) / 2, z, self.radius)

    def active(self, z: Array) -> tuple[Array, Mask]:
        """Return the gradients of the constraints' slacks at z, and which of them are active.

        The rows are the outputs' lower limits, their upper ones, the curves' sides, and the rest.
        """
        x, feasible = self.centre + self.shape @ z, self.feasible
        finite = np.nan_to_num(self.shortfalls(np.vstack([z, z + self._stencil])), neginf=-1e9)
        limits = -finite.reshape(-1, 1 + 2 * self.dim)
        nonlinear = (
            feasible.slacks(feasible.box.clip(x), feasible.nonlinear)[0] / self._nonlinear_ranges
        )
        normals = [
            self._slopes(limits[:, 1:]) * np.tile(self._ranges, 2)[:, None],
            feasible.normals(feasible.box.clip(x), feasible.nonlinear) @ self.shape,
            self._rows,
        ]
        slacks = np.concatenate([limits[:, 0], nonlinear, self._room + self._rows @ z])
        return np.vstack(normals), slacks < _ACTIVE

    def prices(self, z: Array) -> Array:
        """Return the multipliers of the limits that are out of reach at z, by side and output."""
        missed = self.shortfalls(z[None])[..., 0] > _ACTIVE
        return np.asarray(missed * _ELASTIC * self.objective.span() / self._ranges)

    def _cost(self, z: Array) -> Array:
        return self.objective.cautious_change(z) / self.objective.span()

    def merit(self, points: Array) -> Array:
        """Return the objective at rows of x, with the price of any limit that they miss."""
        z = self.moves_to(points)
        change = self.objective.change(z) / self.objective.span()
        return np.asarray(change + _ELASTIC * np.maximum(self.shortfalls(z), 0).sum((0, 1)))

    def _slopes(self, values: Array) -> Array:
        return np.asarray((values[..., : self.dim] - values[..., self.dim :]) / (2 * _DIFFERENCE))

    def _independent(self, held: Array) -> Mask:
        """Return the equalities that neither repeat each other nor the rows that are `held`."""
        chosen = self._first_side.copy()
        for k in np.flatnonzero(chosen):
            rows = np.vstack([held, self._normals[k] / self._nonlinear_ranges[k]])
            chosen[k] = np.linalg.matrix_rank(rows, tol=_DEPENDENT) == len(rows)
            held = rows if chosen[k] else held
        return chosen

    def _downhill(self, cost: Callable[[Array], Array], start: Array, radius: float) -> Array:
        """Return the best of some feasible points down the slope, for when SLSQP breaks down."""
        slope, feasible = self._slopes(cost(start + self._stencil)), self.feasible
        tries = start - radius * _SHARES[:, None] * slope / (np.linalg.norm(slope) or 1.0)
        points = (self.centre + self.shape @ z for z in tries)
        found = (feasible.project(x, self.shape, feasible.nonlinear) for x in points)
        moves = np.array([start, *(self.moves_to(x) for x in found if x is not None)])
        missed = np.maximum(self.shortfalls(moves), 0).sum((0, 1))
        return np.asarray(moves[np.argmin(cost(moves) + _ELASTIC * missed)])

    def _minimised(
        self, cost: Callable[[Array], Array], start: Array, radius: float, fixed: bool = False
    ) -> Array:
        """Run SLSQP on z and a slack for each output. If `fixed`, the whole numbers stay."""
        dim, count, feasible = self.dim, len(self._levels), self.feasible
        sides = np.isfinite([self._limits.lower, self._limits.upper]).ravel()
        elastic = np.tile(np.eye(count), (2, 1))[sides]

        def padded(rows: Array) -> Array:
            return np.pad(rows, [(0, 0), (0, count)])

        def at(v: Array) -> Array:
            return feasible.box.clip(self.centre + self.shape @ v[:dim])

        def limited(z: Array) -> Array:
            return -self.shortfalls(z).reshape(-1, len(z))[sides]

        def curved(chosen: Mask, kind: str) -> dict[str, object]:
            scale = self._nonlinear_ranges[chosen]
            return {
                "type": kind,
                "fun": lambda v: np.nan_to_num(
                    feasible.slacks(at(v), feasible.nonlinear)[0][chosen] / scale, nan=-1
                ),
                "jac": lambda v: padded(
                    feasible.normals(at(v), feasible.nonlinear)[chosen]
                    @ self.shape
                    / scale[:, None]
                ),
            }

        # Constraints beyond the radius cannot bind.
        near = self._room < 2 * max(radius, float(np.linalg.norm(start)))
        rows = self._rows[near]
        constraints: list[dict[str, object]] = [
            {
                "type": "ineq",
                "fun": lambda v: np.concatenate(
                    [
                        [(radius - v[:dim] @ v[:dim] / radius) / 2],
                        self._room[near] + rows @ v[:dim],
                        limited(v[None, :dim])[:, 0] + elastic @ v[dim:],
                    ]
                ),
                "jac": lambda v: np.vstack(
                    [
                        padded(np.vstack([-v[:dim] / radius, rows])),
                        np.hstack([self._slopes(limited(v[:dim] + self._stencil)), elastic]),
                    ]
                ),
            }
        ]
        whole = self.shape[feasible.integers & fixed]
        whole = whole / np.linalg.norm(whole, axis=1, keepdims=True)
        kinds = ((~self._equal, "ineq"), (self._independent(whole), "eq"))
        constraints += [curved(chosen, kind) for chosen, kind in kinds if chosen.any()]
        if fixed:
            held = {"fun": lambda v: whole @ (v[:dim] - start), "jac": lambda v: padded(whole)}
            constraints.append({"type": "eq", **held})
        missed = np.maximum(self.shortfalls(start[None])[..., 0].max(axis=0), 0)
        with warnings.catch_warnings():
            # SLSQP may step a rounding error outside its bounds, and says so.
            warnings.simplefilter("ignore", RuntimeWarning)
            found = minimize(
                lambda v: cost(v[None, :dim])[0] + _ELASTIC * v[dim:].sum(),
                np.append(start, missed),
                jac=lambda v: np.append(
                    self._slopes(cost(v[:dim] + self._stencil)), [_ELASTIC] * count
                ),
                method="SLSQP",
                bounds=[(None, None)] * dim + [(0, None)] * count,
                constraints=constraints,
                options={"ftol": _PRECISION * min(radius, 1), "maxiter": _ITERATIONS},
            )
        z = found.x[:dim]
        if found.status in _BREAKDOWNS or not np.isfinite(z).all():
            z = start if fixed else self._downhill(cost, start, radius)
        return np.asarray(z * radius / max(float(np.linalg.norm(z)), radius))


def _first_sides(feasible: FeasibleSet) -> Mask:
    """Return which of the curves' slacks are those of lower limits."""
    sides = [
        np.full(np.isfinite(limit).sum(), first)
        for constraint in feasible.nonlinear
        for first, limit in ((True, constraint.limits.lower), (False, constraint.limits.upper))
    ]
    return np.concatenate([np.empty(0, dtype=bool), *sides])


def exact_target(local: Subproblem, z: Array) -> Array:
    """Return a point near the move z that is exactly feasible, and whole where it must be."""
    feasible, x = local.feasible, local.centre + local.shape @ z
    found = feasible.nearest(x, local.shape, feasible.nonlinear)
    found = local.centre if found is None else found
    if not feasible.integers.any():
        return found
    return _polished(local, found, x) if feasible.integers.all() else _completed(local, found, x)


def _polished(local: Subproblem, x: Array, relaxed: Array) -> Array:
    """Go from neighbour to neighbour around `relaxed`, while the gain exceeds its error."""
    feasible, strides = local.feasible, local.feasible.strides
    moves = np.vstack([np.diag(strides), -np.diag(strides)])
    if local.dim <= _MOST_EXCHANGED:
        pairs = [moves[i] + moves[j] for i, j in combinations(range(len(moves)), 2)]
        moves = np.vstack([moves, *pairs])
    # Moves of so few strides are allowed whatever the radius, or none would be left.
    fewest = 1 if feasible.constraints is None else 2
    for _ in range(2 * local.dim):
        points = x + moves
        lengths = np.linalg.norm(local.moves_to(points), axis=1)
        shortest = np.abs((points - local.centre) / strides).sum(axis=1) <= fewest
        near = np.all(np.abs(points - relaxed) < 2 * strides, axis=1)
        near &= shortest | (lengths < local.radius)
        points = points[feasible.allows(points) & near]
        z = local.moves_to(np.vstack([x, points]))
        doubts = local.objective.changes(z[1:], z[:1], np.ones((1, 1)))[1] / local.objective.span()
        gains = local.merit(x[None]) - local.merit(points) - doubts / 2
        better = (points[k] for k in np.argsort(-gains) if gains[k] > _LEAST_GAIN)
        allowed = (p for p in better if np.all(feasible.slacks(p, feasible.nonlinear)[0] >= 0))
        if (step := next(allowed, None)) is None:
            break
        x = step
    return x


def _completed(local: Subproblem, x: Array, relaxed: Array) -> Array:
    """Return the best of a few roundings, each with its continuous coordinates solved for."""
    feasible, points = local.feasible, [x, local.centre]
    offsets = (relaxed - x) * feasible.integers
    for k in np.argsort(-np.abs(offsets))[: min(_SECOND_TRIES, np.count_nonzero(offsets))]:
        points.append(x + np.sign(offsets[k]) * (np.arange(local.dim) == k) * feasible.strides)
    widths, found = np.linalg.norm(local.shape, axis=1), []
    for point in {tuple(p[feasible.integers]): p for p in reversed(points)}.values():
        if (
            own := feasible.completed(local.solve_beside(point), widths, feasible.nonlinear)
        ) is not None:
            found.append(own)
    return found[int(local.merit(np.array(found)).argmin())] if found else x
