"""The polynomial model under constraints, whole numbers and limits on further outputs."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from pcgrad._box import Box
from pcgrad._optimizer.feasible import FeasibleSet
from pcgrad._optimizer.models.interface import Iterate, Proposal
from pcgrad._optimizer.models.outputs import MARGIN, PENALTY, Level, LimitedOutput
from pcgrad._optimizer.models.polynomial import PolynomialModel
from pcgrad._optimizer.models.subproblem import Subproblem, exact_target
from pcgrad._optimizer.models.surface import Face, Surface, coordinate_errors, multipliers
from pcgrad._optimizer.problem import Problem
from pcgrad._typing import Array

# Probes move a whole number by at least this many strides, as a root mean square.
LEAST_WHOLE = 0.6
# Feasible probes may not tell a slope from a curvature, as on a sphere or at 0 and 1. So those have
# a prior too, with this many times the variance that would explain all that the values do.
_FIRST_PRIOR = 2.0
# The step of the differences that give a curved constraint's Hessian, in the frame.
_BEND_STEP = 1e-3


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
        reached, regret = centre + iterate.shape @ best, face.regret()
        merits = merit(np.array([iterate.reference, problem.x0, reached]))
        supported = iterate.supported(reached, merits[:2].max() - merits[2], regret, problem.crn)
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
            regret=regret + float(np.abs(weights) @ level_errors),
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
                headroom = level.surface.headroom(variance + level.surface.hidden.max())
                proposal = replace(
                    proposal, headroom=min(proposal.headroom, headroom, output.headroom)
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
