"""The scale search: how far each coordinate can move before the function visibly bends.

One batch measures the noise and probes all coordinates together at a few small steps. From there
each coordinate climbs on its own. When the budget cannot pay for that, coordinates of like size
climb in groups.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pcgrad._optimizer.noise import Noise, clipped_mean, independent, is_discrete, round_off
from pcgrad._optimizer.problem import Problem
from pcgrad._scale import FIRST_RUNG
from pcgrad._typing import Array, Indices, Mask

# The steps of the first batch, as shares of the typical size.
_JOINT_RUNGS = FIRST_RUNG * np.array([1.0, 10.0, 100.0, 1000.0])
# A smaller budget pays for the last of those steps only.
_FULL_SEARCH_BUDGET = 100
# Over a tenfold step a kink's bend grows tenfold, and that of roughness not at all.
_SLOWEST_GROWTH = math.sqrt(10)
# Each rung multiplies the step by the first factor, or by the second to confirm a hint of a bend.
_CLIMB, _CAREFUL_CLIMB = 4.0, 2.0
# The search plans on this share of the budget over this many rungs, and may take twice as much.
_SHARE, _USUAL_RUNGS = 0.07, 4
# Beyond this many repeats of a probe, the rounds make better use of the calls.
_MOST_REPEATS = 32
# Limits on the pairs that measure the noise: enough to see it, and to know it within a tenth.
_LEAST_CENTRES, _MOST_CENTRES = 2, 32
# A change is visible from this many standard errors.
_VISIBLE = 3.5
# Without noise, it is from this share of the change over a tenth of the typical size.
_VISIBLE_SHARE = 0.03
# Of so many probes some must mislead, so a bend takes two rungs in a row: a hint, then a proof.
# Beyond the problem's scale the proof must be clearer, as a wave could fake a faint one.
_HINT, _PROOF, _FAR_PROOF = 0.6, 1.5, 6.0
# A visible change that grows by less than this from one rung to the next has levelled off.
_LEVELLED = 1.3
# A coordinate that has climbed past its typical size stops at a slope this many times visible.
_STEEP = 10.0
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
    # The bend and the whole change at the previous rung, in units of `visible`.
    bend: Array
    change: Array
    # The sizes of the batches: steps and pairs at x0 in the first, and repeats of every probe.
    first_rungs: int
    centres: int
    repeats: int
    calls_left: int
    batches: int = 0
    # The value at x0, and the least change that is visible.
    level: float = math.nan
    visible: float = math.nan

    @classmethod
    def start(cls, problem: Problem, budget: int) -> Search:
        """Plan a search that takes a small share of `budget`."""
        per_rung = _SHARE * budget / 2 / _USUAL_RUNGS
        alone = 2 * per_rung >= problem.dim
        group, size = (np.arange(problem.dim), problem.size) if alone else _group_by_size(problem)
        return cls(
            group,
            size,
            climbing=np.ones(problem.dim, dtype=bool),
            bend=np.zeros(problem.dim),
            change=np.zeros(problem.dim),
            first_rungs=len(_JOINT_RUNGS) if budget >= _FULL_SEARCH_BUDGET else 1,
            centres=int(np.clip(per_rung, _LEAST_CENTRES, _MOST_CENTRES)),
            repeats=int(np.clip(per_rung / (group.max() + 1), 1, _MOST_REPEATS)),
            calls_left=int(2 * _SHARE * budget),
        )

    def points(self, problem: Problem, rng: np.random.Generator) -> Array:
        """Return the next batch: the probes, then pairs at middles that a bound has shifted."""
        steps = self._steps(problem)
        middles = _middles(problem, steps)
        halves = steps * (rng.integers(2, size=problem.dim) * 2.0 - 1.0)
        still = middles[np.any(middles != problem.x0, axis=1)]
        sides = [np.vstack([middles + halves, still]), np.vstack([middles - halves, still])]
        pairs = np.repeat(np.stack(sides, axis=1), self.repeats, axis=0)
        at_start = np.tile(problem.x0, (2 * self.centres if self.batches == 0 else 0, 1))
        return problem.box.clip(np.vstack([pairs.reshape(-1, problem.dim), at_start]))

    def start_values(self, values: Array) -> Array:
        """Return the pairs at x0 among the first batch's `values`."""
        return values[-self.centres :]

    def absorb(self, problem: Problem, values: Array, noise: Noise) -> Noise:
        """Take the batch's `values`, shape (pairs, 2), and choose the next steps.

        Returns the noise as now known.
        """
        if self.batches == 0:
            noise = self._begin(problem, values, noise)
        else:
            self._climb(problem, *self._read(problem, values, noise))
        self.batches += 1
        self.calls_left -= values.size
        return noise

    def goes_on(self, problem: Problem, calls: int) -> bool:
        """Return whether another batch is needed, and fits in `calls` and the search's share."""
        if not self.climbing.any():
            return False
        steps = self._steps(problem)
        shifted = np.any(_middles(problem, steps) != problem.x0, axis=1)
        cost = 2 * self.repeats * (len(steps) + int(shifted.sum()))
        # One rung is climbed whatever its share: the first batch alone says little.
        return cost <= (calls if self.batches == 1 else min(calls, self.calls_left))

    def widths(self, problem: Problem) -> Array:
        """Return the step of each coordinate that, taken alone, would give a visible bend."""
        step = np.where(self.climbing, _plausible(problem, self.step), self.step)
        return np.asarray(step * np.sqrt(np.bincount(self.group)[self.group]))

    def _open_groups(self) -> Indices:
        return np.unique(self.group[self.climbing])

    def _steps(self, problem: Problem) -> Array:
        """Return the size of each probe, one per row."""
        if self.batches == 0:
            return _allowed(problem, _JOINT_RUNGS[-self.first_rungs :, None] * self.step)
        return np.where(self.group == self._open_groups()[:, None], self.step, 0.0)

    def _read(self, problem: Problem, values: Array, noise: Noise) -> tuple[Array, Array]:
        """Return the size of each probe's even and odd part: infinite and 0 if it failed."""
        steps, sd = self._steps(problem), math.sqrt(noise.variance)
        shifted = np.any(_middles(problem, steps) != problem.x0, axis=1)
        probes = len(steps)
        blocks = values[: (probes + shifted.sum()) * self.repeats].reshape(-1, self.repeats, 2)
        levels = np.array([_typical(block, sd) for block in blocks.mean(axis=2)])
        slopes = np.array([_typical(block, sd) for block in np.diff(blocks[:probes])[..., 0] / 2])
        middles = np.full(probes, self.level)
        middles[shifted] = levels[probes:]
        bends = np.abs(levels[:probes] - middles)
        return np.where(np.isnan(bends), np.inf, bends), np.nan_to_num(np.abs(slopes))

    def _begin(self, problem: Problem, values: Array, noise: Noise) -> Noise:
        """Learn the noise, and the rung to climb from, from the first batch."""
        observations = independent(self.start_values(values), problem.crn)
        noise = noise.updated(observations, problem.crn, is_discrete(values[: -self.centres]))
        self.level = clipped_mean(observations, math.sqrt(2 * noise.variance))
        bend, slope = self._read(problem, values, noise)
        resolution = _VISIBLE * round_off(values[np.isfinite(values)])
        if noise.absent and _is_rough(bend, resolution):
            noise = Noise(float(np.mean(bend[:2] ** 2)), rough=True)
        variance = noise.variance / self.repeats + noise.of_mean(len(observations), problem.crn)
        visible = _VISIBLE * math.sqrt(variance)
        if noise.absent:
            # Any bend is visible, but wide probes see past steps and kinks.
            visible = _VISIBLE_SHARE * np.hypot(slope, bend)[np.isfinite(bend)].max(initial=0)
        self.visible = max(visible, resolution, math.sqrt(np.finfo(np.float64).tiny))
        # A true bend shows on every wider rung too; an outlier or a chance failure does not.
        last_straight = np.flatnonzero(bend <= self.visible).max(initial=-1)
        self.step = self._steps(problem)[min(last_straight + 1, len(bend) - 1)]
        return noise

    def _climb(self, problem: Problem, bend: Array, slope: Array) -> None:
        index = np.searchsorted(self._open_groups(), self.group).clip(max=len(bend) - 1)
        bend, slope = bend[index] / self.visible, slope[index] / self.visible
        change, far = np.hypot(bend, slope), self.step > problem.scale
        bent = (self.bend > _HINT) & (bend > np.where(far, _FAR_PROOF, _PROOF))
        stalled = (self.change > 1) & (change < _LEVELLED * self.change) & np.isfinite(self.change)
        levelled = stalled & (self.step > problem.scale / 2) & ~bent
        steep = (slope > _STEEP) & (self.step >= problem.size) & (bend <= _HINT)
        # A parabola would be just visible here. It is no lower than the last straight rung.
        shrink = np.clip(np.minimum(bend, 2 * _CAREFUL_CLIMB**2 * self.bend), 1, None) ** -0.5
        found = self.step * np.maximum(shrink, 1 / (_CLIMB * _CAREFUL_CLIMB))
        wider = _allowed(problem, self.step * np.where(bend > _HINT, _CAREFUL_CLIMB, _CLIMB))
        # At its limit a group repeats a rung only to prove a fresh hint.
        at_limit = ~np.isin(self.group, self.group[wider > self.step])
        stuck = at_limit & ((bend <= _HINT) | (self.bend > _HINT))
        self.step = np.select(
            [~self.climbing, bent, levelled, steep, stuck],
            [
                self.step,
                found,
                _plausible(problem, self.step / _CLIMB),
                self.step,
                _plausible(problem, self.step),
            ],
            wider,
        )
        self.climbing = self.climbing & ~(bent | levelled | steep | stuck)
        self.bend, self.change = bend, change


