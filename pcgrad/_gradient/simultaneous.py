"""The refined simultaneous estimate: a scale per coordinate, then orthogonal blocks in stages.

Each coordinate's quotients enter the same posterior as a single direction's. Random directions give
its prior, and the coordinates lend each other their evidence.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from pcgrad._calibration.analysis import (
    CANDIDATES,
    CHUNK,
    PARTS,
    ROUGH_PAIRS,
    Analyses,
    Analysis,
    best_steps,
    leaders,
    preferring,
)
from pcgrad._calibration.calibrator import LEAST_SEARCH, Calibrator, Stage
from pcgrad._calibration.formulas import (
    LEAST_PILOT_PAIRS,
    PilotDesign,
    curvature_weights,
    pilot_variance,
)
from pcgrad._calibration.limits import Subspace
from pcgrad._calibration.line import GRID_RATIO, Line
from pcgrad._calibration.posterior import Observations, Posterior, slopes_in_chunks
from pcgrad._calibration.requests import Asking, NoUsablePairs, Request, Rounds, deal, whole_pairs
from pcgrad._calibration.scales import (
    BEND_OVER_STEP,
    SHORTEST_SEARCH,
    ScaleSearch,
    guessed_subspace,
)
from pcgrad._calibration.signs import LEAST_ORDER, order_at_least, random_signs
from pcgrad._calibration.sums import Centre, Moments
from pcgrad._gradient.blocks import BlockFit, Blocks
from pcgrad._gradient.coordinate import remarkable
from pcgrad._gradient.design import Calibration, Estimate, Findings, Quotients
from pcgrad._typing import Array, Indices, Mask

# A search along one direction, and a smallest block.
LEAST_PAIRS = 16
# A block has at least this many pairs, to tell its own noise.
_LEAST_BLOCK = 8
# The pilot's blocks may take this share of what the searches leave.
_PILOT_SHARE = 0.5
# delta1 over the best plain step. Wide blocks let the bias be extrapolated away, so it rises with
# the root of the pairs that are left per pair of the pilot, between these limits.
_DELTA1_RANGE = (2.0, 6.0)
# A block's residuals show mixed derivatives once their variance is this many times the noise's.
_CHANCE_EXCESS = 2.0
# An output that bends has no use for blocks beyond this many times the widest step that it could
# fit. Only an output with a wider scale asks for those.
_OUT_OF_REACH = 6.0

# The random directions get this share of the pairs, since they only set the step of the blocks.
_SEARCH_SHARE = 0.1
# Each needs a search, and two pairs for the centre.
_PAIRS_EACH = LEAST_SEARCH + 2
# One direction can miss a ridge. This many rarely all do.
_MOST_DIRECTIONS = 8
# More pairs than this would be better spent in blocks.
_MOST_SEARCHED = 160
# Directions that end this many times short of a plausible scale have another step to climb.
_SHORT = 4.0
# They get as many pairs again for that, but at most this share, which the blocks can spare.
_SPARE_SHARE = 0.125

# By output, and then by ascending step.
_Fits: TypeAlias = dict[int, dict[float, BlockFit]]


def _block_size(dim: int) -> int:
    return order_at_least(max(dim + 1, _LEAST_BLOCK))


class JointSearch:
    """Searches along random directions, with a small part of `pairs`.

    Its arrays have a row for each output, which is NaN if that has no usable step.
    """

    def __init__(
        self,
        centre: Centre,
        subspace: Subspace,
        pairs: int,
        design: PilotDesign,
        guess: float | None,
        rng: np.random.Generator,
    ) -> None:
        self._dim = len(subspace.index)
        # In a part of a block, each slope has the others for noise.
        block = _block_size(self._dim)
        room = pairs - (block if pairs - block >= SHORTEST_SEARCH else LEAST_ORDER)
        least = min(_PAIRS_EACH, room)
        self._pairs = min(max(int(_SEARCH_SHARE * pairs), least), _MOST_SEARCHED, room)
        self._spare = min(self._pairs, int(_SPARE_SHARE * pairs), room - self._pairs)
        count = min(max(self._pairs // _PAIRS_EACH, 1), _MOST_DIRECTIONS)
        signs = random_signs((count, self._dim), rng)
        lines = [Line(centre, subspace, row, guess) for row in signs]
        self.calibrator = Calibrator(lines, self._pairs, design)

    @property
    def spent(self) -> int:
        """The pairs that the directions took."""
        return self._pairs - self.calibrator.left

    @property
    def step_range(self) -> tuple[Array, Array]:
        """The narrowest step that sees past any roughness, and the widest that is allowed."""
        allowed = self.calibrator.lines[0].subspace.least
        least = np.fmin.reduce(
            self.calibrator.analyses.table(lambda a: a.noise.least[:, 0]), axis=1
        )
        most = self.calibrator.analyses.table(lambda a: a.data.most[:, 0])
        return np.maximum(least, allowed), np.fmin.reduce(most, axis=1)

    @property
    def top(self) -> Array:
        """The widest step that a typical direction could fit."""
        tops = np.sort(self.calibrator.analyses.table(lambda a: a.top[:, 0]), axis=1)
        rows, count = np.arange(len(tops)), np.isfinite(tops).sum(axis=1)
        return np.asarray((tops[rows, (count - 1) // 2] + tops[rows, count // 2]) / 2)

    def shows(self, read: Callable[[Analysis], Any]) -> Mask:
        """Return the outputs for which `read` is true along some direction."""
        return np.asarray(self.calibrator.analyses.table(read, False).any(axis=1))

    def run(self) -> Rounds:
        """Search, and spend what is left on a pilot."""
        found = self.calibrator
        yield from found.search(found.planned)
        given = found.design.delta1 is not None
        if not given and self._spare and self._is_unfinished:
            # Blocks at a step far below the scale would lose much more than these pairs.
            left, found.left = found.left, found.left + self._spare
            yield from found.search(max(self._spare // len(found.lines), 1))
            self._pairs += self._spare - max(found.left - left, 0)
            found.left = min(found.left, left)
        if given or 2 * found.left > LEAST_PILOT_PAIRS * len(found.lines):
            yield from found.pilot()

    @property
    def _is_unfinished(self) -> bool:
        """Whether the pairs ran out before any bend, and well short of a plausible scale."""
        lines = self.calibrator.lines
        ends = [min(max(own.guesses), own.most.max()) for own in lines]
        short = any(
            0 < _SHORT * own.widest.max() < end for own, end in zip(lines, ends, strict=True)
        )
        return short and not any(part.smoothness.bent.any() for part, _ in Analyses(lines).parts)

    def noise(self, steps: Array) -> Array:
        """Return the variance of a pair's odd part at `steps`."""
        return self._mean(lambda a, own: a.noise.variance(own), steps)

    def bias(self, steps: Array) -> Array:
        """Return one coordinate's share of the bias that the directions' quotients have."""
        return np.sqrt(
            self._mean(lambda a, own: a.posterior.typical_bias(own) ** 2, steps) / self._dim
        )

    def forecast(self, pairs: int, most: Array) -> Array:
        """Return steps up to `most`, and the MSE of a plain average of `pairs` at each."""
        steps = self.top[:, None] * np.minimum(CANDIDATES, 1)
        steps = np.clip(steps, self.step_range[0][:, None], most[:, None])
        errors = self.bias(steps) ** 2 + self.noise(steps) / max(pairs, 1) / steps**2
        return np.stack([steps, errors], axis=1)

    def _mean(self, read: Callable[[Analysis, Array], Array], steps: Array) -> Array:
        """Average over the directions what `read` gives at each output's steps, or at the same."""
        steps = np.broadcast_to(steps, (self.calibrator.centre.outputs, steps.shape[-1]))
        table = self.calibrator.analyses.table(lambda a: read(a, steps[a.outputs]))
        count = np.isfinite(table).sum(axis=1)
        return np.asarray(np.nansum(table, axis=1) / np.where(count > 0, count, np.nan))


