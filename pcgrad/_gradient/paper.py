"""The paper's Algorithms 1 to 5: one pilot, one step, and a plain average of new pairs."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pcgrad._calibration.analysis import Analysis, best_steps, preferring
from pcgrad._calibration.calibrator import DELTA1_OVER_BEST, LEAST_SEARCH, Calibrator, Stage
from pcgrad._calibration.formulas import (
    LEAST_PILOT_PAIRS,
    PilotDesign,
    curvature_weights,
    pilot_variance,
    simultaneous_step,
)
from pcgrad._calibration.limits import Subspace
from pcgrad._calibration.line import Line
from pcgrad._calibration.requests import Asking, NoUsablePairs, Request, Rounds, share
from pcgrad._calibration.running_noise import round_off
from pcgrad._calibration.signs import random_signs
from pcgrad._calibration.sums import Centre, Moments
from pcgrad._gradient.coordinate import remarkable
from pcgrad._gradient.design import Calibration, Estimate, Findings, Quotients
from pcgrad._typing import Array

# Two deployed pairs are the least that give a standard error.
_LEAST_DEPLOYED = 2
# The search's samples serve nothing else here, so it gets less of the pairs than usual.
_SEARCH_SHARE = 0.4
# The truncation in the proof of Theorem 2, as multiples of the wider pilot step. It acts where a
# function has no curvature or no noise, and the formula gives infinity or zero.
_TRUNCATION = np.array([1e-3, 10.0])
# Values from the head of a batch that are enough to tell the precision of the function's output.
_PRECISION_SAMPLE = 16
# The signs that one word of random bits gives.
_WORD_BITS = 64


def least_pairs(design: PilotDesign) -> int:
    """Return the fewest pairs that one `PaperEstimate` can work with."""
    return LEAST_PILOT_PAIRS + _LEAST_DEPLOYED + (LEAST_SEARCH if design.delta1 is None else 0)


class PaperEstimate:
    """Algorithm 1 in a subspace of one coordinate, and Algorithm 5 in a subspace of several.

    All outputs get the same steps: the narrowest that any with noise asks for.
    """

    adapts = False

    def __init__(self, subspace: Subspace, pairs: int, design: PilotDesign) -> None:
        # The paper's steps follow its formulas, whatever the sign of x.
        subspace = replace(subspace, released=True)
        self.subspace, self.design, self.index = subspace, design, subspace.index
        self._pairs = self.left = pairs
        self._least, self._most = subspace.least, subspace.most
        self._edge = self._rough = np.full((1, 1), np.inf)
        self._centre, self._pilot = Centre(subspace.limits), list[Sample]()
        self._deployed: Sample | None = None

    @property
    def level(self) -> Moments:
        return self._centre.even if self._centre.even.count.any() else self._pilot[-1].level

    def pilot(self, rng: np.random.Generator) -> Rounds:
        if self.design.delta1 is None:
            delta1 = yield from self._search(rng)
        else:
            delta1 = self.subspace.in_steps(self.design.delta1)
        self.left = int(min(self.left, self.subspace.limits.account.left / 2))
        size = min(self.design.size(self._pairs), 2 * ((self.left - _LEAST_DEPLOYED) // 2))
        relative = self.design.steps(size)
        widest = self._clip(delta1 * relative[0])
        counts = share(size, len(relative))
        if len(self.index) > 1 and counts[-1] > 1:
            # Only the same directions at every step cancel the gradient from the curvature.
            counts[:] = counts[-1]
        seed, steps = _draw_seed(rng), widest * relative / relative[0]
        self._pilot = [Sample(self.subspace, self.subspace.clip(step), seed) for step in steps]
        self.left -= int(counts.sum())
        yield [_Pairs(own, n) for own, n in zip(self._pilot, counts.tolist(), strict=True)]

    def stage(self, stage: Stage, rng: np.random.Generator) -> Rounds:
        self.left = stage.pairs
        self._deployed = self._deployed or Sample(self.subspace, self._step(), _draw_seed(rng))
        # There is nothing to recalibrate, so only a tolerance is a reason to stop halfway.
        pairs = stage.pairs // (1 if stage.growth is None else stage.left) or 1
        self.left -= pairs
        yield [_Pairs(self._deployed, pairs)]

    def missing_pairs(self, growth: Array) -> float:
        made = 0 if self._deployed is None else self._deployed.made
        return float(max(made, self.left) * growth.max())

    def calibration(self) -> Calibration:
        scale, curvature = self.subspace.scale, self._curvature()[0]
        return Calibration(
            self._step() * scale + 0 * curvature,
            curvature / scale ** (self.subspace.order + 1),
            self._noise_variance() + 0 * scale,
        )

    def estimate(self) -> Estimate:
        # Until the deployment has values, as after an interrupt, the pilot's narrow step stands in.
        samples = [own for own in (self._deployed, *self._pilot[-1:]) if own and own.is_usable]
        if not samples:
            raise NoUsablePairs
        sample = samples[0]
        count, steps = sample.counts, sample.step * self.subspace.scale
        stderr = np.sqrt(sample.variances / count + sample.round_off**2)
        # The step is widest when the pilot underrates the curvature, so its error must count too.
        bias = np.hypot(*self._curvature()) * sample.step ** (self.subspace.order + 1)
        known = 0 * stderr
        return Estimate(
            sample.means / steps + known,
            stderr / steps,
            bias / steps,
            steps + known,
            count - 1 + known,
        )

    def findings(self) -> Findings:
        samples = [own for own in (*self._pilot, self._deployed) if own and own.made]
        lows, highs = np.array([sample.range for sample in samples]).swapaxes(0, 1)
        constant = np.fmin.reduce(lows) == np.fmax.reduce(highs)
        scale = self.subspace.scale * np.ones_like(constant)
        edge, rough = self._edge * scale, self._rough * scale
        return Findings(self.index, edge, constant + 0 * scale, rough, np.inf * scale)

    def quotients(self, coordinate: int, output: int) -> Quotients:
        column, samples = int(np.searchsorted(self.index, coordinate)), self._pilot[::-1]
        steps = np.array([sample.step for sample in samples]) * self.subspace.scale[column]
        means = np.array([sample.means[output, column] for sample in samples])
        errors = np.sqrt([(s.variances / s.counts)[output, column] for s in samples])
        return Quotients(steps, means / steps, errors / steps, self.subspace.order)

    def analyses(self) -> list[Analysis]:
        return []

    def _search(self, rng: np.random.Generator) -> Asking[float]:
        """Return a delta1 from the scale search, whose samples serve nothing else."""
        dim = len(self.index)
        signs = random_signs(dim, rng) if dim > 1 else np.ones(1)
        line = Line(self._centre, self.subspace, signs)
        spare = self.left - LEAST_PILOT_PAIRS - _LEAST_DEPLOYED
        pairs = min(max(int(_SEARCH_SHARE * self.left), LEAST_SEARCH), spare)
        calibrator = Calibrator([line], pairs, self.design, self.left)
        yield from calibrator.search(pairs)
        self.left -= pairs - calibrator.left
        found, self._edge = calibrator.analyses, line.edge[:, None]
        self._rough = found.table(remarkable)[..., 1]
        steps = best_steps(found.forecast(self.left / dim))[0]
        wanted = preferring(np.isfinite(steps), found.imprecise)
        wanted = preferring(wanted, line.sums.failed.sum(axis=1, keepdims=True) == 0)
        output = int(np.where(wanted, steps, np.inf).argmin())
        # Stay among the steps that are known to work, and above a rounded function's resolution.
        self._most = line.widest[output]
        if found.table(lambda a: a.noise.frozen, False)[output].any():
            self._least = min(steps[output, 0], self._most)
        return float(DELTA1_OVER_BEST * steps[output, 0])

    def _clip(self, step: float) -> float:
        return min(max(step, self._least), self._most)

    def _noise_variance(self) -> Array:
        if not self._pilot[0].is_usable:
            raise NoUsablePairs
        return pilot_variance(self._pilot[0].variance, self.subspace.order)

    def _curvature(self) -> tuple[Array, Array]:
        """Return each output's B, or each G_i / 6, and the standard error that noise gives it."""
        samples, steps = self._pilot, np.array([sample.step for sample in self._pilot])
        if not all(np.isfinite(sample.counts).any() for sample in samples):
            raise NoUsablePairs
        counts = np.hstack([sample.counts for sample in samples])
        weights = np.array([curvature_weights(steps, own, self.subspace.order) for own in counts])
        variance = samples[0].variance * (weights**2 / counts).sum(axis=1, keepdims=True)
        means = np.array([sample.means for sample in samples])
        return np.einsum("js,sjp->jp", weights, means), np.sqrt(variance)

    def _step(self) -> float:
        noise, curvatures = self._noise_variance()[:, 0], self._curvature()[0]
        steps = simultaneous_step(curvatures, noise, self.left, self.subspace.order)
        step = steps[preferring(~np.isnan(steps), noise > 0)].min(initial=np.inf)
        return self._clip(float(np.clip(step, *_TRUNCATION * self._pilot[0].step)))


