"""What stays fixed during a run, and the limits that a resumed run may change."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeWarning

from pcgrad._box import Box
from pcgrad._calibration.pilot import PilotDesign
from pcgrad._calibration.region import Region
from pcgrad._typing import Array, Mask
from pcgrad._validation import (
    as_point,
    check_batch_size,
    check_count,
    check_dimension,
    check_flag,
    check_tolerance,
    per_coordinate,
    step_limits,
)
from pcgrad._warnings import warn

# The shortest scale search, the smallest round and the measurement of the answer.
LEAST_CALLS = 20
# Enough for about forty rounds in any dimension.
_DEFAULT_CALLS, _DEFAULT_CALLS_PER_COORDINATE = 1000, 200
# A batch holds about this many coordinates at most (32 MB), but may always have this many pairs.
_BATCH_COORDINATES, _ALWAYS_PAIRS = 4_000_000, 64
# Those pairs, in the copies that a round makes of them, then fit in two gigabytes.
MOST_COORDINATES = 200_000


@dataclass(frozen=True)
class Problem:
    """The validated inputs that decide the path. Arrays have shape (p,)."""

    x0: Array
    box: Box
    x_scale: Array | None
    min_step: Array
    max_step: Array
    design: PilotDesign
    crn: bool

    @classmethod
    def from_options(
        cls,
        x0: ArrayLike,
        bounds: Any,
        estimator: Any,
        x_scale: ArrayLike | None,
        min_step: ArrayLike | None,
        max_step: ArrayLike | None,
        crn: bool,
    ) -> Problem:
        """Check the user's options."""
        start = as_point("x0", x0)
        check_dimension("x0", start.size, MOST_COORDINATES)
        box = Box.from_bounds(bounds, start.size)
        if np.any(box.clip(start) != start):
            # Not an error, since basinhopping hops without regard to the bounds.
            warn("x0 lies outside the bounds, and is moved onto them.", OptimizeWarning)
            start = as_point("x0", box.clip(start))
        if estimator is not None and not hasattr(estimator, "get_params"):
            raise TypeError(f"estimator must be a PCGradientEstimator or None; got {estimator!r}.")
        return cls(
            start,
            box,
            None if x_scale is None else per_coordinate("x_scale", x_scale, start.size),
            *step_limits(min_step, max_step, start.size),
            PilotDesign.from_params(
                {} if estimator is None else estimator.get_params(), start.size
            ),
            check_flag("crn", crn),
        )

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return self.x0.size

    @property
    def batch_pairs(self) -> int:
        """The most pairs that one batch should hold."""
        return max(_BATCH_COORDINATES // (2 * max(self.dim, 1)), _ALWAYS_PAIRS)

    @cached_property
    def free(self) -> Mask:
        """Which coordinates the bounds allow to move."""
        return self.box.width > 0

    @cached_property
    def region(self) -> Region:
        """The start, with the limits on the steps around it. A bound may shorten any step."""
        least = np.minimum(self.min_step, self.box.width / 4)
        return Region(self.x0, self.box, self.x_scale, least, self.max_step, "central", self.crn)

    @cached_property
    def scale(self) -> Array:
        """The larger of the guesses at each coordinate's scale."""
        return np.asarray(self.region.guesses.max(axis=0))

    def reduced(self) -> Problem:
        """Return the problem in its free coordinates alone."""
        free, design = self.free, self.design
        delta1 = None if design.delta1 is None else design.delta1[free]
        return Problem(
            self.x0[free],
            Box(self.box.lower[free], self.box.upper[free]),
            None if self.x_scale is None else self.x_scale[free],
            self.min_step[free],
            self.max_step[free],
            replace(design, delta1=delta1),
            self.crn,
        )

    def embed(self, reduced: Array, fixed: Array | float) -> Array:
        """Return rows of free coordinates at full width, with `fixed` in the other places."""
        if self.free.all():
            return reduced.copy()
        full = np.broadcast_to(fixed, (*reduced.shape[:-1], self.dim)).copy()
        full[..., self.free] = reduced
        return full


@dataclass(frozen=True)
class Limits:
    """When to stop, and how many calls can run at once."""

    maxfev: int
    maxiter: int | None
    tol: float | None
    batch_size: int = 1

    @property
    def whole_pairs(self) -> int:
        """The fewest pairs that fill whole batches."""
        return math.lcm(self.batch_size, 2) // 2

    @classmethod
    def from_options(
        cls, maxfev: object, maxiter: object, tol: object, batch_size: object, dim: int
    ) -> Limits:
        """Check the user's options."""
        if maxfev is None:
            maxfev = max(_DEFAULT_CALLS, _DEFAULT_CALLS_PER_COORDINATE * dim)
        return cls(
            check_count("maxfev", maxfev, LEAST_CALLS),
            None if maxiter is None else check_count("maxiter", maxiter),
            check_tolerance("tol", tol) or None,
            check_batch_size(batch_size),
        )
