"""Slopes along given directions, each from pairs of its own."""

from __future__ import annotations

import math

import numpy as np

from pcgrad._calibration.calibrator import Calibrator
from pcgrad._calibration.inference.analyses import Analyses, best_steps
from pcgrad._calibration.inference.analysis import Analysis
from pcgrad._calibration.pilot import curvature_weights
from pcgrad._calibration.requests import NoUsablePairs, Rounds
from pcgrad._calibration.samples.direction import Direction
from pcgrad._calibration.samples.edges import working_side
from pcgrad._calibration.samples.region import Subspace
from pcgrad._calibration.stages import Stage, missing_pairs, run_stage
from pcgrad._gradient.designs.interface import Calibration, Estimate, Findings, Quotients
from pcgrad._typing import Array

# One-sided steps are worth trying where they can be this many times wider than central ones.
_ROOMIER = 8.0
# The fit's own residuals tell about as much of the noise as this many degrees of freedom.
_PRIOR_DOF = 2
# Two estimates of the curvature agree within this many standard errors.
_AGREEING = 2.0
# Without noise, this many of the smallest stages reach the round-off and confirm it.
_EXACT_STAGES = 2


class Directional:
    """The change per unit of step along each of a calibrator's directions."""

    adapts = True

    def __init__(self, calibrator: Calibrator, units: Array | float = 1.0) -> None:
        self.calibrator, self._units, self._stages = calibrator, units, 0

    @property
    def left(self) -> int:
        finished = self._stages >= _EXACT_STAGES and self.calibrator.seems_exact
        return 0 if finished else max(self.calibrator.left, 0)

    def pilot(self, rng: np.random.Generator) -> Rounds:
        yield from self.calibrator.search()
        yield from self.calibrator.pilot()

    def stage(self, stage: Stage, rng: np.random.Generator) -> Rounds:
        self._stages += 1
        return run_stage(self.calibrator, stage, rng, self._units)

    def missing_pairs(self, growth: Array) -> float:
        if self._stages < _EXACT_STAGES and self.calibrator.seems_exact:
            return float(np.sum(growth > 0))
        return float(missing_pairs(self.calibrator, growth).sum())

    def estimate(self) -> Estimate:
        return estimate(self.calibrator.analyses)

    def findings(self) -> Findings:
        return findings(self.calibrator)


def estimate(analyses: Analyses) -> Estimate:
    """Return the slopes along each direction, per step."""

    def read(analysis: Analysis) -> Array:
        data = analysis.data
        busiest = data.steps[np.arange(len(data.steps)), data.counts.argmax(axis=1)]
        return np.column_stack([*analysis.slopes(), busiest, analysis.noise.dof + _PRIOR_DOF])

    return Estimate(*np.moveaxis(analyses.table(read), -1, 0))


def findings(calibrator: Calibrator) -> Findings:
    """Return what is remarkable along each direction, in steps."""
    # A function that draws random numbers may need more calls than a pilot's to show them.
    early = calibrator.account.drew and calibrator.account.piloting
    checked = any(centre.repeated for centre in calibrator.centre.outputs) and not early

    def read(analysis: Analysis) -> Array:
        seen, steady = analysis.smoothness, not analysis.data.centre.random
        breaks = np.minimum(seen.first_break, analysis.noise.top[:, 0])
        return np.column_stack(
            [
                [direction.edge for direction in analysis.directions],
                ~seen.signal.any(axis=1) & steady,
                np.where(analysis.rough & steady & checked, breaks, np.inf),
            ]
        )

    return Findings(*np.moveaxis(calibrator.analyses.table(read), -1, 0))


class Coordinatewise(Directional):
    """Partial derivatives, from a calibrator whose directions are axes."""

    def __init__(self, calibrator: Calibrator) -> None:
        self.index = np.concatenate([axis.subspace.index for axis in calibrator.directions])
        x_scale = calibrator.centre.region.x_scale
        super().__init__(calibrator, 1.0 if x_scale is None else x_scale[self.index])
        self._edges = np.full(len(self.index), np.inf)

    def pilot(self, rng: np.random.Generator) -> Rounds:
        yield from self.search()
        yield from self.calibrator.pilot()

    def search(self, allowance: int | None = None) -> Rounds:
        """Search, and where a bound or an edge stops central steps, try one side too."""
        found, axes = self.calibrator, self.calibrator.directions
        yield from found.search(allowance)
        opened = {row: other for row, axis in enumerate(axes) if (other := _opened(axis))}
        if not opened or found.design.delta1 is not None:
            return
        rivals = found.along(list(opened.values()))
        yield from rivals.search(allowance or max(found.left // len(axes) // 2, 1))
        found.left = rivals.left
        for row, other in opened.items():
            self._edges[row] = min(own.edge for own in axes[row].outputs)
            variances = best_steps(Analyses([axes[row], other]).forecast(found.left / len(axes)))[1]
            if np.isnan(variances).all():
                raise NoUsablePairs
            worst = np.finfo(float).max
            axes[row] = (axes[row], other)[np.log(np.fmin(variances, worst)).sum(axis=0).argmin()]

    def findings(self) -> Findings:
        found = super().findings()
        return found._replace(edge=np.minimum(found.edge, self._edges))

    def calibration(self) -> Calibration:
        def read(analysis: Analysis) -> Array:
            steps = best_steps(analysis.forecast(self.calibrator.left / len(self.index)))[0]
            limits = zip(analysis.noise.top[:, 0], analysis.top[:, 0], strict=True)
            seen = _quotients(analysis)
            curvature = [_curvature(own, *ends) for own, ends in zip(seen, limits, strict=True)]
            noise = analysis.noise.variance(steps[:, None]) * analysis.data.order**2 / 2
            return np.column_stack([steps, curvature, noise * analysis.data.centre.random])

        return Calibration(*np.moveaxis(self.calibrator.analyses.table(read), -1, 0))

    def quotients(self, coordinate: int, output: int) -> Quotients:
        line = self.calibrator.directions[int(np.searchsorted(self.index, coordinate))]
        if not line.outputs[output].usable:
            raise NoUsablePairs
        return _quotients(Analysis([line.outputs[output]]))[0]

    def analyses(self) -> list[Analysis]:
        return self.calibrator.analyses.parts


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
        if not axis.is_cut_short:
            continue
        other = Subspace.axis(
            region, coordinate, working_side(axis) or region.open_side[coordinate]
        )
        roomier = _ROOMIER * axis.most < min(other.most, max(axis.guesses))
        if roomier and not (axis.usable and Analysis([axis]).smoothness.bent[0]):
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
