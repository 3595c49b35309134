"""Slopes along given lines, such as the axes, each from pairs of its own."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pcgrad._calibration.analysis import Analyses, Analysis, best_steps
from pcgrad._calibration.calibrator import Calibrator, Stage
from pcgrad._calibration.formulas import curvature_weights, pilot_variance
from pcgrad._calibration.ladder import climb
from pcgrad._calibration.limits import Subspace
from pcgrad._calibration.line import Line, Reading
from pcgrad._calibration.requests import NoUsablePairs, Rounds
from pcgrad._calibration.sums import Moments
from pcgrad._calibration.windows import WINDOW
from pcgrad._gradient.design import Calibration, Estimate, Findings, Quotients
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
# Flat steps are no luck once random jumps would have struck them this many times.
_JUMPS_DUE = 10.0
# The least quantile of a 95% interval, by which a bias of one error widens it.
_QUANTILE = 1.96


class Directional:
    """The change per unit of step along each of a calibrator's lines.

    A ladder settles what it can. The calibrator keeps the rest of the `lines`.
    """

    adapts = True

    def __init__(self, calibrator: Calibrator) -> None:
        self.calibrator, self.lines = calibrator, list(calibrator.lines)
        self.index, self._units = np.arange(len(self.lines)), np.ones(len(self.lines))

    @property
    def left(self) -> int:
        return max(self.calibrator.left, 0) if self.calibrator.lines else 0

    @property
    def level(self) -> Moments:
        return self.calibrator.centre.even

    def pilot(self, rng: np.random.Generator) -> Rounds:
        yield from self.search()
        if self.calibrator.lines:
            yield from self.calibrator.pilot()

    def search(self, allowance: int | None = None, to_bend: bool = False) -> Rounds:
        """Climb the ladders, and search with `allowance` pairs along each line that they leave."""
        return _search(self.calibrator, allowance, to_bend)

    def stage(self, stage: Stage, rng: np.random.Generator) -> Rounds:
        if columns := self._open:
            growth = None if stage.growth is None else stage.growth[:, columns]
            stage = stage._replace(growth=growth)
            yield from self.calibrator.stage(stage, rng, self._units[columns])

    def missing_pairs(self, growth: Array) -> float:
        if not (columns := self._open):
            return 0.0
        return float(self.calibrator.missing_pairs(growth[:, columns]).sum())

    def estimate(self) -> Estimate:
        def read(analysis: Analysis) -> Array:
            data, (value, stderr, bias) = analysis.data, analysis.slopes()
            apart = np.abs(value - data.local_slope)
            apart = np.where(apart < _LOCAL_SHARE * np.abs(value), apart, 0)
            busiest = data.steps[np.arange(len(data.steps)), data.counts.argmax(axis=1)]
            bias, dof = np.maximum(bias, apart / _QUANTILE), analysis.noise.dof + _PRIOR_DOF
            return np.column_stack([value, stderr, bias, busiest, dof])

        return Estimate(
            *self.table(read, lambda r: (r.slope, r.error, r.error, r.step, _WINDOW_DOF))
        )

    def findings(self) -> Findings:
        constant, rough, tread = self.table(remarkable, lambda _: (0, np.inf, np.inf))
        edges = np.transpose([line.edge for line in self.lines])
        return Findings(
            self.index, np.where(np.isnan(rough), np.nan, edges), constant, rough, tread
        )

    def table(
        self, analysed: Callable[[Analysis], Any], settled: Callable[[Reading], Sequence[Any]]
    ) -> Array:
        """Return some numbers, each by output and line: from the analysis, or from the reading."""
        count = len(settled(self.lines[0].reading))
        table = np.full((self.calibrator.centre.outputs, len(self.lines), count), np.nan)
        if self.calibrator.lines:
            table[:, self._open] = self.calibrator.analyses.table(analysed)
        for column, line in enumerate(self.lines):
            if (known := line.settled).any():
                table[known, column] = np.transpose(
                    np.broadcast_arrays(*settled(line.reading), known)[:-1]
                )[known]
        return np.moveaxis(table, -1, 0)

    @property
    def _open(self) -> list[int]:
        """The places of the calibrator's lines among the lines."""
        places = {line: k for k, line in enumerate(self.lines)}
        return [places[line] for line in self.calibrator.lines]


def _search(calibrator: Calibrator, allowance: int | None, to_bend: bool) -> Rounds:
    yield from climb(calibrator, to_bend)
    if calibrator.lines:
        yield from calibrator.search(allowance)


def remarkable(analysis: Analysis) -> Array:
    """Return the columns `constant`, `rough` and `tread` of each row's `Findings`."""
    data, seen, centre = analysis.data, analysis.smoothness, analysis.lines[0].centre
    # Roughness that no ladder has found counts if calls have repeated, without any draws.
    checked = centre.repeated > 0 and not centre.limits.account.drew
    floors = np.where(data.floor > 0, data.floor, np.inf)[:, 0]
    rough = ((analysis.rough & checked) | np.isfinite(floors)) & (not data.centre.random)
    breaks = np.min([seen.first_break, analysis.noise.top[:, 0], floors], axis=0)
    constant = ~seen.signal.any(axis=1) & (not data.centre.random)
    return np.column_stack([constant, np.where(rough, breaks, np.inf), _treads(analysis)])


