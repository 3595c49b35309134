"""Slopes along given directions, each from pairs of its own."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from pcgrad._calibration.calibrator import Calibrator
from pcgrad._calibration.inference.analyses import Analyses, best_steps
from pcgrad._calibration.inference.analysis import Analysis
from pcgrad._calibration.ladder import climb
from pcgrad._calibration.pilot import curvature_weights
from pcgrad._calibration.requests import NoUsablePairs, Rounds
from pcgrad._calibration.samples.direction import Direction, Reading
from pcgrad._calibration.samples.edges import working_side
from pcgrad._calibration.samples.region import Subspace
from pcgrad._calibration.stages import Stage, missing_pairs, run_stage
from pcgrad._calibration.windows import WINDOW
from pcgrad._gradient.designs.interface import Calibration, Estimate, Findings, Quotients
from pcgrad._typing import Array

# One-sided steps are worth trying where they can be this many times wider than central ones.
_ROOMIER = 8.0
# The fit's own residuals tell about as much of the noise as this many degrees of freedom.
_PRIOR_DOF = 2
# Two estimates of the curvature agree within this many standard errors.
_AGREEING = 2.0
# A ladder's error rests on the residuals of one window.
_WINDOW_DOF = WINDOW - 2
# A trend's interval holds the local slope too, if that is within this share of it. Further off, it
# is an artefact, such as the tread of a staircase.
_LOCAL_SHARE = 0.5
# The least quantile of a 95% interval, by which a bias of one error widens it.
_QUANTILE = 1.96


class Directional:
    """The change per unit of step along each of a calibrator's directions.

    A ladder settles what it can. The calibrator keeps the rest of the `lines`.
    """

    adapts = True

    def __init__(self, calibrator: Calibrator, units: Array | None = None) -> None:
        self.calibrator, self.lines = calibrator, list(calibrator.directions)
        self._units = np.ones(len(self.lines)) if units is None else units

    @property
    def left(self) -> int:
        return max(self.calibrator.left, 0) if self.calibrator.directions else 0

    def pilot(self, rng: np.random.Generator) -> Rounds:
        yield from self.search()
        if self.calibrator.directions:
            yield from self.calibrator.pilot()

    def search(self, allowance: int | None = None, to_bend: bool = False) -> Rounds:
        """Climb the ladders, and search with `allowance` pairs along each line that they leave."""
        return _search(self.calibrator, allowance, to_bend)

    def stage(self, stage: Stage, rng: np.random.Generator) -> Rounds:
        if columns := self._open:
            growth = None if stage.growth is None else stage.growth[:, columns]
            stage = stage._replace(growth=growth)
            yield from run_stage(self.calibrator, stage, rng, self._units[columns])

    def missing_pairs(self, growth: Array) -> float:
        if not (columns := self._open):
            return 0.0
        return float(missing_pairs(self.calibrator, growth[:, columns]).sum())

    def estimate(self) -> Estimate:
        def read(analysis: Analysis) -> Array:
            data, (value, stderr, bias) = analysis.data, analysis.slopes()
            apart = np.abs(value - [[own.local_slope] for own in analysis.directions])
            apart = np.where(apart < _LOCAL_SHARE * np.abs(value), apart, 0)
            busiest = data.steps[np.arange(len(data.steps)), data.counts.argmax(axis=1)]
            bias, dof = np.maximum(bias, apart / _QUANTILE), analysis.noise.dof + _PRIOR_DOF
            return np.column_stack([value, stderr, bias, busiest, dof])

        return Estimate(
            *self.table(read, lambda r: (r.slope, r.error, r.error, r.step, _WINDOW_DOF))
        )

    def findings(self) -> Findings:
        found = self.table(partial(remarkable, self.calibrator), lambda _: (np.inf, 0, np.inf))
        edges = np.transpose([[own.edge for own in line.outputs] for line in self.lines])
        return Findings(np.where(np.isnan(found[0]), np.nan, edges), *found[1:])

    def table(
        self, analysed: Callable[[Analysis], Any], settled: Callable[[Reading], Sequence[float]]
    ) -> Array:
        """Return some numbers, each by output and line: from the analysis, or from the reading."""
        rows = {
            (own.output, column): settled(own.reading)
            for column, line in enumerate(self.lines)
            for own in line.outputs
            if own.reading
        }
        rest = self.calibrator.analyses.table(analysed) if self.calibrator.directions else None
        count = len(next(iter(rows.values()))) if rest is None else rest.shape[-1]
        table = np.full((len(self.lines[0].outputs), len(self.lines), count), np.nan)
        if rest is not None:
            table[:, self._open] = rest
        for place, values in rows.items():
            table[place] = values
        return np.moveaxis(table, -1, 0)

    @property
    def _open(self) -> list[int]:
        """The places of the calibrator's directions among the lines."""
        places = {id(line): k for k, line in enumerate(self.lines)}
        return [places[id(line)] for line in self.calibrator.directions]


def _search(calibrator: Calibrator, allowance: int | None, to_bend: bool) -> Rounds:
    yield from climb(calibrator, to_bend)
    if calibrator.directions:
        yield from calibrator.search(allowance)


def remarkable(calibrator: Calibrator, analysis: Analysis) -> Array:
    """Return the `Findings` of each row, in steps."""
    checked = any(centre.repeated for centre in calibrator.centre.outputs)
    checked &= not calibrator.account.drew
    seen, steady = analysis.smoothness, not analysis.data.centre.random
    breaks = np.minimum(seen.first_break, analysis.noise.top[:, 0])
    floors = np.array([direction.floor or np.inf for direction in analysis.directions])
    rough = (analysis.rough & checked) | np.isfinite(floors)
    return np.column_stack(
        [
            [direction.edge for direction in analysis.directions],
            ~seen.signal.any(axis=1) & steady,
            np.where(rough & steady, np.minimum(breaks, floors), np.inf),
        ]
    )


