"""How far the probes go: the pilot's reach, and the step that the pilot calibrates."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pcgrad._calibration.formulas import balanced_step
from pcgrad._calibration.running_noise import RunningNoise
from pcgrad._optimizer.models.interface import Advice
from pcgrad._optimizer.models.restricted_model import LEAST_WHOLE
from pcgrad._optimizer.problem import Problem
from pcgrad._typing import Array

# Limits on the change of the reach in one round.
MOST_SHRINK, _MOST_WIDEN = 0.25, 2.0
# After a shrink, the limit on widening starts here and rises by this power a round, so that the
# reach settles rather than swings.
_WARY_WIDEN, _RECOVERY = 1.15, 1.6
# A faint signal takes many calls to show that the probes are too wide. It allows this many
# doublings over the whole budget.
_FAINT_DOUBLINGS = 5
# Probes that have misled are held below this share of their width. The limit rises by the second
# factor a round, since that may have been chance.
_MISLED, _CEILING_RISE = 0.6, 1.01
# Wider probes gain nothing once common random numbers leave them this share of the noise.
_UNCOUPLED = 0.25
# While noise does not matter, the reach follows the length of the moves. It falls by at most the
# first factor after a success and the second after a failure, so as not to collapse onto a kink.
_CONVERGING, _STUCK = 0.1, 0.6
# The reach shrinks by this factor while fewer than this share of the pairs work.
_NEAR_EDGE = 0.7
# The deployed step is at least this share of the reach, or it would say little of the curvature.
_LEAST_STEP = 0.3
# Common random numbers make narrow probes so exact that the moves reveal the curvature instead.
_LEAST_COUPLED_STEP = 0.1
# Constraints keep the moves from revealing anything, and outputs may be noisier than the objective.
_LEAST_RESTRICTED_STEP = 0.6
# Probes reach at most this many times the scale.
_MOST_REACH = 10.0
# Below this share of x, its round-off would blur the probes. At zero, x counts as the second share
# of its lesser scale.
_LEAST_REACH, _NEAR_ZERO = 1e-11, 1e-9


@dataclass
class Frame:
    """The pilot's widest probes are `shape` times a unit vector. A vector stands for a diagonal."""

    shape: Array
    # Per coordinate: the widths at the start, and the least that is of use.
    first_widths: Array
    least: Array
    # The larger of the start's scale and the distance covered while under way.
    scale: Array
    # Wider probes than these have misled.
    ceiling: Array
    # The deployed step, as a share of the pilot's reach.
    step: float = 1.0
    # The most that the reach may grow in the next round.
    widen: float = _MOST_WIDEN

    @classmethod
    def start(cls, problem: Problem, widths: Array, least: Array, dense: bool) -> Frame:
        """Return a frame whose probes move each coordinate by about `widths`."""
        lengths = widths * math.sqrt(problem.dim)
        if problem.integers is not None:
            least = np.maximum(least, LEAST_WHOLE * problem.domain.strides)
        frame = cls(
            _round_shape(problem, lengths) if dense else lengths,
            widths,
            np.maximum(least, problem.min_step),
            np.maximum(problem.scale, widths),
            np.full(problem.dim, np.inf),
        )
        frame.resize(problem, problem.x0, frame.shape)
        return frame

    @property
    def widths(self) -> Array:
        """The root mean square move of each coordinate in the pilot's widest probes."""
        return _widths(self.shape)

    def length(self, move: Array) -> float:
        """Return the length of a `move` in the frame."""
        shape = self.shape
        return float(
            np.linalg.norm(move / shape if shape.ndim == 1 else np.linalg.solve(shape, move))
        )

    def growth(
        self,
        advice: Advice,
        noise: RunningNoise,
        crn: bool,
        accepted: bool,
        worked: float,
        spent: float,
    ) -> float:
        """Return the factor on the reach, after a round that cost the share `spent` of all."""
        widen = self.widen
        if advice.faint and np.median(self.widths / self.first_widths) > 1 / _MOST_WIDEN:
            widen = min(widen, 2 ** min(_FAINT_DOUBLINGS * spent, 1))
        if crn and advice.odd_variance > _UNCOUPLED * noise.variance > 0:
            widen = 1.0
        factor = min(max(advice.headroom, MOST_SHRINK), widen)
        low, high = (_CONVERGING, _MOST_WIDEN) if accepted else (_STUCK, 1.0)
        following = min(max(advice.length, low), high)
        if noise.absent:
            factor = following
        elif advice.under_way:
            factor = max(factor, min(following, 1.0))
        return min(factor, _NEAR_EDGE) if worked < _NEAR_EDGE else factor

    def distrust(self) -> None:
        """Keep the probes narrower than they are now, from the next resizing on."""
        self.ceiling = _MISLED * self.widths

    def recalibrate(
        self, problem: Problem, x: Array, advice: Advice, factor: float, pairs: int
    ) -> float:
        """Set the reach, and the step that is best for `pairs` pooled pairs; return the growth."""
        if advice.under_way:
            self.scale = np.maximum(self.scale, np.abs(x - problem.x0))
        growth = self.resize(problem, x, advice.shape * factor)
        self.widen = _WARY_WIDEN if factor < 1 else min(self.widen**_RECOVERY, _MOST_WIDEN)
        # The paper's rule. Our directions have length 1, not the root of the dimension.
        step = balanced_step(advice.bias, 2 * problem.dim**2 * advice.odd_variance, pairs)
        least = _LEAST_COUPLED_STEP if problem.crn else _LEAST_STEP
        least = _LEAST_RESTRICTED_STEP if problem.restricted else least
        self.step = float(np.clip(step / growth, least, 1.0))
        self.ceiling = self.ceiling * _CEILING_RISE
        return growth

    def resize(self, problem: Problem, x: Array, shape: Array) -> float:
        """Adopt `shape`, as far as the limits at `x` allow; return the growth of the reach."""
        most = np.minimum(
            np.minimum(_MOST_REACH * self.scale, problem.max_step), problem.box.width / 2
        )
        least = _LEAST_REACH * np.maximum(
            np.abs(x), _NEAR_ZERO * problem.step_limits.guesses.min(axis=0)
        )
        before, wanted = self.widths, _widths(shape)
        widths = np.minimum(
            np.maximum(np.minimum(wanted, self.ceiling), np.maximum(least, self.least)), most
        )
        factors = widths / wanted
        self.shape = shape * (factors if shape.ndim == 1 else factors[:, None])
        return float(np.median(widths / before))


def _round_shape(problem: Problem, lengths: Array) -> Array:
    """Return a frame in which the implied coordinates move no further than the others."""
    shape = np.diag(lengths)
    implied = problem.with_implied(shape)[problem.dim :]
    if not implied.any():
        return shape
    implied = implied[implied.any(axis=1)]
    implied *= np.sqrt(np.count_nonzero(implied, axis=1) / np.sum(implied**2, axis=1))[:, None]
    weights, axes = np.linalg.eigh(np.eye(problem.dim) + implied.T @ implied)
    return np.asarray(shape @ (axes / np.sqrt(weights)) @ axes.T)


def _widths(shape: Array) -> Array:
    lengths = shape if shape.ndim == 1 else np.linalg.norm(shape, axis=1)
    return np.asarray(lengths / math.sqrt(len(lengths)))
