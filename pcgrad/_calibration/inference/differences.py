"""The samples of several directions as arrays, with a row per direction and a column per step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pcgrad._calibration.samples.centre import Centres
from pcgrad._calibration.samples.direction import Direction
from pcgrad._calibration.samples.step_sums import EVEN, INVERSE, ONE, POWER, QUOTIENT
from pcgrad._calibration.windows import EPS, LEAST_ERROR
from pcgrad._typing import Array, Mask

# With this many pairs at a step, twins among them, the scatter is known beyond both trends.
WELL_SAMPLED = 5
# Below this share of the likely scale, a function's own change is small beside its paths' spread.
_BESIDE = 0.03
# Real programs lose about three of their 16 digits to round-off.
_ROUND_OFF = 1e-13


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
    centre: Centres

    @classmethod
    def collect(cls, directions: Sequence[Direction]) -> Differences:
        """Sum up directions that each have a usable step, and whose centres are of one kind."""
        centre = Centres.of([direction.centre for direction in directions])
        rows = [direction.usable for direction in directions]
        width = max(map(len, rows))
        sampled = np.arange(width) < np.array([len(row) for row in rows])[:, None]
        rows = [row + row[-1:] * (width - len(row)) for row in rows]
        flat, shape = [sums for row in rows for sums in row], (len(rows), width, EVEN + 1)
        products = np.concatenate([sums.products for sums in flat]).reshape(*shape, -1)
        origin = np.concatenate([sums.origin for sums in flat]).reshape(shape)
        order = np.array([[direction.subspace.order] for direction in directions], dtype=float)
        offset = np.array([[direction.offset] for direction in directions])

        counts = products[..., ONE, ONE]
        means = products[..., ONE, :] / counts[..., None] + origin
        # The leading bias is linear in step**order, so its mean gives the step that it acts at.
        steps = np.array([[sums.step for sums in row] for row in rows])
        steps *= means[..., POWER] ** (1 / order)
        smooth, trend = _swept(_swept(products, ONE, True)[0], POWER, counts > 2)
        residual, offsets = _swept(smooth, INVERSE, counts >= WELL_SAMPLED)
        rough = centre.noisy and not centre.random
        dof = (counts - 1 - trend) * sampled * (trend | (not rough))
        size = np.abs(means[..., EVEN]) + np.abs(means[..., QUOTIENT]) * (steps + offset)
        guesses = np.array([direction.guesses for direction in directions])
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
            round_off=np.maximum(_ROUND_OFF * size, LEAST_ERROR),
            order=order,
            guesses=guesses,
            centre=centre,
        )

    @property
    def centre_variance(self) -> Array:
        """The variance of a pair's odd part at a step of zero, with shape (rows, 1)."""
        return self.centre.odd_variance * (2 / self.order) ** 2


def _swept(products: Array, variable: int, wanted: Mask | bool) -> tuple[Array, Mask]:
    """Regress all variables on one, where that is wanted and it varies; say where that was."""
    column = products[..., variable]
    done = wanted & (column[..., variable] > np.sqrt(EPS))
    pivot = np.where(done, column[..., variable], np.inf)[..., None]
    return products - column[..., :, None] * (column / pivot)[..., None, :], done


def _variance(products: Array, variable: int, dof: Array) -> Array:
    return np.maximum(products[..., variable, variable], 0) / np.where(dof > 0, dof, np.inf)