def findings(calibrator: Calibrator) -> Findings:
    """Return what is remarkable along each direction, in steps."""
    return Findings(*np.moveaxis(calibrator.analyses.table(partial(remarkable, calibrator)), -1, 0))


class Coordinatewise(Directional):
    """Partial derivatives, from a calibrator whose directions are axes."""

    def __init__(self, calibrator: Calibrator) -> None:
        self.index = np.concatenate([axis.subspace.index for axis in calibrator.directions])
        x_scale = calibrator.centre.region.x_scale
        super().__init__(calibrator, None if x_scale is None else x_scale[self.index])
        self._edges = np.full(len(self.index), np.inf)

    def search(self, allowance: int | None = None, to_bend: bool = False) -> Rounds:
        """Search, and where a bound or an edge stops central steps, try one side too."""
        found, axes = self.calibrator, self.lines
        yield from _search(found, allowance, to_bend)
        opened = {row: other for row, axis in enumerate(axes) if (other := _opened(axis))}
        if not opened or found.design.delta1 is not None:
            return
        rivals = found.along(list(opened.values()))
        yield from _search(rivals, allowance or max(found.left // len(axes) // 2, 1), to_bend)
        found.left = rivals.left
        for row, other in opened.items():
            self._edges[row] = min(own.edge for own in axes[row].outputs)
            variances = np.array(
                [_variances(own, found.left / len(axes)) for own in (axes[row], other)]
            )
            if np.isnan(variances).all():
                raise NoUsablePairs
            worst = np.finfo(float).max
            axes[row] = (axes[row], other)[np.log(np.fmin(variances, worst)).sum(axis=1).argmin()]
        found.directions = [axis for axis in axes if axis.is_open]

    def findings(self) -> Findings:
        found = super().findings()
        return found._replace(edge=np.minimum(found.edge, self._edges))

    def calibration(self) -> Calibration:
        def read(analysis: Analysis) -> Array:
            steps = best_steps(analysis.forecast(self.calibrator.left / len(self._open)))[0]
            limits = zip(analysis.noise.top[:, 0], analysis.top[:, 0], strict=True)
            seen = _quotients(analysis)
            curvature = [_curvature(own, *ends) for own, ends in zip(seen, limits, strict=True)]
            noise = analysis.noise.variance(steps[:, None]) * analysis.data.order**2 / 2
            return np.column_stack([steps, curvature, noise * analysis.data.centre.random])

        return Calibration(*self.table(read, lambda r: (r.step, r.curvature, 0)))

    def quotients(self, coordinate: int, output: int) -> Quotients:
        line = self.lines[int(np.searchsorted(self.index, coordinate))]
        if not line.outputs[output].usable:
            raise NoUsablePairs
        return _quotients(Analysis([line.outputs[output]]))[0]

    def analyses(self) -> list[Analysis]:
        return [Analysis([line]) for line in self.lines if line.usable]


def _variances(line: Direction, pairs: float) -> Array:
    """Return each output's variance after `pairs` more pairs, or NaN if it has no samples."""
    found = Analyses([line])
    variances = np.full(len(line.outputs), np.nan)
    if found.parts:
        variances = best_steps(found.forecast(pairs))[1][:, 0]
    known = [own.reading.error**2 if own.reading else np.nan for own in line.outputs]
    return np.asarray(np.fmin(variances, known))


def _quotients(analysis: Analysis) -> list[Quotients]:
    data = analysis.data
    errors = np.sqrt(analysis.noise.variance(data.steps) / data.counts)
    table = np.stack([data.steps, data.odd / data.steps, errors / data.steps], axis=1)
    rows = zip(table, data.sampled.sum(axis=1).tolist(), data.order[:, 0].tolist(), strict=True)
    return [Quotients(*own[:, :count], int(order)) for own, count, order in rows]  # type: ignore[call-arg]


def _opened(line: Direction) -> Direction | None:
    """Return the one-sided counterpart of a central axis whose climb was cut short."""
    region, (coordinate,) = line.subspace.region, line.subspace.index
    if line.subspace.order == 1:
        return None
    for axis in [own for own in line.outputs if own.centre.odd_count] or [line]:
        if not (axis.reading.cramped if axis.reading else axis.is_cut_short):
            continue
        other = Subspace.axis(
            region, coordinate, working_side(axis) or region.open_side[coordinate]
        )
        roomier = _ROOMIER * axis.most < min(other.most, max(axis.guesses))
        if roomier and (axis.reading or not (axis.usable and Analysis([axis]).smoothness.bent[0])):
            return Direction(line.centre, other, line.signs)
    return None


def _curvature(seen: Quotients, quiet: float, top: float) -> float:
    """Return the paper's B from the steps up to `quiet`, and those up to `top` that agree."""
    first, last = np.maximum(np.searchsorted(seen.steps, [quiet, top], "right"), 2)
    curvature, error = 0.0, np.inf
    for count in range(first, last + 1):
        steps, quotients, errors = (a[:count] for a in seen[:3])
        precisions = ((errors * steps).min() / (errors * steps)) ** 2
        weights = curvature_weights(steps, precisions, seen.order) * steps
        if abs(weights @ quotients - curvature) > _AGREEING * error:
            break
        curvature, error = float(weights @ quotients), math.hypot(*(weights * errors))
    return curvature
