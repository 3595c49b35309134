"""How many pairs a round has, and what each is for."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pcgrad._box import Box
from pcgrad._calibration.signs import order_at_least
from pcgrad._optimizer.budget import Limits
from pcgrad._optimizer.models.filter import GradientFilter
from pcgrad._optimizer.models.interface import RoundPlan
from pcgrad._optimizer.models.polynomial import PolynomialModel
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._typing import Array, Indices

# A larger budget sets the pace no differently: it may only be there to let `tol` end the run.
AMPLE_PAIRS = 20_000
# A usual round has this many pairs, so that a parallel dispatch pays for itself; and in many
# dimensions, this many per orthogonal block, which leaves room for the pilot and the centre.
_USUAL_PAIRS, _PER_BLOCK = 16, 1.4
# A small budget is cut into this many rounds, which most runs need to settle.
_LEAST_ROUNDS = 12
# No round is planned with fewer pairs than this, of which the centre and the reference take two.
_SMALL_PAIRS = 6
# The last round may have only this many.
LEAST_PAIRS = 4
# Below the noise a round takes at least this share, since smaller ones would only wander.
_BLIND_SHARE = 1 / 40
# Once noise limits the progress, each round adds the first share to the pairs spent in that state,
# up to so many pairs, and then the second share, with which 40 rounds still hold nine tenths.
_EARLY_GROWTH, _EARLY_PAIRS, _LATE_GROWTH = 0.15, 128, 0.06
# The share of a round's pairs that sit at its centre, to measure the noise and the value there. The
# first is for independent calls, where the reference gets as many again.
_CENTRE_SHARES = (0.07, 0.1)
# With limited outputs this share is added, since their margins rest on those calls.
_LEVEL_SHARE = 0.25


@dataclass(frozen=True)
class Layout:
    """A round's distinct pairs, ``middle +- half``, and the plan that they follow.

    Each pair at the centre is set beside the `reference`. Those are spread through the batch, so
    that a drift moves them as it moves the probes.
    """

    plan: RoundPlan
    middle: Array
    half: Array
    # Under common random numbers, pairs with equal numbers here share a stream.
    groups: Indices
    reference: Array

    def points(self, box: Box) -> Array:
        """Return the points to evaluate, each pair in two adjacent rows."""
        plan, dim = self.plan, len(self.reference)
        pairs = np.stack([self.middle + self.half, self.middle - self.half], axis=1)
        if not plan.references:
            pairs[: plan.centres, 1] = self.reference
        pairs = np.concatenate([pairs, np.tile(self.reference, (plan.references, 2, 1))])
        points = box.clip(pairs[self._order].reshape(-1, dim))
        return np.resize(points, (2 * plan.pairs, dim))

    def streams(self) -> Indices | None:
        """Return a number for each point's stream, or None without common random numbers."""
        if self.plan.references:
            return None
        offsets = np.arange(self.plan.repeats + 1)[:, None] * (self.groups.max() + 1)
        numbers = (offsets + self.groups[self._order]).ravel()[: self.plan.pairs]
        return np.repeat(np.unique(numbers, return_inverse=True)[1], 2)

    def read(self, pairs: Array) -> tuple[Array, Array]:
        """Return the values of the distinct pairs and at the reference.

        Their axes are the repeat, the pair, its call and the output.
        """
        plan = self.plan
        values = pairs[: len(pairs) - plan.spare].reshape(plan.repeats, -1, *pairs.shape[1:])[
            :, np.argsort(self._order)
        ]
        if plan.references:
            return values[:, : -plan.references], values[:, -plan.references :]
        at_reference = values[:, : plan.centres, [1, 1]]
        values[:, : plan.centres, 1] = values[:, : plan.centres, 0]
        return values, at_reference

    def has_whole_probe(self, pairs: Array) -> bool:
        """Return whether each output has both values of some pair of probes."""
        probes = self.read(pairs)[0][:, self.plan.centres :]
        return bool(np.isfinite(probes.sum(axis=2)).any(axis=(0, 1)).all())

    @property
    def _order(self) -> Indices:
        plan = self.plan
        counts = (plan.centres, len(self.half) - plan.centres, plan.references)
        times = np.concatenate([(np.arange(count) + 0.5) / max(count, 1) for count in counts])
        return np.argsort(times, kind="stable")


def round_size(problem: Problem, limits: Limits, left: int, settled: int, below_noise: bool) -> int:
    """Return the pairs of the next round, from those `left` and those spent while `settled`."""
    total, whole = limits.maxfev // 2, limits.whole_pairs
    usual = max(_USUAL_PAIRS, math.ceil(_PER_BLOCK * order_at_least(problem.dim + 1)))
    grown = max(min(_EARLY_GROWTH * settled, _EARLY_PAIRS), _LATE_GROWTH * settled)
    pairs = max(min(usual, total // _LEAST_ROUNDS), _SMALL_PAIRS, int(grown))
    if below_noise:
        pairs = max(pairs, int(_BLIND_SHARE * min(total, AMPLE_PAIRS)))
    pairs = max(round(pairs / whole) * whole, least_round(limits))
    pairs = left if left < pairs + max(LEAST_PAIRS, pairs // 4) else pairs
    return max(min(pairs, problem.batch_pairs) // whole * whole, least_round(limits))


def least_round(limits: Limits) -> int:
    """Return the pairs of the smallest round."""
    return limits.rounded_up(LEAST_PAIRS)


def plan_round(
    problem: Problem,
    model: PolynomialModel | GradientFilter,
    step: float,
    pairs: int,
    limits: Limits,
) -> RoundPlan:
    """Divide at most `pairs` among the centre, the pilot and the deployment."""
    total = limits.maxfev // 2
    # Under common random numbers such a pair is one observation, and a spread needs two.
    centres = max(round(_CENTRE_SHARES[problem.crn] * pairs), 1 + problem.crn)
    references = centres * (not problem.crn)
    centres += int(_LEVEL_SHARE * (pairs - LEAST_PAIRS)) * (problem.outputs > 1)
    pilot, deployed, repeats = model.divide(problem, pairs - centres - references, total)
    centres, references = math.ceil(centres / repeats), math.ceil(references / repeats)
    steps = problem.design.steps(pilot)
    if pilot < len(steps):
        steps = steps[[0, -1]]
    directions = max(pilot // len(steps), 1)
    room = pairs // repeats - centres - references - directions * len(steps)
    plan = RoundPlan(
        centres, references, steps / steps[0], directions, step, min(deployed, room), repeats
    )
    # What it takes to fill the last batch goes to the centre, as far as it divides evenly.
    more, spare = divmod(limits.rounded_up(plan.pairs) - plan.pairs, repeats)
    return replace(plan, centres=centres + more, spare=spare)