def _typical(values: Array, sd: float) -> float:
    finite = values[np.isfinite(values)]
    return clipped_mean(finite, sd) if len(finite) else math.nan


def _is_rough(bends: Array, least: float) -> bool:
    """Return whether the first rungs' bends grow more slowly than even a kink's would."""
    if len(bends) < 3 or not np.isfinite(bends[:3]).all():
        return False
    return bool(bends[0] > least and np.any(bends[1:3] < _SLOWEST_GROWTH * bends[:2]))


def _middles(problem: Problem, steps: Array) -> Array:
    return np.asarray(np.clip(problem.x0, problem.box.lower + steps, problem.box.upper - steps))


def _allowed(problem: Problem, steps: Array) -> Array:
    wanted = np.clip(np.minimum(steps, problem.horizon), problem.min_step, problem.max_step)
    return np.asarray(np.minimum(wanted, _BOX_SHARE * problem.box.width))


def _plausible(problem: Problem, steps: Array) -> Array:
    """Limit steps that found no bend, since a function that levels off looks straight from afar."""
    return np.asarray(np.minimum(steps, problem.scale / 2))


def _group_by_size(problem: Problem) -> tuple[Indices, Array]:
    """Return a group and a size for each coordinate.

    Stated scales and box widths are trusted. The entries of x0 are not: within one group they
    differ by chance more often than by their units, so they share their median.
    """
    if problem.x_scale is not None:
        return np.zeros(problem.dim, dtype=np.intp), problem.size
    boxed = np.isfinite(problem.box.width)
    band = np.floor(np.log(problem.size.max() / problem.size) / math.log(_GROUP_SPAN))
    group = np.unique(np.where(boxed, -1, band), return_inverse=True)[1]
    unit = np.where(boxed, problem.box.width, 1.0)
    sizes = problem.size / unit
    medians = np.array([np.median(sizes[group == k]) for k in range(group.max() + 1)])
    return group, medians[group] * unit
