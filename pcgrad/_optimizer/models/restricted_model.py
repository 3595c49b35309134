"""The polynomial model under constraints, whole numbers and limits on further outputs."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from pcgrad._box import Box
from pcgrad._optimizer.feasible.domain import Domain
from pcgrad._optimizer.models.face import Face, coordinate_errors, multipliers
from pcgrad._optimizer.models.interface import Advice, Question
from pcgrad._optimizer.models.lattice import exact_target
from pcgrad._optimizer.models.limited_outputs import MARGIN, PENALTY, Level, LimitedOutput
from pcgrad._optimizer.models.polynomial_model import PolynomialModel
from pcgrad._optimizer.models.subproblem import Subproblem
from pcgrad._optimizer.models.surface import Surface
from pcgrad._optimizer.problem import Problem
from pcgrad._typing import Array

# Probes move a whole number by at least this many strides, as a root mean square.
LEAST_WHOLE = 0.6
# Feasible probes may not tell a slope from a curvature, as on a sphere or at 0 and 1. So those have
# a prior too, with this many times the variance that would explain all that the values do.
_FIRST_PRIOR = 2.0
# The step of the differences that give a curved constraint's Hessian, in the frame.
_DIFFERENCE = 1e-3


@dataclass
class RestrictedModel(PolynomialModel):
    """The objective's rounds, and those of the limited `outputs`."""

    outputs: list[LimitedOutput] = field(default_factory=list)

    def advise(self, problem: Problem, question: Question) -> Advice:
        """Fit all polynomials, and minimise the objective's where the others allow."""
        objective, centre = self.fit(problem, question), question.centre
        fits = [output.fitted(problem, question) for output in self.outputs]
        levels, units = [level for _, level in fits], np.array([own.unit for own, _ in fits])
        limits = Box(problem.output_limits.lower / units, problem.output_limits.upper / units)
        local = Subproblem(question, problem.domain, objective, levels, limits)
        best = local.solve()
        weights, face, held = _lagrangian(problem.domain, question, local, objective, levels, best)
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
        reached, regret = centre + question.shape @ best, face.regret()
        merits = merit(np.array([question.reference, problem.x0, reached]))
        supported = question.supported(reached, merits[:2].max() - merits[2], regret, problem.crn)
        target = exact_target(local, local.nearest(local.inverse @ (supported - centre)))
        gain = float(np.subtract(*merit(np.array([centre, target]))))
        surface = objective.plus([level.surface for level in levels], weights)
        advice = self._advice(problem, question, objective, surface, target, face)
        # An error in a level, and the margin for it, move the minimum across that limit.
        shifts = (
            np.linalg.pinv(held).T[: np.count_nonzero(weights)] * level_errors[weights != 0, None]
        )
        moved = coordinate_errors(shifts, shifts[:0], problem.with_implied(question.shape))
        return replace(
            self._heeding(advice, problem, question, objective, local, levels),
            gain=gain,
            regret=regret + float(np.abs(weights) @ level_errors),
            minimum=target if problem.whole.any() else advice.minimum,
            minimum_stderr=np.hypot(advice.minimum_stderr, np.hypot(1, MARGIN) * moved),
        )

    def _heeding(
        self,
        advice: Advice,
        problem: Problem,
        question: Question,
        objective: Surface,
        local: Subproblem,
        levels: list[Level],
    ) -> Advice:
        """Return `advice` with probes no wider than the noisy outputs near a limit allow."""
        near = local.shortfalls(np.zeros((1, problem.dim))).max(axis=0)[:, 0] > -1
        noise = super()._variance(question, problem.crn)
        faint = [objective.is_faint(noise) and not question.noise.absent]
        for output, level, counts in zip(self.outputs, levels, near, strict=True):
            variance = output.pair_variance(problem.crn)
            if counts and not output.noise.absent:
                headroom = level.surface.headroom(variance + level.surface.hidden.max())
                advice = replace(advice, headroom=min(advice.headroom, headroom, output.headroom))
            if output.multiplier:
                faint.append(level.surface.is_faint(variance) and not output.noise.absent)
        return replace(advice, faint=any(faint))

    def _ends(
        self, problem: Problem, centre: Array, shape: Array, half: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        whole, probes = problem.whole, half.any(axis=1)
        if whole.any() and probes.any():
            strides = problem.domain.strides[whole]
            sizes = np.abs(half[probes][:, whole]) / strides
            sizes *= np.maximum(LEAST_WHOLE / np.sqrt(np.mean(sizes**2, axis=0)), 1)
            # Rounding at random keeps the mean size. A probe that moved nothing would be lost.
            largest = (sizes == sizes.max(axis=1, keepdims=True)) & whole.all()
            sizes = np.maximum(np.floor(sizes + rng.random(sizes.shape)), largest)
            half[np.ix_(probes, whole)] = np.copysign(sizes * strides, half[probes][:, whole])
        plus, minus = (problem.domain.admit(centre + s * half, centre, shape) for s in (1, -1))
        return plus, minus

    def _first_prior(self, dim: int) -> float:
        return _FIRST_PRIOR * dim

    def _variance(self, question: Question, crn: bool) -> float:
        added = (own.multiplier**2 * own.pair_variance(crn) for own in self.outputs)
        return super()._variance(question, crn) + sum(added)


def _lagrangian(
    domain: Domain,
    question: Question,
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

    x, shape, dim = domain.box.clip(question.centre + question.shape @ z), question.shape, len(z)
    equal = domain.slacks(x, domain.curves)[1]
    curves = slice(2 * count, 2 * count + len(equal))
    binding[curves] |= equal
    bend = np.zeros((dim, dim))
    if pulls[curves].any():
        ends = [domain.box.clip(x + _DIFFERENCE * s * shape.T) for s in (1, -1)]
        plus, minus = (
            [pulls[curves] @ domain.normals(p, domain.curves) for p in own] for own in ends
        )
        bend = np.linalg.lstsq(
            (ends[0] - ends[1]) @ local.inverse.T, np.subtract(minus, plus) @ shape, rcond=None
        )[0]
    limiting = (np.arange(count) + count * (weights > 0))[weights != 0]
    held = np.vstack([normals[limiting], normals[2 * count :][binding[2 * count :]]])
    return weights, Face(surface, z, held[held.any(axis=1)], (bend + bend.T) / 2), held
