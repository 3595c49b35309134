"""Minimise a polynomial under constraints, and limits on other polynomials.

Moves are in the frame, ``x = centre + shape @ z``. The solver is scipy's SLSQP.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import minimize

from pcgrad._box import Box
from pcgrad._optimizer.feasible.domain import Domain
from pcgrad._optimizer.models.interface import Question
from pcgrad._optimizer.models.limited_outputs import MARGIN, Level
from pcgrad._optimizer.models.surface import Surface
from pcgrad._typing import Array, Mask

# An output's limit may be out of reach. Missing it by a length of 1 in the frame then costs this
# many times what the objective can gain over that length.
_ELASTIC = 100.0
# The step of the differences that differentiate the polynomials.
_DIFFERENCE = 1e-4
# SLSQP solves to this share of the objective's range, in at most so many iterations.
_PRECISION, _ITERATIONS = 1e-10, 60
# A constraint within this distance of a move is active.
_ACTIVE = 1e-4
# An output without noise keeps this far inside its limits, so that round-off cannot cross them.
_INSIDE = 1e-8


class Subproblem:
    """The `objective` within the question's radius and the `domain`, with `levels` in `limits`."""

    def __init__(
        self,
        question: Question,
        domain: Domain,
        objective: Surface,
        levels: Sequence[Level],
        limits: Box,
    ) -> None:
        self.centre, self.shape, self.radius = question.centre, question.shape, question.radius
        self.domain = domain
        self.objective = objective
        self._levels = levels
        self._limits = limits
        self.dim, self.inverse = len(self.centre), np.linalg.inv(self.shape)
        self._stencil = _DIFFERENCE * np.vstack([np.eye(self.dim), -np.eye(self.dim)])
        self._ranges = np.array([level.surface.span() for level in levels])
        normals, floors = domain.linear
        lengths = np.linalg.norm(normals @ self.shape, axis=1)
        self._rows = normals @ self.shape / lengths[:, None]
        self._room = (normals @ self.centre - floors) / lengths
        lengths = np.linalg.norm(domain.normals(self.centre, domain.curves) @ self.shape, axis=1)
        slacks, self._equal = domain.slacks(self.centre, domain.curves)
        self._curve_ranges = np.where(lengths + np.abs(slacks) > 0, lengths + np.abs(slacks), 1)
        # The two sides of an equality follow each other in `slacks`, a block of each per curve.
        self._first_side = self._equal & _first_sides(domain)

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
        return np.where(self.domain.integers, x, self.centre + self.shape @ z)

    def nearest(self, z: Array) -> Array:
        """Return the move nearest to z that the outputs and the nonlinear constraints allow."""
        if not (self.domain.curves or np.any(self.shortfalls(z[None]) > 0)):
            return z
        return self._minimised(lambda own: np.sum((own - z) ** 2, axis=1) / 2, z, self.radius)

    def active(self, z: Array) -> tuple[Array, Mask]:
        """Return the gradients of the constraints' slacks at z, and which of them are active.

        The rows are the outputs' lower limits, their upper ones, the curves' sides, and the rest.
        """
        x, domain = self.centre + self.shape @ z, self.domain
        finite = np.nan_to_num(self.shortfalls(np.vstack([z, z + self._stencil])), neginf=-1e9)
        limits = -finite.reshape(-1, 1 + 2 * self.dim)
        curves = domain.slacks(domain.box.clip(x), domain.curves)[0] / self._curve_ranges
        normals = [
            self._slopes(limits[:, 1:]) * np.tile(self._ranges, 2)[:, None],
            domain.normals(domain.box.clip(x), domain.curves) @ self.shape,
            self._rows,
        ]
        slacks = np.concatenate([limits[:, 0], curves, self._room + self._rows @ z])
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

    def _minimised(
        self, cost: Callable[[Array], Array], start: Array, radius: float, fixed: bool = False
    ) -> Array:
        """Run SLSQP on z and a slack for each output. If `fixed`, the whole numbers stay."""
        dim, count, domain = self.dim, len(self._levels), self.domain
        sides = np.isfinite([self._limits.lower, self._limits.upper]).ravel()
        elastic = np.tile(np.eye(count), (2, 1))[sides]

        def padded(rows: Array) -> Array:
            return np.pad(rows, [(0, 0), (0, count)])

        def at(v: Array) -> Array:
            return domain.box.clip(self.centre + self.shape @ v[:dim])

        def limited(z: Array) -> Array:
            return -self.shortfalls(z).reshape(-1, len(z))[sides]

        def curved(chosen: Mask, kind: str) -> dict[str, object]:
            scale = self._curve_ranges[chosen]
            return {
                "type": kind,
                "fun": lambda v: np.nan_to_num(
                    domain.slacks(at(v), domain.curves)[0][chosen] / scale, nan=-1
                ),
                "jac": lambda v: padded(
                    domain.normals(at(v), domain.curves)[chosen] @ self.shape / scale[:, None]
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
        kinds = ((~self._equal, "ineq"), (self._first_side, "eq"))
        constraints += [curved(chosen, kind) for chosen, kind in kinds if chosen.any()]
        if fixed:
            whole = self.shape[domain.integers]
            whole = whole / np.linalg.norm(whole, axis=1, keepdims=True)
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
        z = found.x[:dim] if np.isfinite(found.x).all() else start
        return np.asarray(z * radius / max(float(np.linalg.norm(z)), radius))


def _first_sides(domain: Domain) -> Mask:
    """Return which of the curves' slacks are those of lower limits."""
    sides = [
        np.full(np.isfinite(limit).sum(), first)
        for curve in domain.curves
        for first, limit in ((True, curve.limits.lower), (False, curve.limits.upper))
    ]
    return np.concatenate([np.empty(0, dtype=bool), *sides])
