"""The polynomial model under constraints, whole numbers and limits on further outputs.

Moves are in the frame, ``x = centre + shape @ z``. The solver is scipy's SLSQP.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np
from scipy.optimize import minimize

from pcgrad._box import Box
from pcgrad._optimizer.models.interface import Iterate, Proposal
from pcgrad._optimizer.models.outputs import MARGIN, PENALTY, Level, LimitedOutput
from pcgrad._optimizer.models.polynomial import PolynomialModel
from pcgrad._optimizer.models.surface import Face, Surface, coordinate_errors, multipliers
from pcgrad._optimizer.problem.feasible import FeasibleSet
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._typing import Array, Mask

# Probes move a whole number by at least this many strides, as a root mean square.
LEAST_WHOLE = 0.6
# Feasible probes may not tell a slope from a curvature, as on a sphere or at 0 and 1. So those have
# a prior too, with this many times the variance that would explain all that the values do.
_FIRST_PRIOR = 2.0
# The step of the differences that give a curved constraint's Hessian, in the frame.
_BEND_STEP = 1e-3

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


@dataclass
class ConstrainedModel(PolynomialModel):
    """The objective's rounds, and those of the limited `outputs`."""

    outputs: list[LimitedOutput] = field(default_factory=list)

    def propose(self, problem: Problem, iterate: Iterate) -> Proposal:
        """Fit all polynomials, and minimise the objective's where the others allow."""
        objective, centre = self.fit(problem, iterate), iterate.centre
        fits = [output.fitted(problem, iterate) for output in self.outputs]
        levels, units = [level for _, level in fits], np.array([own.unit for own, _ in fits])
        limits = Box(problem.output_limits.lower / units, problem.output_limits.upper / units)
        local = Subproblem(iterate, problem.feasible, objective, levels, limits)
        best = local.solve()
        weights, face, held = _lagrangian(problem.feasible, iterate, local, objective, levels, best)
        spans = np.array([level.surface.span() for level in levels])
        prices = PENALTY * np.maximum(np.abs(weights), objective.span() / spans)
        self.outputs = [
            replace(own, multiplier=float(weights[k]), price=float(prices[k]))
            for k, (own, _) in enumerate(fits)
        ]

        def merit(points: Array) -> Array:
            z = local.moves_to(points)
            missed = np.maximum(local.shortfalls(z), 0).sum(axis=0)
            return np.asarray(objective.change(z) + prices * spans @ missed)

        level_errors = np.array([level(best[None])[1][0] for level in levels])
        reached, noise_loss = centre + iterate.shape @ best, face.noise_loss()
        merits = merit(np.array([iterate.reference, problem.x0, reached]))
        supported = iterate.supported(
            reached, merits[:2].max() - merits[2], noise_loss, problem.crn
        )
        target = exact_target(local, local.nearest(local.inverse @ (supported - centre)))
        gain = float(np.subtract(*merit(np.array([centre, target]))))
        surface = objective.plus([level.surface for level in levels], weights)
        proposal = self._proposal(problem, iterate, objective, surface, target, face)
        # An error in a level, and the margin for it, move the minimum across that limit.
        shifts = (
            np.linalg.pinv(held).T[: np.count_nonzero(weights)] * level_errors[weights != 0, None]
        )
        moved = coordinate_errors(shifts, shifts[:0], problem.with_implied(iterate.shape))
        return replace(
            self._within_outputs(proposal, problem, iterate, objective, local, levels),
            gain=gain,
            noise_loss=noise_loss + float(np.abs(weights) @ level_errors),
            minimum=target if problem.whole.any() else proposal.minimum,
            minimum_stderr=np.hypot(proposal.minimum_stderr, np.hypot(1, MARGIN) * moved),
        )

    def _within_outputs(
        self,
        proposal: Proposal,
        problem: Problem,
        iterate: Iterate,
        objective: Surface,
        local: Subproblem,
        levels: list[Level],
    ) -> Proposal:
        """Return `proposal` with probes no wider than the noisy outputs near a limit allow."""
        near = local.shortfalls(np.zeros((1, problem.dim))).max(axis=0)[:, 0] > -1
        noise = super()._variance(iterate, problem.crn)
        below_noise = [objective.is_below_noise(noise) and not iterate.noise.absent]
        for output, level, counts in zip(self.outputs, levels, near, strict=True):
            variance = output.pair_variance(problem.crn)
            if counts and not output.noise.absent:
                max_growth = level.surface.max_growth(variance + level.surface.hidden.max())
                proposal = replace(
                    proposal, max_growth=min(proposal.max_growth, max_growth, output.max_growth)
                )
            if output.multiplier:
                below_noise.append(
                    level.surface.is_below_noise(variance) and not output.noise.absent
                )
        return replace(proposal, below_noise=any(below_noise))

    def _ends(
        self, problem: Problem, centre: Array, shape: Array, half: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        whole, probes = problem.whole, half.any(axis=1)
        if whole.any() and probes.any():
            strides = problem.feasible.strides[whole]
            sizes = np.abs(half[probes][:, whole]) / strides
            sizes *= np.maximum(LEAST_WHOLE / np.sqrt(np.mean(sizes**2, axis=0)), 1)
            # Rounding at random keeps the mean size. A probe that moved nothing would be lost.
            largest = (sizes == sizes.max(axis=1, keepdims=True)) & whole.all()
            sizes = np.maximum(np.floor(sizes + rng.random(sizes.shape)), largest)
            half[np.ix_(probes, whole)] = np.copysign(sizes * strides, half[probes][:, whole])
        feasible, minus = problem.feasible, problem.box.clip(centre - half)
        plus = feasible.admit(centre + half, centre, shape)
        if whole.any():
            # The mirror of a whole point is whole too, which saves a call of the solver.
            mirror = 2 * centre - plus
            usable = ~feasible.allows(minus) & feasible.allows(mirror)
            minus = np.where(usable[:, None], mirror, minus)
        return plus, feasible.admit(np.where(whole.any(), minus, centre - half), centre, shape)

    def _first_prior(self, dim: int) -> float:
        return _FIRST_PRIOR * dim

    def _variance(self, iterate: Iterate, crn: bool) -> float:
        added = (own.multiplier**2 * own.pair_variance(crn) for own in self.outputs)
        return super()._variance(iterate, crn) + sum(added)


def _lagrangian(
    feasible: FeasibleSet,
    iterate: Iterate,
    local: Subproblem,
    objective: Surface,
    levels: list[Level],
    z: Array,
) -> tuple[Array, Face, Array]:
    """Return the outputs' signed multipliers at z, the face there, and its normals."""
    (normals, active), count = local.active(z), len(levels)
    pulls, binding = np.zeros(len(active)), np.zeros(len(active), dtype=bool)
    pulls[active], binding[active] = multipliers(objective, z, normals[active])
    sides = np.maximum(pulls[: 2 * count].reshape(2, -1), local.prices(z))
    weights = sides[1] - sides[0]
    surface = objective.plus([level.surface for level in levels], weights)

    x, shape, dim = feasible.box.clip(iterate.centre + iterate.shape @ z), iterate.shape, len(z)
    equal = feasible.slacks(x, feasible.nonlinear)[1]
    nonlinear = slice(2 * count, 2 * count + len(equal))
    binding[nonlinear] |= equal
    bend = np.zeros((dim, dim))
    if pulls[nonlinear].any():
        ends = [feasible.box.clip(x + _BEND_STEP * s * shape.T) for s in (1, -1)]
        plus, minus = (
            [pulls[nonlinear] @ feasible.normals(p, feasible.nonlinear) for p in own]
            for own in ends
        )
        bend = np.linalg.lstsq(
            (ends[0] - ends[1]) @ local.inverse.T, np.subtract(minus, plus) @ shape, rcond=None
        )[0]
    limiting = (np.arange(count) + count * (weights > 0))[weights != 0]
    held = np.vstack([normals[limiting], normals[2 * count :][binding[2 * count :]]])
    return weights, Face(surface, z, held[held.any(axis=1)], (bend + bend.T) / 2), held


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
                        # As bounds, these would make SLSQP warn of its own rounding errors.
                        v[dim:],
                    ]
                ),
                "jac": lambda v: np.vstack(
                    [
                        padded(np.vstack([-v[:dim] / radius, rows])),
                        np.hstack([self._slopes(limited(v[:dim] + self._stencil)), elastic]),
                        np.eye(dim + count)[dim:],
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
        with np.errstate(all="ignore"):
            found = minimize(
                lambda v: cost(v[None, :dim])[0] + _ELASTIC * v[dim:].sum(),
                np.append(start, missed),
                jac=lambda v: np.append(
                    self._slopes(cost(v[:dim] + self._stencil)), [_ELASTIC] * count
                ),
                method="SLSQP",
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
