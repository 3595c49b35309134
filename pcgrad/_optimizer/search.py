"""The scale search: how far each coordinate can move before the function visibly bends.

One batch measures the noise and probes all coordinates together at a few small steps. From there
each coordinate climbs on its own. When the budget cannot pay for that, coordinates of like size
climb in groups.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pcgrad._optimizer.noise import Noise, clipped_mean, independent, round_off
from pcgrad._optimizer.problem import Problem
from pcgrad._scale import FIRST_RUNG
from pcgrad._typing import Array, Indices, Mask

# The steps of the first batch, as shares of the typical size.
_JOINT_RUNGS = FIRST_RUNG * np.array([1.0, 10.0, 100.0, 1000.0])
# Each rung multiplies the step by this, and so a quadratic's bend by 16.
_CLIMB = 4.0
# The search plans on this share of the budget over this many rungs, and may take twice as much.
_SHARE, _USUAL_RUNGS = 0.08, 4
# Beyond this many repeats of a probe, the rounds make better use of the calls.
_MOST_REPEATS = 32
# Limits on the pairs that measure the noise: enough to see it, and to know it within a fifth.
_LEAST_CENTRES, _MOST_CENTRES = 2, 16
# A bend counts from this many standard errors, which also makes its size worth using.
_VISIBLE = 4.0
# Without noise, a bend counts from this share of the change over a hundredth of the typical size.
_VISIBLE_SHARE = 0.01
# A coordinate that has climbed past its typical size stops at a slope this many times a bend.
_STEEP = 10.0
# Beyond the usual size, a bend must be this many times clearer: a wave could fake a faint one.
_FAR_CLARITY = 4.0
# Grouped coordinates have typical sizes within this factor.
_GROUP_SPAN = 30.0
# A probe spans at most half of the box, so that the point in its middle stays near the start.
_BOX_SHARE = 0.25


@dataclass
class Search:
    """The search's state. Arrays have one entry per coordinate."""

    group: Indices
    # The step to try next, or where `climbing` is over, the step that was found.
    step: Array
    climbing: Mask
    # How much the function changed at the previous rung.
    change: Array
    repeats: int
    centres: int
    calls_left: int
    rungs: int = 0
    # The value at the start, and the least bend that counts.
    level: float = math.nan
    visible: float = math.nan

    @classmethod
    def start(cls, problem: Problem, budget: int) -> Search:
        """Plan a search that takes a small share of `budget`."""
        pairs = _SHARE * budget / 2
        group, size = np.arange(problem.dim), problem.size
        if pairs < problem.dim * _USUAL_RUNGS / 2:
            group, size = _group_by_size(problem)
        repeats = int(np.clip(pairs / _USUAL_RUNGS / (group.max() + 1), 1, _MOST_REPEATS))
        centres = int(np.clip(pairs / _USUAL_RUNGS, _LEAST_CENTRES + problem.crn, _MOST_CENTRES))
        climbing = np.ones(problem.dim, dtype=bool)
        return cls(
            group, size.copy(), climbing, np.zeros(problem.dim), repeats, centres, int(4 * pairs)
        )

    def points(self, problem: Problem, rng: np.random.Generator) -> Array:
        """Return the next batch: pairs around their middles, then pairs at the middles."""
        steps = self._steps(problem)
        box = problem.box
        middles = np.clip(problem.x0, box.lower + steps, box.upper - steps)
        shifted = np.any(middles != problem.x0, axis=1)
        halves = np.repeat(steps, self.repeats, axis=0)
        halves *= rng.integers(2, size=halves.shape, dtype=np.int8) * 2 - 1
        middles = np.repeat(middles, self.repeats, axis=0)
        still = middles[np.repeat(shifted, self.repeats)]
        if self.rungs == 0:
            still = np.vstack([still, np.tile(problem.x0, (self.centres, 1))])
        sides = [np.vstack([middles + halves, still]), np.vstack([middles - halves, still])]
        return box.clip(np.stack(sides, axis=1).reshape(-1, problem.dim))

    def start_values(self, values: Array) -> Array:
        """Return the pairs at x0 among the first batch's `values`."""
        return values[-self.centres :]

    def absorb(self, problem: Problem, values: Array, noise: Noise) -> None:
        """Take the batch's `values`, shape (pairs, 2), and choose the next steps."""
        steps = self._steps(problem)
        if self.rungs == 0:
            observations = independent(self.start_values(values), problem.crn)
            noise.add(observations, problem.crn)
            noise.note_ties(values[: -self.centres].ravel())
            self.level = clipped_mean(observations, math.sqrt(2 * noise.variance()))
        bend, slope = self._read(problem, steps, values, math.sqrt(noise.variance()))
        if self.rungs == 0:
            self._begin_climb(problem, steps, bend, slope, noise, values)
        else:
            self._climb(problem, bend, slope)
        self.rungs += 1
        self.calls_left -= values.size
        # One rung is always climbed: the first batch alone says little.
        if self.rungs > 1 and self.calls_left < 2 * self.repeats * len(self._open_groups()):
            self._give_up(problem, self.climbing)

    @property
    def finished(self) -> bool:
        """Whether every coordinate has its step."""
        return not self.climbing.any()

    def _open_groups(self) -> Indices:
        return np.unique(self.group[self.climbing])

    def _steps(self, problem: Problem) -> Array:
        """Return the size of each probe, one per row."""
        if self.rungs == 0:
            return _allowed(problem, _JOINT_RUNGS[:, None] * self.step)
        return np.where(self.group == self._open_groups()[:, None], self.step, 0.0)

    def _read(
        self, problem: Problem, steps: Array, values: Array, sd: float
    ) -> tuple[Array, Array]:
        """Return the size of each probe's even and odd part; infinite where most calls failed."""
        box = problem.box
        shifted = np.any(
            (problem.x0 < box.lower + steps) | (problem.x0 > box.upper - steps), axis=1
        )
        blocks = values[: (len(steps) + shifted.sum()) * self.repeats].reshape(-1, self.repeats, 2)
        levels = np.array([_typical(block.mean(axis=1), sd) for block in blocks])
        middles = np.full(len(steps), self.level)
        middles[shifted] = levels[len(steps) :]
        slopes = [_typical(np.abs(np.diff(block)[:, 0]) / 2, sd) for block in blocks[: len(steps)]]
        return np.nan_to_num(
            np.abs(levels[: len(steps)] - middles), nan=np.inf, posinf=np.inf
        ), np.array(slopes)

    def _begin_climb(
        self, problem: Problem, steps: Array, bend: Array, slope: Array, noise: Noise, values: Array
    ) -> None:
        error = math.sqrt(noise.variance() * (1 / self.repeats + 1 / self.centres))
        change = np.nan_to_num(slope[-2] + bend[-2], nan=0.0, posinf=0.0)
        least = _VISIBLE_SHARE * change if noise.absent else 0.0
        self.visible = max(_VISIBLE * max(error, round_off(values[np.isfinite(values)])), least)
        # A true bend shows on every wider rung too; an outlier or a chance failure does not.
        straight = np.flatnonzero(bend <= self.visible)
        self.step = steps[min(straight.max(initial=-1) + 1, len(steps) - 1)]

    def _climb(self, problem: Problem, bend: Array, slope: Array) -> None:
        index = np.searchsorted(self._open_groups(), self.group).clip(max=len(bend) - 1)
        bend, slope = bend[index], slope[index]
        change = np.hypot(bend, slope)
        least = self.visible * np.where(self.step > _usual(problem), _FAR_CLARITY, 1.0)
        bent = self.climbing & (bend > least)
        levelled = self.climbing & (self.change > self.visible) & (change < 2 * self.change)
        steep = (slope > _STEEP * self.visible) & (self.step >= problem.size)
        # Step back to where a parabola would just be visible, but not below the previous rung.
        back = np.maximum(np.sqrt(self.visible / np.where(bent, bend, 1.0)), 1 / _CLIMB)
        self.step = self.step * np.where(levelled, 1 / _CLIMB, np.where(bent, back, 1.0))
        self.climbing, self.change = self.climbing & ~(bent | levelled | steep), change
        wider = _allowed(problem, self.step * _CLIMB)
        stuck = ~np.isin(self.group, self.group[wider > self.step])
        self._give_up(problem, self.climbing & stuck)
        self.step = np.where(self.climbing, wider, self.step)

    def _give_up(self, problem: Problem, which: Mask) -> None:
        """Fall back on the typical size, as a function that levels off looks straight from afar."""
        self.step = np.where(which, np.minimum(self.step, _usual(problem) / 2), self.step)
        self.climbing = self.climbing & ~which

    def widths(self) -> Array:
        """Return the step of each coordinate that, taken alone, gives a visible bend."""
        return np.asarray(self.step * np.sqrt(np.bincount(self.group)[self.group]))