def _treads(analysis: Analysis) -> Array:
    """Return how far each row is exactly flat, if its estimate misses the slope beyond; or inf."""
    data = analysis.data
    flat = data.sampled & (data.odd == 0) & (data.odd_scatter == 0) & data.centre.coupled
    flat = np.logical_and.accumulate(flat, axis=1)
    if not flat.any():
        return np.full(len(flat), np.inf)
    # Paths that jump at random scatter by more than their mean, until most pairs meet a jump.
    steady = (data.counts > 2) & (data.odd**2 > data.odd_scatter)
    first = np.arange(len(flat)), steady.argmax(axis=1)
    step, slope = data.steps[first], np.abs(data.odd / data.steps * steady)[first]
    missed = np.abs(analysis.slopes().value[:, 0]) < _LOCAL_SHARE * slope
    shown = (data.counts * data.steps * flat).sum(axis=1) > _JUMPS_DUE * step
    return np.where(missed & shown, (data.steps * flat).max(axis=1), np.inf)


class Coordinatewise(Directional):
    """Partial derivatives, from a calibrator whose lines are axes."""

    def __init__(self, calibrator: Calibrator) -> None:
        super().__init__(calibrator)
        self.index = np.concatenate([axis.subspace.index for axis in self.lines])
        if (x_scale := calibrator.centre.limits.x_scale) is not None:
            self._units = x_scale[self.index]
        self._edges = np.full(len(self.index), np.inf)

    def search(self, allowance: int | None = None, to_bend: bool = False) -> Rounds:
        """Search, and where a bound or an edge stops central steps, try one side too."""
        found, axes = self.calibrator, self.lines
        yield from _search(found, allowance, to_bend)
        yield from self._leave_zero(allowance, to_bend)
        opened = {row: other for row, axis in enumerate(axes) if (other := _opened(axis))}
        if not opened or found.design.delta1 is not None:
            return
        rivals = found.along(list(opened.values()))
        yield from _search(rivals, allowance or max(found.left // len(axes) // 2, 1), to_bend)
        found.left = rivals.left
        for row, other in opened.items():
            self._edges[row] = axes[row].edge.min()
            variances = np.array(
                [_variances(own, found.left / len(axes)) for own in (axes[row], other)]
            )
            if np.isnan(variances).all():
                raise NoUsablePairs
            worst = np.finfo(float).max
            axes[row] = (axes[row], other)[np.log(np.fmin(variances, worst)).sum(axis=1).argmin()]
        found.lines = [axis for axis in axes if axis.is_open]

    def _leave_zero(self, allowance: int | None, to_bend: bool) -> Rounds:
        """Give one-sided steps to the inputs that turn out to be merely near zero."""
        found, axes = self.calibrator, self.lines
        if not (ahead := (yield from found.look_ahead(axes, found.left // 2))):
            return
        if not found.centre.has_noise:
            # A ladder needs a line without samples.
            ahead = {axis: axis.away_from_zero() for axis in ahead}
        axes[:] = [ahead.get(axis, axis) for axis in axes]
        others = found.along([*ahead.values()])
        yield from _search(others, allowance or max(found.left // len(axes) // 2, 1), to_bend)
        found.left, found.lines = others.left, [axis for axis in axes if axis.is_open]

    def findings(self) -> Findings:
        found = super().findings()
        return found._replace(edge=np.minimum(found.edge, self._edges))

    def calibration(self) -> Calibration:
        def read(analysis: Analysis) -> Array:
            steps = best_steps(analysis.forecast(self.calibrator.left / len(self._open)))[0]
            limits = zip(analysis.noise.top[:, 0], analysis.top[:, 0], strict=True)
            seen = _quotients(analysis)
            curvature = [_curvature(own, *ends) for own, ends in zip(seen, limits, strict=True)]
            noise = pilot_variance(analysis.noise.variance(steps[:, None]), analysis.data.order)
            return np.column_stack([steps, curvature, noise * analysis.data.centre.random])

        return Calibration(*self.table(read, lambda r: (r.step, r.curvature, 0)))

    def quotients(self, coordinate: int, output: int) -> Quotients:
        line = self.lines[int(np.searchsorted(self.index, coordinate))]
        if not line.widest[output]:
            raise NoUsablePairs
        return _quotients(Analysis([line], np.array([output])))[0]

    def analyses(self) -> list[Analysis]:
        return [Analysis([line]) for line in self.lines if line.widest[0]]


def _variances(line: Line, pairs: float) -> Array:
    """Return each output's variance after `pairs` more pairs, or NaN if it has no samples."""
    found = Analyses([line])
    variances = best_steps(found.forecast(pairs))[1][:, 0] if found.parts else np.nan
    return np.asarray(np.fmin(variances, line.reading.error**2))


def _quotients(analysis: Analysis) -> list[Quotients]:
    data = analysis.data
    errors = np.sqrt(analysis.noise.variance(data.steps) / data.counts)
    table = np.stack([data.steps, data.odd / data.steps, errors / data.steps], axis=1)
    rows = zip(table, data.sampled.sum(axis=1).tolist(), data.order[:, 0].tolist(), strict=True)
    return [Quotients(*own[:, :count], int(order)) for own, count, order in rows]  # type: ignore[call-arg]


def _opened(line: Line) -> Line | None:
    """Return the one-sided counterpart of a central axis whose climb was cut short."""
    limits, (coordinate,) = line.subspace.limits, line.subspace.index
    if line.subspace.order == 1 or line.is_held:
        return None
    alive = line.centre.odd_count > 0
    cramped = np.where(line.settled, line.reading.cramped > 0, line.is_cut_short)
    for k in np.flatnonzero(cramped & alive if alive.any() else cramped[:1]).tolist():
        other = Subspace.axis(
            limits, coordinate, line.working_side(k) or limits.open_side[coordinate]
        )
        if _ROOMIER * line.most[k] >= min(other.most, max(line.guesses)):
            continue
        if (
            line.settled[k]
            or not line.widest[k]
            or not Analysis([line], np.array([k])).smoothness.bent[0]
        ):
            return Line(line.centre, other, line.signs)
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
