"""What every design offers.

Arrays have a row for each output and a column for each coordinate, and NaN where nothing is known.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from pcgrad._calibration.calibrator import Stage
from pcgrad._calibration.requests import Rounds
from pcgrad._calibration.sums import Moments
from pcgrad._typing import Array, Indices


class Calibration(NamedTuple):
    """What a pilot found."""

    step: Array
    curvature: Array
    noise_variance: Array


class Estimate(NamedTuple):
    """Partial derivatives with their errors."""

    gradient: Array
    stderr: Array
    bias: Array
    step: Array
    # Degrees of freedom of `stderr`.
    dof: Array


class Findings(NamedTuple):
    """What the user should hear about, in some `coordinates`."""

    coordinates: Indices
    # The step at which the function's domain ended, or inf.
    edge: Array
    # 1 where every call returned the same value, else 0.
    constant: Array
    # The step of the first jump or kink, where the function is deterministic and rough, or inf.
    rough: Array
    # The step up to which coupled calls are exactly equal, where wider ones show a slope, or inf.
    tread: Array


class Quotients(NamedTuple):
    """One coordinate's difference quotients at ascending steps, with their standard errors."""

    steps: Array
    quotients: Array
    errors: Array
    # The power of the step in their bias.
    order: int


class Design(Protocol):
    """Estimates some slopes at a point, within a budget."""

    @property
    def index(self) -> Indices:
        """Their places among all the slopes, in ascending order."""

    @property
    def left(self) -> int:
        """The pairs that it can still use, of those that it was planned for or last offered."""

    @property
    def adapts(self) -> bool:
        """Whether it stays efficient far beyond the budget that it was planned for."""

    @property
    def level(self) -> Moments:
        """Those of the means of the pairs at the point, or else of the nearest to it."""

    def pilot(self, rng: np.random.Generator) -> Rounds: ...

    def stage(self, stage: Stage, rng: np.random.Generator) -> Rounds: ...

    def missing_pairs(self, growth: Array) -> float:
        """Return the pairs that it takes for each slope's to grow by the share `growth`."""

    def estimate(self) -> Estimate:
        """Return the estimate from the values so far; raise `NoUsablePairs` if there are none."""

    def findings(self) -> Findings: ...