def _draw_seed(rng: np.random.Generator) -> int:
    return int(rng.bit_generator.random_raw())


class Sample:
    """Pairs at one step. In several coordinates, `seed` draws a Rademacher direction for each.

    Its arrays have a row for each output, which is NaN while too few pairs have worked.
    """

    def __init__(self, subspace: Subspace, step: float, seed: int) -> None:
        self.subspace, self.step, self._seed, self.made = subspace, step, seed, 0
        self.round_off = np.zeros((1, 1))
        # The least value and the greatest.
        self.range = np.full((2, 1, 1), np.nan)
        self.level, self._differences = Moments(), Moments()
        self._products = np.zeros((1, len(subspace.index)))

    @property
    def counts(self) -> Array:
        """The pairs that worked."""
        return np.where(self._differences.count > 0, self._differences.count, np.nan)[:, None]

    @property
    def is_usable(self) -> bool:
        """Whether some output has the two pairs that give a variance."""
        return bool(np.any(self.counts > 1))

    @property
    def means(self) -> Array:
        """The mean of each coordinate's sign times the difference."""
        return self._products / self.counts

    @property
    def variance(self) -> Array:
        """The sample variance of the differences."""
        return np.where(self.counts > 1, self._differences.variance[:, None], np.nan)

    @property
    def variances(self) -> Array:
        """The sample variances that go with `means`."""
        if len(self.subspace.index) == 1:
            return self.variance
        mean, counts = self._differences.mean[:, None], self.counts
        offset = (mean - self.means) * (mean + self.means) * counts / np.maximum(counts - 1, 1)
        return np.asarray(np.maximum(self.variance + offset, 0))

    def signs(self, start: int, stop: int) -> Array:
        """Return the directions of pairs `start` to `stop`."""
        dim = len(self.subspace.index)
        if dim == 1:
            return np.ones((stop - start, 1))
        # Rows sit at fixed places in the stream, so that any of them can be made again on demand.
        words = math.ceil(dim / _WORD_BITS)
        raw = np.random.PCG64(self._seed).advance(start * words).random_raw((stop - start, words))
        return np.unpackbits(raw.astype("<u8").view(np.uint8), axis=1, count=dim) * 2.0 - 1.0

    def add(self, values: Array) -> None:
        """Take the values of the next pairs, with shape (pairs, 2, outputs)."""
        differences = (values[:, 0] - values[:, 1]).T / self.subspace.order
        usable, signs = np.isfinite(differences), self.signs(self.made, self.made + len(values))
        self._differences.add(differences.T)
        self.subspace.limits.account.varied |= bool(self._differences.squares.any())
        self._products = self._products + np.where(usable, differences, 0) @ signs
        heads = [own[np.isfinite(own)] for own in values[:_PRECISION_SAMPLE, 0].T]
        errors = [[round_off(head) / 2 if len(head) else 0] for head in heads]
        calls = values.reshape(-1, len(differences), 1)
        low, high = np.fmin.reduce(calls), np.fmax.reduce(calls)
        self.range = np.array([np.fmin(self.range[0], low), np.fmax(self.range[1], high)])
        self.round_off, self.made = np.maximum(self.round_off, errors), self.made + len(values)


class _Pairs(Request):
    elastic = True

    def __init__(self, sample: Sample, pairs: int) -> None:
        super().__init__(pairs)
        self._sample, self._first = sample, sample.made
        self.shuffled = len(sample.subspace.index) > 1

    def points(self, start: int, stop: int) -> Array:
        signs = self._sample.signs(self._first + start, self._first + stop)
        return self._sample.subspace.pairs(self._sample.step * signs)

    def record(self, start: int, values: Array) -> None:
        self._sample.add(values)
        self._sample.level.add(values.mean(axis=1))