def _typical(values: Array, sd: float) -> float:
    finite = values[np.isfinite(values)]
    return clipped_mean(finite, sd) if len(finite) else math.nan


def _usual(problem: Problem) -> Array:
    """Return the step that the inputs make plausible, whatever the function shows."""
    width = problem.box.width
    boxed = np.isfinite(width) & (problem.x_scale is None)
    return np.where(boxed, _BOX_SHARE * width, problem.scale)


def _allowed(problem: Problem, steps: Array) -> Array:
    wanted = np.clip(np.minimum(steps, problem.horizon), problem.min_step, problem.max_step)
    return np.asarray(np.minimum(wanted, _BOX_SHARE * problem.box.width))


def _group_by_size(problem: Problem) -> tuple[Indices, Array]:
    """Return a group and a size for each coordinate.

    Stated scales and box widths are trusted. The entries of x0 are not: within one group they
    differ by chance more often than by their units, so they share their median.
    """
    if problem.x_scale is not None:
        return np.zeros(problem.dim, dtype=np.intp), problem.size
    width = problem.box.width
    boxed = np.isfinite(width)
    band = np.floor(np.log(problem.size.max() / problem.size) / math.log(_GROUP_SPAN))
    group = np.unique(np.where(boxed, -1, band), return_inverse=True)[1]
    unit = np.where(boxed, width, 1.0)
    medians = np.array(
        [np.median((problem.size / unit)[group == k]) for k in range(group.max() + 1)]
    )
    return group, medians[group] * unit
