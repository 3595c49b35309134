"""A round of probes along each coordinate: where they lie, and the slopes that they give."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcgrad._box import Box
from pcgrad._optimizer.problem.feasible import FeasibleSet
from pcgrad._typing import Array, Mask

# An output's round-off is this share of the terms that it is made of: a few last digits.
_ROUND_OFF = 1e-15
# The errors of more outputs than this are described by so many random patterns of signs.
_PATTERNS = 64


@dataclass(frozen=True)
class Probes:
    """Two calls along each row of `directions`, at `offsets` times that row from the `centre`.

    The second offset is NaN, and has no call, in a round of forward differences.
    """

    centre: Array
    directions: Array
    offsets: Array

    @classmethod
    def around(
        cls, centre: Array, steps: Array, feasible: FeasibleSet, room: Box, is_forward: bool
    ) -> Probes:
        """Return central pairs where there is room, and else pairs on the side that has more.

        A constraint may turn such a pair away from its axis.
        """
        moves = np.diag(steps)
        tried = centre + np.vstack([moves, -moves, 2 * moves, -2 * moves])
        found = feasible.admit(room.clip(tried), centre, moves)
        is_central = np.all(found == tried, axis=1).reshape(4, -1)[:2].all(axis=0)[:, None]
        ahead, _, up, down = (found - centre).reshape(4, len(steps), -1)
        aside = np.where((np.diag(up) >= -np.diag(down))[:, None], up, down) / 2
        offsets = np.where(is_central, [1.0, -1.0], [1.0, 2.0])
        offsets[:, 1] *= np.nan if is_forward else 1
        return cls(centre, np.where(is_central, ahead, aside), offsets)

    def points(self, count: int) -> Array:
        """Return `count` points, of which the first and spare ones are at the centre."""
        moves = (self.offsets[..., None] * self.directions[:, None])[~np.isnan(self.offsets)]
        return np.asarray(self.centre + np.pad(moves, [(count - len(moves), 0), (0, 0)]))


class Reading:
    """What the `values` at the points of some `Probes` say, with NaN for whatever they do not.

    Attributes
    ----------
    repeats : ndarray of shape (n, outputs)
        The calls at the centre, with one for each stream.
    means : ndarray of shape (outputs,)
        Theirs. For an output that they lack it is the one `expected`, or else that of the probes.
    odd, even : ndarray of shape (p, outputs)
        The change that each direction's slope makes over an offset of 1, and that of its bend.
    slopes, root : ndarray of shape (p, outputs) and (p, p)
        By each coordinate, and a root of their covariance under a noise of 1.
    round_off : ndarray of shape (outputs,)
    """

    def __init__(self, probes: Probes, values: Array, crn: bool, expected: Array | None) -> None:
        called = ~np.isnan(probes.offsets)
        spare, ends = len(values) - called.sum(), np.full((*called.shape, values.shape[1]), np.nan)
        self.repeats, ends[called] = values[: spare : 1 + crn], values[spare:]
        means, others = mean_of(self.repeats), mean_of(values) if expected is None else expected
        self.means = np.where(np.isnan(means), others, means)

        first, second = probes.offsets.T[..., None]
        near, far = (ends[:, 0] - self.means) / first, (ends[:, 1] - self.means) / second
        self.even = (near - far) / (first - second)
        # The slope is the widest secant whose ends have both worked.
        widest = np.where(second < 0, (ends[:, 0] - ends[:, 1]) / 2, far)
        self.odd = np.where(np.isnan(widest), np.where(np.isnan(near), far, near), widest)
        spans = 2 - np.isnan(widest).mean(axis=1)

        sizes = np.abs(probes.directions).max(axis=0)
        sizes[sizes == 0] = 1
        inverse = np.linalg.pinv(probes.directions / sizes) / sizes[:, None]
        self.slopes, self.root = inverse @ np.nan_to_num(self.odd), inverse * math.sqrt(2) / spans
        terms = np.abs(np.nan_to_num(self.means)) + np.abs(probes.centre) @ np.abs(self.slopes)
        self.round_off = _ROUND_OFF * terms


@dataclass(frozen=True)
class LinearModel:
    """A `reading` as an `OutputModel`, in a frame that divides each coordinate by its weight."""

    reading: Reading
    weights: Array
    # The variance of one call of each output.
    noise: Array
    # The share by which bends and roughness may spoil each coordinate's slopes.
    spoilt: Array

    @property
    def mean_variance(self) -> Array:
        return self.noise / max(len(self.reading.repeats), 1)

    @cached_property
    def correlation_root(self) -> Array:
        """Too few calls show the correlations, so the errors count as independent."""
        if (count := len(self.noise)) <= _PATTERNS:
            return np.eye(count)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PATTERNS, count))
        return np.asarray(signs / math.sqrt(_PATTERNS))

    def at(self, z: Array) -> tuple[Array, Array]:
        slopes = self.reading.slopes / self.weights[:, None]
        return self.reading.means + z @ slopes, slopes

    def slope_covariance(self, outputs: Mask, weights: Array) -> Array:
        root = self.reading.root / self.weights[:, None]
        squares = (self.reading.slopes[:, outputs] / self.weights[:, None]) ** 2 @ weights
        from_noise = (weights @ self.noise[outputs]) * root @ root.T
        return np.asarray(from_noise + np.diag(self.spoilt**2 * squares))


def mean_of(rows: Array) -> Array:
    """Return the mean of each column's numbers, or NaN if it has none."""
    counts = np.sum(~np.isnan(rows), axis=0)
    return np.asarray(np.nansum(rows, axis=0) / np.where(counts > 0, counts, np.nan))
