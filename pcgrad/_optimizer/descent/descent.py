"""The rounds of the optimizer: probe around a trial point, judge it, recalibrate, and move on."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, field, replace

import numpy as np

from pcgrad._calibration.running_noise import (
    OUTLIER,
    RunningNoise,
    are_equal,
    independent,
    is_discrete,
)
from pcgrad._optimizer.budget import Limits
from pcgrad._optimizer.descent.comparison import SIGNIFICANT, Decrease, Reference
from pcgrad._optimizer.descent.frame import MOST_SHRINK, BowlEvidence, Frame
from pcgrad._optimizer.descent.layout import AMPLE_PAIRS, Layout, plan_round, round_size
from pcgrad._optimizer.descent.walls import capped
from pcgrad._optimizer.models.constrained import ConstrainedModel
from pcgrad._optimizer.models.filter import GradientFilter
from pcgrad._optimizer.models.interface import (
    COUPLED_POWER,
    UNDER_WAY,
    Iterate,
    Proposal,
    RoundPairs,
    round_off_variance,
)
from pcgrad._optimizer.models.outputs import LimitedOutput, lagrangian_noise, penalised
from pcgrad._optimizer.models.polynomial import PolynomialModel
from pcgrad._optimizer.models.regression import MOST_DIMENSIONS
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._optimizer.report import POLISH, Hindrance
from pcgrad._typing import Array, Mask

# Rounds in a row that must agree before the run ends as converged.
PATIENCE = 3
# The trust radius after a move, as a multiple of that move's length: if it went uphill, if it
# kept less than a quarter of its promise, and otherwise at least.
AFTER_RISE, AFTER_SHORTFALL, _AFTER_SUCCESS = 1 / 3, 0.5, 2.5
# Limits on that radius in the frame: for the first move, where noise hides the signal, and always.
_FIRST_RADIUS, _UNPROVEN_RADIUS, _LEAST_RADIUS = 2.0, 0.5, 1e-6
# On the limit of a noisy output it falls to this as the budget ends. The last rounds then measure
# that output where the answer lies.
_LAST_RADIUS = 0.1
# A failed move of this length, in the frame, is cut to the root of its length. Its values may be
# of any size, and would only spoil the local fit.
_LEAP = 30.0
# A trial this near, in the frame, is as good or as bad as the current point.
_BESIDE = 0.02
# Moves below this share of x, or of its typical size, are as good as none.
_RESOLUTION = 1e-12
# Tied values may be a lull between rare events, so they must last for this share of the budget,
# or for this many pairs, to end the run.
_TIES_SHARE, _MOST_TIES = 0.1, 500
# The run may be in a curved valley, so the decrease that remains allows for this many such moves.
_MOVES_TO_COME = 15
# A round has failed if no more than this share of its pairs worked.
_FAILED = 0.2
# A run has diverged if it ends this many scales away with a move of this share of that distance,
_FAR, _SPEEDING = 30.0, 0.25
# or this many with a move of this share.
_HORIZON, _STILL_GOING = 1e3, 0.01


@dataclass
class Descent:
    """The state between rounds. Vectors have one entry per free coordinate."""

    model: PolynomialModel | GradientFilter
    frame: Frame
    # The last point that was accepted, and the centre of the next round.
    x: Array
    trial: Array
    reference: Reference
    # The trust radius and the length of the move to `trial`, both in the frame, and its promise.
    radius: float
    length: float = 0.0
    gain: float = 0.0
    # What the model concluded last.
    proposal: Proposal | None = None
    bowl: BowlEvidence = field(default_factory=BowlEvidence)
    # The decrease that may remain, as each of the last rounds saw it.
    gaps: list[float] = field(default_factory=lambda: [math.inf] * PATIENCE)
    rounds: int = 0
    # Pairs spent on rounds that the noise held back.
    settled_pairs: int = 0
    # The sizes of the latest rounds in a row that found nothing to gain from a noiseless function.
    idle_pairs: list[int] = field(default_factory=list)
    # Rounds in a row that failed.
    failed_rounds: int = 0
    # Calls at working centres, and those that succeeded: failures there are not the probes' fault.
    centre_calls: int = 0
    centre_successes: int = 0

    @classmethod
    def start(cls, problem: Problem, widths: Array, least: Array) -> Descent:
        """Begin at x0, with probes that move the coordinates by `widths`, never below `least`."""
        dense = problem.dim <= MOST_DIMENSIONS or problem.has_limits
        x, frame = problem.x0, Frame.start(problem, widths, least, dense)
        # Without much noise the probes are far narrower than a sensible first move.
        radius = max(
            _FIRST_RADIUS, float(np.median(problem.step_limits.guesses[0] / frame.widths)) / 2
        )
        model = _new_model(problem, x, frame, [LimitedOutput()] * (problem.outputs - 1))
        return cls(model, frame, x, x, Reference(x), radius)

    @property
    def outputs(self) -> list[LimitedOutput]:
        """The limited outputs."""
        return self.model.outputs if isinstance(self.model, ConstrainedModel) else []

    @property
    def below_noise(self) -> bool:
        """Whether the function's change over the pilot's reach is lost in the noise of one pair."""
        return self.proposal is not None and self.proposal.below_noise

    def copy(self) -> Descent:
        """Return a descent that can go on without changing this one."""
        return replace(self, model=copy.copy(self.model), frame=copy.copy(self.frame))

    def lay_out(
        self, problem: Problem, limits: Limits, left: int, rng: np.random.Generator
    ) -> Layout:
        """Choose the next round, given the pairs that are `left`."""
        pairs = round_size(problem, limits, left, self.settled_pairs, self.below_noise)
        plan = plan_round(problem, self.model, self.frame.step, pairs, limits)
        probes = self.model.probes(problem, self.trial, self.frame.shape, plan, rng)
        return Layout(plan, *probes, self.reference.point)

    def absorb(
        self,
        problem: Problem,
        layout: Layout,
        told: Array,
        is_late: Mask,
        noise: RunningNoise,
        total: int,
        left: int,
        has_rare_losses: bool,
    ) -> tuple[RunningNoise, Array]:
        """Take a round's values, of shape (pairs, 2, outputs), with NaN for a call that `is_late`.

        Returns the noise as now known, and the new observations at x if it has moved.
        """
        plan, self.rounds = layout.plan, self.rounds + 1
        table, beside = layout.read(told)
        values, at_reference = table[..., 0], beside[..., 0]
        at_centre, probes = values[:, : plan.centres], values[:, plan.centres :]
        observations = independent(at_centre, problem.crn)
        unfailed = layout.read(np.where(is_late[..., None], 0, told))[0] if is_late.any() else table
        worked = self._share_worked(*np.split(unfailed, [plan.centres], axis=1))
        if worked == 0 or (is_late.any() and not layout.has_whole_probe(told)):
            self._retreat(problem, centre_worked=len(observations) > 0)
            return noise, np.empty(0)
        finite, floor = values[np.isfinite(values)], round_off_variance(values)
        discrete = has_rare_losses or is_discrete(probes[0])
        again = independent(at_reference, problem.crn)
        updated = noise.updated([observations, again], problem.crn, discrete)
        # The noise at a bad trial may be far larger, and must not excuse it.
        known = updated if noise.absent else noise
        probes[:] = capped(probes, observations, replace(known, discrete=discrete))
        coupled = self._coupled_variance(known) if problem.crn else None
        decrease = Decrease.between(at_reference, at_centre, known, coupled, floor)
        untold = copy.copy(self.model)
        if isinstance(self.model, ConstrainedModel):
            decrease = self._add_outputs(problem, self.model, layout, table, beside, decrease)
        accepted = self._judge(decrease if len(observations) else None)
        if self.reference.gained.sign < 0:
            self._go_back(problem)
            return updated, again
        if not accepted and self.length > _LEAP:
            self.model = untold
            self._backtrack(problem, self.length**-0.5)
            return known, np.empty(0)
        noise = updated if accepted else known
        own = 0.0 if accepted or len(observations) < 2 else float(np.var(observations))
        variance = max(noise.variance, own) + floor
        pairs = RoundPairs.from_values(
            self.trial, layout.middle, layout.half, layout.groups, values, variance
        )
        takes_lone_calls = isinstance(self.model, PolynomialModel)
        self.model.add(
            pairs.with_survivors(values) if takes_lone_calls else pairs, plan, noise, problem.crn
        )
        # Where constraints hold the minimum, the objective need not rise around it at all.
        if accepted and not noise.absent and not problem.has_limits:
            error = noise.of_mean(len(observations), problem.crn)
            expected = 0 * self.x if self.proposal is None else self.proposal.target_gradient
            self.bowl = self.bowl.updated(
                pairs, self.frame, expected, error, bool(problem.boxed.all())
            )

        if any(output.multiplier and not output.noise.absent for output in self.outputs):
            self.radius = min(self.radius, _LAST_RADIUS + left / total)
        proposal = self._advance(
            problem, noise, floor, pairs, observations if accepted else again, plan.pairs
        )
        joint, tied = lagrangian_noise(noise, self.outputs), are_equal(finite) and not self.outputs
        idle = joint.absent and (tied or self._is_negligible(problem, proposal, floor))
        self.idle_pairs = [*self.idle_pairs, plan.pairs] if idle else []
        spent = plan.pairs / min(total, AMPLE_PAIRS)
        factor = self.frame.growth(proposal, joint, problem.crn, accepted, worked, spent)
        factor = factor if proposal.under_way else min(factor, self.bowl.max_growth)
        if self.outputs and accepted and not any(output.multiplier for output in self.outputs):
            # The probes must stay wide enough to see a limit coming.
            factor = max(factor, min(proposal.length / self.radius, 1.0) * proposal.under_way)
        if problem.output_limits.excess(np.array([o.mean * o.unit for o in self.outputs])).any():
            # And beyond a limit, wide enough to see the way back.
            factor = max(factor, 1.0)
        if self.bowl.levels_off:
            self.frame.distrust()
            self.bowl = self.bowl.within(self.frame)
        pooled = self.settled_pairs + plan.pairs
        self._rescale(self.frame.recalibrate(problem, self.x, proposal, factor, pooled))
        return noise, observations if accepted else np.empty(0)

    def is_exhausted(self, noise: RunningNoise, total: int) -> bool:
        """Return whether a noiseless function has nothing more to give, out of `total` pairs."""
        needed = min(_TIES_SHARE * total, _MOST_TIES) if noise.discrete else 0
        return len(self.idle_pairs) >= PATIENCE and sum(self.idle_pairs) >= needed

    def hindrance(self, improvement: float, noise: RunningNoise) -> Hindrance:
        """Return what keeps x from being better, after that `improvement` on x0."""
        proposal = self.proposal
        if proposal is None or is_unsettled(proposal.gain, proposal.noise_loss, improvement):
            return "budget"
        if proposal.below_noise and np.isinf(proposal.minimum_stderr).all():
            return "plateau"
        if proposal.noise_loss <= POLISH * improvement:
            return "local"
        # A doubt above the noise of one call comes from too few calls.
        return "budget" if proposal.noise_loss**2 > 2 * noise.variance else "noise"

    def is_escaping(self, problem: Problem) -> bool:
        """Return whether x is far beyond its scale, and still on its way."""
        # Only the distance covered under way counts: noise alone may move x far as well.
        covered, move = self.frame.scale, self.trial - self.x
        limit = np.where(move > 0, problem.box.upper, problem.box.lower)
        share = np.where(covered > _HORIZON * problem.scale, _STILL_GOING, _SPEEDING)
        far = np.isinf(limit) & (covered > _FAR * problem.scale)
        return bool(np.any(far & (np.abs(move) > share * covered)))

    def _add_outputs(
        self,
        problem: Problem,
        model: ConstrainedModel,
        layout: Layout,
        table: Array,
        beside: Array,
        decrease: Decrease,
    ) -> Decrease:
        """Give the limited outputs their values, and return `decrease` with their violations."""
        plan, geometry = layout.plan, (self.trial, layout.middle, layout.half, layout.groups)
        model.outputs = [
            output.told(
                geometry, plan, table[..., k + 1], problem.output_limits.part(k), problem.crn
            )
            for k, output in enumerate(model.outputs)
        ]
        calls = beside[..., 1:], table[:, : plan.centres, :, 1:]
        return penalised(decrease, model.outputs, problem.output_limits, *calls, problem.crn)

    def _share_worked(self, at_centre: Array, probes: Array) -> float:
        """Count the failures; return the share of pairs that worked, of those expected to.

        A call has worked if it gave any output, but the probes must give each output somewhere.
        """
        is_complete = not np.isnan(probes).all(axis=(0, 1, 2)).any()
        at_centre, probes = (np.fmax.reduce(own, axis=-1) for own in (at_centre, probes))
        successes = int(np.isfinite(at_centre).sum())
        if successes:
            self.centre_calls += at_centre.size
            self.centre_successes += successes
        share = float(np.isfinite(probes).all(axis=2).mean()) * is_complete
        self.failed_rounds = self.failed_rounds + 1 if share <= _FAILED else 0
        return share * ((self.centre_calls + 1) / (self.centre_successes + 1)) ** 2

    def _coupled_variance(self, noise: RunningNoise) -> float:
        """Return the variance of a difference over the last move, under common random numbers."""
        odd = 0.0 if self.proposal is None else self.proposal.odd_variance
        return min(4 * odd * (self.length / 2) ** COUPLED_POWER, 2 * noise.variance)

    def _judge(self, decrease: Decrease | None) -> bool:
        """Accept the trial unless it failed or is clearly worse, and adapt the trust radius."""
        if decrease is None:
            self.radius = AFTER_SHORTFALL * self.length or self.radius
            return False
        # So short a move shows that x itself is worse than the reference, which must be noted.
        negligible = _BESIDE * (not np.array_equal(self.x, self.reference.point))
        if decrease.sign < 0 and self.length > negligible:
            self.radius = AFTER_RISE * self.length
            return False
        margin = SIGNIFICANT * decrease.error
        if self.length > 0 and decrease.mean + margin < self.gain / 4:
            self.radius = AFTER_SHORTFALL * self.length
        elif decrease.mean > max(margin, self.gain / 2):
            self.radius = max(self.radius, _AFTER_SUCCESS * self.length)
        else:
            # Without proof no move goes beyond the probes, but a radius that chance cut recovers.
            recovered = min(_AFTER_SUCCESS * self.radius, _UNPROVEN_RADIUS) * (decrease.sign == 0)
            self.radius = max(self.radius, min(_AFTER_SUCCESS * self.length, 1), recovered)
        before, self.x = self.reference.point, self.trial
        self.reference = self.reference.updated(self.x, decrease)
        if self.reference.point is not before:
            # What the probes showed about their width belongs to the place that is left behind.
            self.bowl, self.frame.ceiling = BowlEvidence(), np.full(len(before), np.inf)
        return True

    def _go_back(self, problem: Problem) -> None:
        """Return to the reference. The probes have misled, so they are narrowed and forgotten."""
        self.x = self.trial = self.reference.point
        self.reference, self.length, self.gain = Reference(self.x, self.reference.proven), 0.0, 0.0
        self.frame.distrust()
        self._rescale(self.frame.resize(problem, self.x, self.frame.shape))
        self.model = _new_model(problem, self.x, self.frame, self.outputs)

    def _retreat(self, problem: Problem, centre_worked: bool) -> None:
        """After a round without one usable probe, go nearer to x, and probe more narrowly."""
        if centre_worked or self.length == 0:
            self._rescale(self.frame.resize(problem, self.x, self.frame.shape * MOST_SHRINK))
        if self.length > 0:
            # If x is on the edge of the domain, no share of the move will work.
            self.radius = MOST_SHRINK * self.length
            self._backtrack(problem, MOST_SHRINK * (self.failed_rounds == 1))

    def _backtrack(self, problem: Problem, share: float) -> None:
        """Try that `share` of the move instead."""
        self.trial = self.x + share * (self.trial - self.x)
        self.length, self.gain = share * self.length, share * self.gain
        self.radius = min(self.radius, self.length or math.inf)
        if problem.has_constraints:
            near = problem.feasible.nearest(
                self.trial, self.frame.shape, problem.feasible.nonlinear
            )
            self.trial = self.x if near is None else near

    def _advance(
        self,
        problem: Problem,
        noise: RunningNoise,
        floor: float,
        newest: RoundPairs,
        at_x: Array,
        pairs: int,
    ) -> Proposal:
        """Ask the model for a move after a round of `pairs`, and make that the next trial."""
        radius = min(self.radius, _UNPROVEN_RADIUS) if self.below_noise else self.radius
        iterate = Iterate(self.x, self.reference.point, self.frame.shape, radius, noise, floor)
        proposal = self.model.propose(problem, iterate)
        if len(at_x) and not self.outputs:
            proposal = self._or_best_probe(problem, proposal, newest, at_x)
        self.trial, self.length, self.gain = proposal.target, proposal.length, proposal.gain
        self.proposal, self.radius = proposal, radius
        if not (proposal.under_way or lagrangian_noise(noise, self.outputs).absent):
            self.settled_pairs += pairs
            self.radius = min(radius, max(1.0, radius / 2))
        self.gaps = [*self.gaps[1:], _gap(proposal, radius)]
        return proposal

    def _or_best_probe(
        self, problem: Problem, proposal: Proposal, pairs: RoundPairs, at_x: Array
    ) -> Proposal:
        """Return `proposal`, aimed at the round's best probe if that clearly beats its target.

        A model sees no way down from a saddle or a plateau, or with few calls for many coordinates.
        """
        best = int(np.nanargmin(values := pairs.even - np.abs(pairs.odd)))
        probe = pairs.middle[best] - np.sign(pairs.odd[best]) * pairs.half[best]
        error = math.sqrt(2 * pairs.variance * (1 / pairs.count[best] + 1 / len(at_x)))
        sure = np.median(at_x) - values[best] - OUTLIER * error
        if sure <= max(proposal.gain, 0):
            return proposal
        if problem.has_constraints and not problem.feasible.holds(probe):
            return proposal
        length = self.frame.length(probe - self.x)
        return replace(proposal, target=problem.box.clip(probe), length=length, gain=float(sure))

    def _is_negligible(self, problem: Problem, proposal: Proposal, floor: float) -> bool:
        """Return whether a move within the probes' reach is lost in the round-off of f or of x."""
        resolved = _RESOLUTION * np.maximum(np.abs(self.x), problem.step_limits.guesses.min(axis=0))
        unresolved = bool(np.all(np.abs(proposal.target - self.x) <= resolved))
        return proposal.length < 1 and (abs(proposal.gain) <= math.sqrt(floor) or unresolved)

    def _rescale(self, growth: float) -> None:
        """Keep the lengths the same in x, after the frame has grown by the factor `growth`."""
        self.radius, self.length = max(self.radius / growth, _LEAST_RADIUS), self.length / growth


def is_unsettled(gain: float, noise_loss: float, improvement: float) -> bool:
    """Return whether a move's `gain` is beyond all chance, or likely and a part worth having."""
    worth = min(POLISH * improvement, SIGNIFICANT**2 * noise_loss)
    return gain > max(UNDER_WAY * noise_loss, worth)


def _new_model(
    problem: Problem, x: Array, frame: Frame, outputs: list[LimitedOutput]
) -> PolynomialModel | GradientFilter:
    if problem.has_limits:
        return ConstrainedModel(outputs=[replace(own, model=PolynomialModel()) for own in outputs])
    return PolynomialModel() if frame.shape.ndim == 2 else GradientFilter.start(x, frame.shape)


def _gap(proposal: Proposal, radius: float) -> float:
    """Return a cautious estimate of the decrease that remains."""
    if proposal.length > radius / 2:
        # A move that the radius cut short says nothing of how far the minimum is.
        return math.inf
    return _MOVES_TO_COME * proposal.gain + SIGNIFICANT * proposal.noise_loss
