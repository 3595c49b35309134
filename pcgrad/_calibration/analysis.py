"""All that the samples along some lines say: their smoothness, their noise, their slopes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcgrad._calibration.differences import Differences
from pcgrad._calibration.line import GRID_RATIO, Line
from pcgrad._calibration.noise import NoiseLaw, Scatter, fit_noise
from pcgrad._calibration.posterior import Observations, Posterior, Slopes
from pcgrad._calibration.requests import NoUsablePairs
from pcgrad._calibration.smoothness import APART, Smoothness
from pcgrad._typing import Array, Indices, Mask

# Candidates for the next step, as multiples of the widest that is fitted.
CANDIDATES = GRID_RATIO ** np.arange(-18.0, 4)
# Pairs around one step share some of their roughness, so they count as this many at most.
ROUGH_PAIRS = 30.0
# A stage therefore spreads them over these multiples of its step.
ROUGH_SPREAD = (1, 1 / GRID_RATIO, GRID_RATIO)
# If roughness is a random walk, as that of fixed draws is, its variance at a step is this many
# times the scatter there: 15 times the step over the width of the jitter.
_WALK = 44.0
# That is ruled out once white roughness is likelier by this much, in log evidence. It is high since
# a walk at a few steps often passes for white.
_RULED_OUT = 8.0
# Steps are chosen as if the variance grew with this power at most. It leans them away from the very
# narrow, where a jump in a path would never be met.
_PLANNED_POWER = 1.8
# Most samples of skewed slopes lack their largest values, and so show too little variance. It is
# raised by this many times itself, over the root of its degrees of freedom.
_SKEW_MARGIN = 4.0
# Beyond the quiet steps, a variance is at least this share of the step's own scatter.
_OWN_SHARE = 0.25
# Noise below this share of the function's size is round-off.
_PRECISE_SHARE = 1e-10
# So is noise below this many times the error of rounding.
_ROUNDINGS = 100.0
# An analysis takes at most this many rows, whose posterior then needs some 10 MB.
CHUNK = 48
# The posteriors of more chunks than this are made anew when needed, rather than kept.
_KEPT_CHUNKS = 4
# A stage's pairs are dealt out in this many equal parts. More would be too few at each step.
PARTS = 4
# The parts are revised in turn this many times, after which they rarely change.
_SWEEPS = 2


class Analysis:
    """A row for each of the `lines` and its one of `outputs`, by default the first.

    All must have a usable step, and noise of the same kind.
    """

    def __init__(self, lines: Sequence[Line], outputs: Indices | None = None) -> None:
        self.lines = list(lines)
        self.outputs = np.zeros(len(lines), dtype=np.intp) if outputs is None else outputs
        self.data = Differences.collect(lines, self.outputs)
        self.scatter = Scatter(self.data)
        self.smoothness = Smoothness(self.data, self.scatter)

    @cached_property
    def noise(self) -> NoiseLaw:
        """The law of the noise."""
        data, seen, scatter = self.data, self.smoothness, self.scatter
        top, noise, shown = map(seen.at_last, (data.steps, seen.noise, scatter.pooled))
        return fit_noise(data, top, noise, noise * (noise > shown), scatter.tied, seen.first_break)

    @cached_property
    def top(self) -> Array:
        """The widest step that is fitted, with shape (rows, 1)."""
        return np.asarray((self.data.steps * self.smoothness.fitted).max(axis=1, keepdims=True))

    @cached_property
    def rough(self) -> Mask:
        """Which rows have noise that repeats, and is more than round-off."""
        noise = self.noise
        # The narrowest step is quiet by default, which shows nothing.
        compared = noise.top >= APART * self.data.steps[:, :1]
        return np.asarray((noise.frozen & compared & (noise.floor > self._round_off**2))[:, 0])

    @cached_property
    def precise(self) -> Mask:
        """Which rows have no noise but round-off."""
        variance = self.noise.variance(self.noise.top) + self.data.centre.variance
        return np.asarray((variance <= self._round_off**2)[:, 0])

    @cached_property
    def lone_break(self) -> Array:
        """The step of a break beyond the quiet steps, which is not to be crossed; else inf."""
        first = self.smoothness.first_break
        return np.where(first > self.noise.top[:, 0], first, np.inf)

    @cached_property
    def _round_off(self) -> Array:
        data, seen = self.data, self.smoothness
        sizes = np.abs(data.odd) + np.abs(data.even)
        sizes *= data.steps <= seen.max_smooth_step[:, None]
        size = np.maximum(sizes.max(axis=1, keepdims=True), np.abs(data.centre.mean))
        return np.asarray(
            np.maximum(_PRECISE_SHARE * size, _ROUNDINGS * seen.at_last(data.round_off))
        )

    @property
    def posterior(self) -> Posterior:
        """The posterior under the likelier kind of roughness."""
        return self._fit[0]

    def forget(self) -> None:
        """Free the memory of the posteriors."""
        for name in ("_fit", "_kinds"):
            vars(self).pop(name, None)

    def slopes(self) -> Slopes:
        """Return the slopes, with room in their bias for what the posterior leaves out."""
        value, stderr, bias = self.posterior.slopes()
        if self.rough.any():
            white, walking = self._kinds
            other = walking.slopes()
            # The truth may lie anywhere between the two estimates.
            squares = other.stderr**2 + other.bias**2 + ((other.value - value) / 2) ** 2
            possible = (walking.log_evidence > white.log_evidence - _RULED_OUT)[:, None]
            bias = np.maximum(bias, possible * np.sqrt(np.maximum(squares - stderr**2, 0)))
        return Slopes(value, stderr, bias)

    def forecast(self, pairs: float) -> Array:
        """Return candidate steps, and the slope's variance after `pairs` more pairs at each.

        The two are stacked along the second axis.
        """
        noise, (posterior, walks) = self.noise, self._fit
        most = np.minimum(
            self.data.most, np.maximum(self.lone_break[:, None] / GRID_RATIO, self.top)
        )
        steps = np.clip(self.top * CANDIDATES, np.maximum(self.data.least, noise.least), most)
        counted = len(ROUGH_SPREAD) * self._counted(max(pairs, 1) / len(ROUGH_SPREAD))
        planned = replace(noise, power=np.minimum(noise.power, _PLANNED_POWER)).variance(steps)
        expected = posterior.expected_variance(steps, planned / counted + walks * steps)
        return np.stack([steps, expected], axis=1)

    @property
    def _walks(self) -> Array:
        """The variance per unit of step, were the roughness a random walk."""
        return np.asarray(_WALK * self.noise.floor / self.noise.top * self.rough[:, None])

    @cached_property
    def _kinds(self) -> tuple[Posterior, Posterior]:
        """The posteriors if any roughness is white, and if it is a random walk."""
        white = Posterior(self._observations(0 * self._walks))
        return white, Posterior(self._observations(self._walks)) if self.rough.any() else white

    @cached_property
    def _fit(self) -> tuple[Posterior, Array]:
        """The posterior under the likelier of those in each row, and the walks in it."""
        white, walking = self._kinds
        walks = self._walks * (walking.log_evidence > white.log_evidence)[:, None]
        return (Posterior(self._observations(walks)) if walks.any() else white), walks

    def _counted(self, pairs: Array | float) -> Array:
        return np.asarray(pairs / (1 + self.noise.frozen * pairs / ROUGH_PAIRS))

    def _observations(self, walks: Array) -> Observations:
        """Return the fitted steps, with the covariances of docs/method.md, equation 2."""
        data, noise, centre = self.data, self.noise, self.data.centre
        used = self.smoothness.fitted & (data.steps >= noise.least)
        # Moving the used steps to the front keeps the matrices small.
        order = np.argsort(~used, axis=1, kind="stable")[:, : used.sum(axis=1).max()]
        kept = np.arange(len(used))[:, None], order
        law, counts = noise.variance(data.steps), self._counted(data.counts)
        law *= 1 + (noise.power > 1) * _SKEW_MARGIN / np.sqrt(noise.dof)
        variance = np.where(
            data.steps > noise.top, np.maximum(law, data.odd_scatter * _OWN_SHARE), law
        )
        # Wider steps are made later, so a drift can mimic any term, over all steps at once.
        drift = centre.drift_variance * used.sum(axis=1, keepdims=True)
        even_variance = np.maximum(variance, data.even_scatter) / counts + drift
        at_top = noise.variance(noise.top)
        steps = data.steps[kept]
        identity = np.eye(order.shape[1])
        walk = walks[..., None] * np.minimum(steps[:, :, None], steps[:, None, :])
        # All even parts share the error of the centre's value, whose roughness is that of one call.
        shared = (noise.floor + centre.drift_variance) / np.maximum(centre.pairs, 1)
        shared += 2 * at_top * noise.frozen
        # One-sided pairs all end at the centre, and so share its roughness.
        anchor = at_top * noise.frozen * (data.order == 1) * (not centre.random)
        return Observations(
            used=used[kept],
            steps=steps,
            odd=(data.odd * used)[kept][..., None],
            odd_covariance=(variance / counts)[kept][..., None] * identity
            + walk
            + anchor[..., None],
            even=(
                (data.even * used)[kept],
                even_variance[kept][..., None] * identity + walk + shared[..., None],
            ),
            guesses=data.guesses,
            sizes_are_units=np.full(at_top.shape, bool(self.lines[0].centre.sizes_are_units)),
            order=data.order,
            noise=at_top,
            noise_floor=noise.floor / at_top,
            noise_power=noise.power,
            dof=noise.dof,
        )


class Analyses:
    """The analyses of the `outputs`, by default all, along each line that has no reading for them.

    Attributes
    ----------
    parts : list of (Analysis, ndarray)
        Chunks of rows with one kind of noise, and each row's place among the `lines`.
    complete : bool
        Whether every line has such an output with a usable step.
    """

    def __init__(self, lines: Sequence[Line], outputs: Indices | None = None) -> None:
        self.lines, centre = list(lines), lines[0].centre
        self.shape = centre.outputs, len(lines)
        chosen = np.arange(centre.outputs) if outputs is None else outputs
        facts = [(line.usable.any(axis=1) & ~line.settled, line.noisy) for line in lines]
        wanted, noisy = np.array(
            [np.broadcast_to(own, (2, centre.outputs)) for own in facts]
        ).swapaxes(0, 1)
        self.complete = bool(wanted[:, chosen].any(axis=1).all())
        columns, ranks = np.nonzero(wanted[:, chosen])
        rows = chosen[ranks]
        kinds = 2 * centre.random[rows] + noisy[columns, rows]
        self.parts = [
            (Analysis([lines[k] for k in columns[own]], rows[own]), columns[own])
            for kind in dict.fromkeys(kinds.tolist())
            for own in chunks(np.flatnonzero(kinds == kind))
        ]

    @property
    def imprecise(self) -> Mask:
        """The table of the rows whose noise is more than round-off. Steps are chosen for those."""
        return ~self.table(lambda part: part.precise, True)

    def table(self, read: Callable[[Analysis], Any], missing: Any = np.nan) -> NDArray[Any]:
        """Return what `read` gives for each row, with the axes output and line first."""
        if not self.parts:
            raise NoUsablePairs
        found = []
        for part, _ in self.parts:
            found.append(np.asarray(read(part)))
            if len(self.parts) > _KEPT_CHUNKS:
                part.forget()
        kind = np.result_type(found[0], missing)
        table = np.full(self.shape + found[0].shape[1:], missing, dtype=kind)
        for (part, columns), values in zip(self.parts, found, strict=True):
            table[part.outputs, columns] = values
        return table

    def forecast(self, pairs: float) -> Array:
        """Return the table of `Analysis.forecast`."""
        return self.table(lambda part: part.forecast(pairs))


def chunks(rows: Indices, size: int = CHUNK) -> list[Indices]:
    """Return the `rows` in runs of at most `size`."""
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def best_steps(forecast: Array) -> tuple[Array, Array]:
    """Return the step that teaches the most in each row of a forecast, and the variance after."""
    best = forecast[..., 1:, :].argmin(axis=-1)[..., None]
    found = np.take_along_axis(forecast, best, axis=-1)
    return found[..., 0, 0], found[..., 1, 0]


def leaders(forecast: Array, wanted: Mask, parts: int = PARTS) -> dict[int, float]:
    """Return the outputs at whose best steps to sample, with the share of the pairs for each.

    The choice minimises the sum of the `wanted` outputs' variances, each over what it would reach
    if all pairs were its own. `forecast` has a row for each output.
    """
    rows = np.flatnonzero(wanted)
    if len(rows) <= 1:
        return dict.fromkeys(rows.tolist(), 1.0)
    logs = np.log(forecast[rows])
    best, least = best_steps(logs)
    losses = [np.interp(best, steps, after, right=after.max()) for steps, after in logs]
    # The precision of output i if all pairs go to the best step of output j.
    gains = np.exp(least[:, None] - np.array(losses)) + np.finfo(float).eps
    chosen = [int((1 / gains).sum(axis=0).argmin())] * parts
    for part in [*range(parts)] * _SWEEPS:
        others = gains[:, chosen[:part] + chosen[part + 1 :]].sum(axis=1, keepdims=True)
        chosen[part] = int((1 / (others + gains)).sum(axis=0).argmin())
    return {int(rows[j]): chosen.count(j) / parts for j in sorted(set(chosen))}


def preferring(known: Mask, preferred: Mask) -> Mask:
    """Return the `known` outputs that are `preferred`, or all of them where none is."""
    both = known & preferred
    return np.where(both.any(axis=0), both, known)
