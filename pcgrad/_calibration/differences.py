"""The sums along several lines as means and scatter, with a row for each line and output."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from pcgrad._calibration.line import Line
from pcgrad._calibration.sums import EVEN, INVERSE, ONE, POWER, QUOTIENT
from pcgrad._calibration.windows import EPS, LEAST_ERROR
from pcgrad._typing import Array, Indices, Mask

# With this many pairs at a step, twins among them, the scatter is known beyond both trends.
WELL_SAMPLED = 5
# Below this share of the likely scale, a function's own change is small beside its paths' spread.
_BESIDE = 0.03
# Real programs lose about three of their 16 digits to round-off.
_PROGRAM_PRECISION = 1e-13
# Without drift a pair's mean varies as its half-difference does. Chance makes it up to this many
# times more variable in a few pairs.
_CHANCE_EXCESS = 4.0
# A variance on one degree of freedom is raised by this many times itself, and on more by less, as
# Student's t would widen it.
_FEW_PAIRS_MARGIN = 20.0
# The attributes of a line that its rows carry along.
_OF_LINE = ("least", "most", "edge", "floor", "local_slope")


class AtCentre(NamedTuple):
    """What calls at the point say of some rows, which are of one kind. Shapes are (rows, 1)."""

    # Whether repeats differ, and whether noise or roughness is left in a pair at any step.
    random: bool
    noisy: bool
    # Those of the pairs' half-differences, with roughness.
    odd_variance: Array
    odd_count: Array
    # Those of the pairs' means.
    mean: Array
    variance: Array
    pairs: Array
    # The variance of a pair's mean that its difference lacks: drift, or shared noise.
    drift_variance: Array

    @property
    def coupled(self) -> bool:
        """Whether the function is random, but so that its noise cancels within a narrow pair."""
        return self.random and not self.noisy


@dataclass(frozen=True)
class Differences:
    """Means and scatter at ascending steps. Short rows repeat their last step, not `sampled`.

    A pair's odd part is half its difference, or all of a one-sided one. Its even part is its mean
    less the value at the centre (docs/method.md, equation 1).
    """

    sampled: Mask
    steps: Array
    counts: Array
    odd: Array
    even: Array
    # The variance of one pair's parts about a trend in the step, with its degrees of freedom.
    odd_scatter: Array
    even_scatter: Array
    dof: Array
    # The same for the odd part, without what a lone kink or jump at a narrower step would explain.
    odd_residual: Array
    # The least error that floating point leaves in a value.
    round_off: Array
    # One entry per row: the power of the step in the bias, and the two plausible scales.
    order: Array
    guesses: Array
    centre: AtCentre
    # As in `Line`, with shape (rows, 1).
    least: Array
    most: Array
    edge: Array
    floor: Array
    local_slope: Array

    @classmethod
    def collect(cls, lines: Sequence[Line], outputs: Indices) -> Differences:
        """Sum up one of the `outputs` along each of the `lines`, where it has a usable step."""
        places = [[*rows] for _, rows in groupby(range(len(lines)), lines.__getitem__)]
        parts = [(lines[rows[0]], outputs[rows]) for rows in places]
        width = max(line.usable[own].sum(axis=1).max() for line, own in parts)
        sampled, steps, products, origin, facts = map(
            np.concatenate, zip(*(_rows(line, own, width) for line, own in parts), strict=True)
        )
        odd_variance, odd_count, mean, variance, pairs, *of_line = facts.T[..., None]
        drift = np.maximum(variance - _CHANCE_EXCESS * odd_variance, 0)
        drift *= 1 + _FEW_PAIRS_MARGIN / np.maximum(pairs - 1, 1) ** 2
        kind = bool(lines[0].centre.random[outputs[0]]), bool(lines[0].noisy[outputs[0]])
        centre = AtCentre(*kind, odd_variance, odd_count, mean, variance, pairs, drift)
        order = np.array([[line.subspace.order] for line in lines], dtype=float)
        offset = np.array([[line.offset] for line in lines])

        counts = products[..., ONE, ONE]
        means = products[..., ONE, :] / counts[..., None] + origin
        # The leading bias is linear in step**order, so its mean gives the step that it acts at.
        steps *= means[..., POWER] ** (1 / order)
        smooth, trend = _swept(_swept(products, ONE, True)[0], POWER, counts > 2)
        residual, offsets = _swept(smooth, INVERSE, counts >= WELL_SAMPLED)
        rough = centre.noisy and not centre.random
        dof = (counts - 1 - trend) * sampled * (trend | (not rough))
        size = np.abs(means[..., EVEN]) + np.abs(means[..., QUOTIENT]) * (steps + offset)
        guesses = np.array([line.guesses for line in lines])
        if lines[0].centre.sizes_are_units is False:
            # Some line has outgrown its size, which makes the greater guess the likelier for all.
            guesses = np.sort(guesses)[:, ::-1]
        even = means[..., EVEN] - centre.mean
        if centre.coupled:
            # The paths at the centre may agree by chance. Those beside it show their spread too.
            beside = even**2 * counts * (steps < _BESIDE * guesses[:, :1])
            doubted = (centre.variance == 0) | (centre.pairs < WELL_SAMPLED)
            spread = beside.max(axis=1, keepdims=True) * doubted
            centre = centre._replace(
                variance=np.maximum(centre.variance, spread),
                drift_variance=np.maximum(centre.drift_variance, spread),
            )
        return cls(
            sampled=sampled,
            steps=steps,
            counts=counts,
            odd=means[..., QUOTIENT] * steps,
            even=even * (order == 2) * (centre.pairs > 0),
            odd_scatter=_variance(smooth, QUOTIENT, dof) * steps**2,
            even_scatter=_variance(smooth, EVEN, dof * trend),
            dof=dof,
            odd_residual=_variance(residual, QUOTIENT, dof - offsets) * steps**2,
            round_off=np.maximum(_PROGRAM_PRECISION * size, LEAST_ERROR),
            order=order,
            guesses=guesses,
            centre=centre,
            **dict(zip(_OF_LINE, of_line, strict=True)),
        )

    @property
    def centre_variance(self) -> Array:
        """The variance of a pair's odd part at a step of zero, with shape (rows, 1)."""
        return self.centre.odd_variance * (2 / self.order) ** 2


