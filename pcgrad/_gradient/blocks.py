"""Blocks of orthogonal simultaneous pairs at one step, reduced to a least-squares gradient."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pcgrad._calibration.limits import Subspace
from pcgrad._calibration.line import jittered
from pcgrad._calibration.requests import Request
from pcgrad._calibration.signs import SignBlock, order_at_least, order_at_most
from pcgrad._typing import Array

# Blocks grow to this order, so that large budgets need few of them.
_LARGE_ORDER = 4096
# Lost pairs spoil a block's orthogonality. Up to this many coordinates, a solve of a few seconds
# makes up for that.
_MOST_SOLVED = 2000
# An outside estimate of the noise counts as this many residuals; a lone block may leave only one.
_PRIOR_DOF = 4
# The share of a sum of squares that round-off leaves in its residual.
_CANCELLATION = 1e-15


class BlockFit(NamedTuple):
    """Difference quotients per coordinate, in the subspace's units, and their common error."""

    quotients: Array
    variance: float
    pair_variance: float
    dof: float


class Blocks:
    """Sums over the pairs at one step. `baseline` guesses the quotients, in a row per output."""

    def __init__(self, subspace: Subspace, step: float, baseline: Array) -> None:
        self.subspace, self.step = subspace, step
        self.asked, self.counts = 0, np.zeros(len(baseline), dtype=np.intp)
        # Sums are taken about the baseline, which keeps a slight noise from drowning in round-off.
        self._baseline = baseline
        self._products = np.zeros_like(baseline)
        self._squares = np.zeros(len(baseline))
        # Rows in the blocks drawn, and how many of them have been evaluated.
        self._rows = self._told = 0
        # What the lost pairs would have added to the normal equations, where those get solved.
        self._solvable = baseline.shape[1] <= _MOST_SOLVED
        self._lost: dict[int, Array] = {}

    def requests(self, pairs: int, rng: np.random.Generator) -> list[Request]:
        """Return whole blocks of at most `pairs` pairs in all, or else part of one block."""
        dim = self._baseline.shape[1]
        least = order_at_least(dim + 1)
        blocks = math.ceil(pairs / max(_LARGE_ORDER, 2 * least))
        order = max(order_at_most(max(pairs // blocks, least)), least)
        self._solvable &= pairs >= order
        self._rows += blocks * order
        return [
            _BlockRequest(self, SignBlock.draw(order, dim, rng), min(order, pairs))
            for _ in range(blocks)
        ]

    def add(self, signs: Array, differences: Array) -> None:
        """Take the quotients along rows of `signs`, a row per output; NaN marks a lost pair."""
        residuals = differences - self._baseline @ signs.T
        usable = np.isfinite(residuals)
        for output in np.flatnonzero(~usable.all(axis=1)).tolist():
            if self._solvable:
                lost = signs[~usable[output]]
                self._lost[output] = self._lost.get(output, 0) + lost.T @ lost
            residuals[output, ~usable[output]] = 0
        self.counts += usable.sum(axis=1)
        self._products += residuals @ signs
        self._squares += np.einsum("ij,ij->i", residuals, residuals)
        self._told += len(signs)

    def fit(self, output: int, expected_noise: float) -> BlockFit:
        """Return an output's fit, given an outside estimate of a quotient's variance."""
        count, baseline = int(self.counts[output]), self._baseline[output]
        dim, products, squares = len(baseline), self._products[output], self._squares[output]
        if self._told < self._rows or count <= dim or (count < self._rows and not self._solvable):
            # The directions are not orthogonal, or too few to solve. An average as SPSA takes it
            # is unbiased, and the other coordinates' slopes add to each one's variance.
            signal = max(squares / count - expected_noise, 0.0)
            variance = (signal * (1 - count / self._rows) + expected_noise) / count
            return BlockFit(baseline + products / count, variance, expected_noise, count)
        if output in self._lost:
            inverse = np.linalg.pinv(self._rows * np.eye(dim) - self._lost[output], hermitian=True)
            change, inflation = inverse @ products, float(np.diag(inverse).max())
        else:
            change, inflation = products / count, 1 / count
        residual = max(squares - float(change @ products), _CANCELLATION * squares)
        dof = count - dim + _PRIOR_DOF
        noise = (residual + _PRIOR_DOF * expected_noise) / dof
        return BlockFit(baseline + change, noise * inflation, noise, dof)


class _BlockRequest(Request):
    def __init__(self, blocks: Blocks, block: SignBlock, pairs: int) -> None:
        super().__init__(pairs)
        self._blocks, self._block = blocks, block
        self._first = blocks.asked
        blocks.asked += pairs
        self._awaited: dict[int, tuple[Array, Array]] = {}

    def points(self, start: int, stop: int) -> Array:
        blocks, signs = self._blocks, self._block.rows(start, stop)
        steps = jittered(blocks.step, blocks.subspace, self._first + start, self._first + stop)
        self._awaited[start] = signs, steps
        return blocks.subspace.pairs(signs * steps[:, None])

    def record(self, start: int, values: Array) -> None:
        signs, steps = self._awaited.pop(start)
        changes = (values[:, 0] - values[:, 1]).T
        self._blocks.add(signs, changes / (self._blocks.subspace.order * steps))