class Simultaneous:
    """Estimates the partial derivatives in `index` from pairs that move all of them."""

    adapts = False
    # Whether separate pairs may take its place, once its searches show them to be better.
    is_optional = False

    def __init__(
        self, centre: Centre, index: Indices, side: Array, pairs: int, design: PilotDesign
    ) -> None:
        self.index, self.pairs, self.left, self.design = index, pairs, pairs, design
        self.subspace = guessed_subspace(centre.limits, index, side, design)
        self.centre, self.scales = centre, ScaleSearch(self.subspace, pairs)
        self.searches_scales = len(self.scales.groups) > 1 and design.delta1 is None
        self._joint: JointSearch | None = None
        self._edge, self._most = np.full(len(index), np.inf), np.full(1, np.inf)
        self._block = _block_size(len(index))
        self._blocks: dict[float, Blocks] = {}

    @property
    def joint(self) -> JointSearch:
        """The search along random directions."""
        if self._joint is None:
            raise NoUsablePairs
        return self._joint

    @property
    def level(self) -> Moments:
        return self.centre.even

    def search(self, rng: np.random.Generator) -> Asking[bool]:
        """Find the scales and the joint step, unless that has been done.

        It returns False, without the latter, if it is optional and an input needs its own side.
        """
        if self._joint is not None:
            return True
        guess, widest = None, math.inf
        if self.searches_scales:
            together = yield from self.scales.run(self.centre, self.design, rng, self.is_optional)
            self.left -= self.pairs - self.scales.calibrator.left
            if not together:
                return False
            self.subspace, most, self._edge = self.scales.result()
            widest = min(most / self.subspace.scale)
            guess = BEND_OVER_STEP * min(widest, 1.0)
        self._joint = JointSearch(self.centre, self.subspace, self.left, self.design, guess, rng)
        yield from self._joint.run()
        self.left -= self._joint.spent
        # The directions may have been released from keeping their signs.
        self.subspace = self._joint.calibrator.lines[0].subspace
        self._most = np.minimum(widest, self._joint.step_range[1])
        return True

    def pilot(self, rng: np.random.Generator) -> Rounds:
        yield from self.search(rng)
        # Its samples have served, and each estimate would have to copy them.
        del self.scales
        size, account = self.design.size(self.pairs), self.centre.limits.account
        self.left = int(min(self.left, account.left / 2))
        steps = self.design.steps(size)
        each = max(size // len(steps), self._block)
        parts = min(int(_PILOT_SHARE * self.left / (each * len(steps))), PARTS)
        if account.must_end_pilot or not parts:
            return
        widest = np.full(1, min(steps[0], np.nanmin(self._most)))
        if self.design.delta1 is None:
            factor = _DELTA1_RANGE[0] * math.sqrt(self.left / each / len(steps))
            forecast = self.forecast()
            widest = steps[0] * min(factor, _DELTA1_RANGE[1]) * best_steps(forecast)[0]
            widest = np.minimum(widest, self._most)[[*leaders(forecast, self.wanted, parts)]]
        each = max(each // len(widest), self._block)
        ladder = np.outer(widest, steps / steps[0]).ravel().tolist()
        yield self._requests(ladder, [each] * len(ladder), rng)

    def stage(self, stage: Stage, rng: np.random.Generator) -> Rounds:
        account, outputs = self.centre.limits.account, len(self._most)
        whole = stage.growth is not None and 2 * self._block <= account.left
        self.left = max(stage.pairs, self._block * whole)
        # Part of a block would spoil the others.
        if self._blocks and self.left < self._block <= sum(b.asked for b in self._blocks.values()):
            self.left = 0
            return
        pairs = self.left // max(min(stage.left, self.left // self._block), 1)
        pairs += -pairs % whole_pairs(account.batch_size)
        pairs = self.left if self.left - pairs < self._block else pairs
        wanted = self.wanted
        if stage.growth is not None:
            wanted = preferring(wanted, stage.growth.max(axis=1) > 0)
        if (some := stage.focus(outputs, rng)) is not None:
            wanted = preferring(wanted, np.isin(np.arange(outputs), some))
        forecast = self.forecast(wanted)
        shares = leaders(forecast, wanted, min(max(pairs // self._block, 1), PARTS))
        counts = deal(pairs, np.array([*shares.values()])).tolist()
        yield self._requests(best_steps(forecast)[0][[*shares]].tolist(), counts, rng)

    def missing_pairs(self, growth: Array) -> float:
        spent = self.joint.spent + sum(blocks.asked for blocks in self._blocks.values())
        return float(spent * growth[self.wanted].max())

    @property
    def wanted(self) -> Mask:
        """The outputs that the steps are chosen for."""
        imprecise = np.asarray(self.joint.calibrator.analyses.imprecise.any(axis=1))
        return preferring(np.isfinite(self._most), imprecise)

    def forecast(self, wanted: Mask | bool = True) -> Array:
        """Return steps for each output, and a slope's variance if all pairs left go to each.

        It rests on the blocks for those `wanted` that have some within reach.
        """
        joint, reach = self.joint, self._reach()
        fits = {j: own for j, own in self._fits(wanted).items() if min(own) <= reach[j]}
        rows, forecast = [*fits], np.full((len(reach), 2, len(CANDIDATES)), np.nan)
        if len(rows) < np.sum(wanted & np.isfinite(self._most)):
            forecast = joint.forecast(self.left, self._most)
        if not rows:
            return forecast
        steps = forecast[:, 0]
        steps[rows] = np.outer([max(own) for own in fits.values()], CANDIDATES)
        steps[:] = np.clip(steps.T, joint.step_range[0], np.minimum(self._most, reach)).T
        variances, known = joint.noise(steps), np.array(sorted(self._blocks))
        # Mixed derivatives scatter a block's pairs beyond the noise, and more so at wide steps.
        for (j, own), noise in zip(fits.items(), joint.noise(known)[rows], strict=True):
            sampled = np.array([*own])
            excess = np.array([fit.pair_variance for fit in own.values()]) * sampled**2
            excess /= noise[np.searchsorted(known, sampled)]
            variances[j] *= np.exp(np.interp(np.log(steps[j]), np.log(sampled), np.log(excess)))
        posterior, variances = Posterior(self._observations(fits)), variances / max(self.left, 1)
        forecast[rows, 1] = posterior.expected_variance(steps[rows], variances[rows])
        return forecast

    def calibration(self) -> Calibration:
        order, scale = self.subspace.order, self.subspace.scale
        step = best_steps(self.forecast())[0][:, None]
        curvature = self.joint.bias(step) / step**order * np.ones(len(scale))
        for output, fits in self._fits().items():
            if len(steps := np.array([*fits])) > 1:
                odd = np.array([fit.quotients for fit in fits.values()]) * steps[:, None]
                curvature[output] = curvature_weights(steps, np.ones(len(steps)), order) @ odd
        noise = pilot_variance(self.joint.noise(step), order) * self.centre.random[:, None]
        return Calibration(step * scale, curvature / scale ** (order + 1), noise + 0 * scale)

    def estimate(self) -> Estimate:
        fits, scale = self._fits(), self.subspace.scale
        data, table = self._observations(fits), np.full((5, len(self._most), len(scale)), np.nan)
        busiest = [[max(own, key=lambda s: self._blocks[s].counts[j])] for j, own in fits.items()]
        slopes = [part / scale for part in slopes_in_chunks(data, max(CHUNK // len(scale), 1))]
        table[:, [*fits]] = [*slopes, busiest * scale, data.dof + 0 * scale]
        return Estimate(*table)

    def findings(self) -> Findings:
        table = self.joint.calibrator.analyses.table(lambda a: np.c_[a.data.edge, remarkable(a)])
        edge, constant, rough, tread = np.fmin.reduce(table, axis=1).T[..., None]
        for output, fits in self._fits().items():
            constant[output] *= not any(fit.quotients.any() for fit in fits.values())
        scale = self.subspace.scale
        edge = np.minimum(self._edge, edge * scale)
        return Findings(self.index, edge, constant + 0 * scale, rough * scale, tread * scale)

    def analyses(self) -> list[Analysis]:
        return [part for part, _ in self.joint.calibrator.analyses.parts]

    def quotients(self, coordinate: int, output: int) -> Quotients:
        if not (fits := self._fits().get(output)):
            raise ValueError(
                "This pilot has too few pairs to give each coordinate quotients of its own. Raise "
                'budget, or use method="coordinate".'
            )
        column = int(np.searchsorted(self.index, coordinate))
        scale = self.subspace.scale[column]
        quotients = np.array([fit.quotients[column] for fit in fits.values()]) / scale
        errors = np.sqrt([fit.variance for fit in fits.values()]) / scale
        return Quotients(np.array([*fits]) * scale, quotients, errors, self.subspace.order)

    def _requests(
        self, steps: list[float], counts: list[int], rng: np.random.Generator
    ) -> list[Request]:
        """Ask for blocks at each step. Only the centre can fill their batch up."""
        requests, baseline = [], np.zeros((len(self._most), len(self.index)))
        for output, fits in self._fits().items():
            baseline[output] = min(fits.values(), key=lambda fit: fit.variance).quotients
        for step, pairs in zip(steps, counts, strict=True):
            step = max(step, self.subspace.least)
            near = (s for s in self._blocks if max(s / step, step / s) ** 2 < GRID_RATIO)
            if (step := next(near, step)) not in self._blocks:
                self._blocks[step] = Blocks(self.subspace, step, baseline)
            requests += self._blocks[step].requests(pairs, rng)
        self.left -= sum(request.pairs for request in requests)
        return requests + self.centre.request(0)

    def _reach(self) -> Array:
        bent = self.joint.shows(lambda a: a.smoothness.bent)
        return np.where(bent, _OUT_OF_REACH * self.joint.top, np.inf)

    def _fits(self, wanted: Mask | bool = True) -> _Fits:
        """Return the fits within each output's reach, or else the narrowest."""
        if not (steps := sorted(self._blocks)):
            return {}
        noise, reach, fits = self.joint.noise(np.array(steps)).tolist(), self._reach(), {}
        for j in np.flatnonzero(wanted & np.isfinite(self._most)).tolist():
            usable = [
                (s, own)
                for s, own in zip(steps, noise[j], strict=True)
                if self._blocks[s].counts[j]
            ]
            near = [(s, own) for s, own in usable if s <= reach[j]] or usable[:1]
            fits[j] = {s: self._blocks[s].fit(j, own / s**2) for s, own in near}
        return {j: own for j, own in fits.items() if own}

    def _observations(self, fits: _Fits) -> Observations:
        """Return a row for each output. Short rows repeat their last step."""
        if not fits:
            raise NoUsablePairs
        rows, joint, dim = [*fits], self.joint, len(self.index)
        counts = np.array([[len(own)] for own in fits.values()])
        width = int(counts.max())
        padded = [([*own.items()] + [*own.items()][-1:] * width)[:width] for own in fits.values()]
        steps, used = np.array([[s for s, _ in row] for row in padded]), np.arange(width) < counts
        quotients, variance, pair_variance, dof = (
            np.array([[fit[k] for _, fit in row] for row in padded]) for k in range(4)
        )
        frozen = joint.shows(lambda a: a.noise.frozen[:, 0])[rows, None]
        variance += frozen * pair_variance / (ROUGH_PAIRS * dim)
        # On a ridge, which the random directions can miss, the bias is as large as the residuals.
        tops, noise = np.ones((len(self._most), 1)), pair_variance[:, -1:] * steps[:, -1:] ** 2
        tops[rows] = steps[:, -1:]
        excess = np.maximum(noise - _CHANCE_EXCESS * joint.noise(tops)[rows], 0)
        return Observations(
            used=used,
            steps=steps,
            odd=quotients * (steps * used)[..., None],
            odd_covariance=(variance * steps**2)[..., None] * np.eye(width),
            even=None,
            guesses=joint.top[rows, None].repeat(2, axis=1),
            sizes_are_units=np.full(noise.shape, bool(self.centre.sizes_are_units)),
            order=np.full_like(noise, self.subspace.order),
            noise=noise,
            noise_floor=np.ones_like(noise),
            noise_power=0 * noise,
            dof=(dof * used).sum(axis=1, keepdims=True),
            expected_bias=np.maximum(joint.bias(tops)[rows], np.sqrt(excess / dim) / tops[rows]),
        )