def _rows(line: Line, outputs: Indices, width: int) -> tuple[Array, ...]:
    """Return the sums at `width` usable steps of each output, and its other facts in one row."""
    usable, sums, centre, even = line.usable[outputs], line.sums, line.centre, line.centre.even
    count, columns = usable.sum(axis=1, keepdims=True), np.arange(width)
    ranked = np.argsort(~usable, axis=1, kind="stable")
    cells = ranked[np.arange(len(outputs))[:, None], np.minimum(columns, count - 1)]
    facts = [centre.odd_variance + line.roughness, centre.odd_count, even.mean, even.variance]
    facts += [even.count, *(getattr(line, name) for name in _OF_LINE)]
    own = outputs[:, None], cells
    return (
        columns < count,
        sums.steps[cells],
        sums.products[own],
        sums.origin[own],
        np.array(facts).T[outputs],
    )


def _swept(products: Array, variable: int, wanted: Mask | bool) -> tuple[Array, Mask]:
    """Regress all variables on one, where that is wanted and it varies; say where that was."""
    column = products[..., variable]
    done = wanted & (column[..., variable] > np.sqrt(EPS))
    pivot = np.where(done, column[..., variable], np.inf)[..., None]
    return products - column[..., :, None] * (column / pivot)[..., None, :], done


def _variance(products: Array, variable: int, dof: Array) -> Array:
    return np.maximum(products[..., variable, variable], 0) / np.where(dof > 0, dof, np.inf)
