"""Second derivatives: a short search along each axis, then a calibration of each entry."""

from __future__ import annotations

import math

import numpy as np

from pcgrad._calibration.calibrator import LEAST_PAIRS, LEAST_SEARCH, Calibrator
from pcgrad._calibration.inference.analysis import Analysis
from pcgrad._calibration.requests import NoUsablePairs, Rounds
from pcgrad._calibration.samples.centre import Centre
from pcgrad._calibration.samples.direction import Reading
from pcgrad._calibration.samples.region import Region
from pcgrad._calibration.stages import Stage
from pcgrad._gradient.designs.directional import Coordinatewise, Directional
from pcgrad._gradient.designs.interface import Estimate, Findings, Joined
from pcgrad._gradient.designs.plan import Choices, axes
from pcgrad._gradient.designs.stencil import Arm, Entry
from pcgrad._typing import Array, Indices

# The searches along the axes take this share of the pairs, and at most this many each. They serve
# the gradient, and only find the scales for the second derivatives.
_AXES_SHARE, _MOST_AXIS_PAIRS = 0.15, 60
# An axis gets at least twice the shortest search, since every entry of its row depends on it.
_LEAST_AXIS_PAIRS = 2 * LEAST_SEARCH
# An entry takes about this many plain pairs for each of its own.
_USUAL_COST = 2
# Under common random numbers a short search sees no bend through the scatter of the paths, and its
# guess at the length is about this many times too long.
_UNSEEN_BEND = 2.5
# A function bends at about this many times the widest step of its best window.
_LENGTH_OVER_EXACT = 30.0


def entries(dim: int, diagonal: bool) -> tuple[Indices, Indices]:
    """Return the rows and the columns of the entries that are estimated."""
    rows, columns = np.diag_indices(dim) if diagonal else np.triu_indices(dim)
    return rows, columns


def _shape(analysis: Analysis) -> Array:
    """Return each axis's length scale, the step of any lone break, and whether it has bent."""
    lengths = analysis.posterior.typical_length()
    lengths /= _UNSEEN_BEND if analysis.data.centre.coupled else 1
    return np.column_stack([lengths, analysis.lone_break, analysis.smoothness.bent])


def _settled_shape(reading: Reading) -> tuple[float, float, bool]:
    # With a power of two, the calls of a stencil lie exactly where they are meant to.
    return 2.0 ** round(math.log2(_LENGTH_OVER_EXACT * reading.step)), reading.wall, True


class SecondDerivatives:
    """Estimates the `entries` of the Hessian. Those of a fixed coordinate are NaN."""

    adapts = True

    def __init__(self, region: Region, choices: Choices, diagonal: bool) -> None:
        free, self._dim = region.free, len(region.x)
        count = len(free) if diagonal else len(free) * (len(free) + 1) // 2
        least = _LEAST_AXIS_PAIRS * len(free) + _USUAL_COST * LEAST_PAIRS * count
        if not count:
            raise ValueError("bounds fix every coordinate, which leaves no Hessian. Widen them.")
        if region.account.total < 2 * least:
            raise ValueError(
                f"budget must be at least {2 * least} calls for {count} second derivative(s); got "
                f"{region.account.total}. Raise it{', or set diagonal=True' * (count > len(free))}."
            )
        self._pairs = max(choices.budget // 2, least)
        self._each = int(
            np.clip(_AXES_SHARE * self._pairs / len(free), _LEAST_AXIS_PAIRS, _MOST_AXIS_PAIRS)
        )
        lines = axes(Centre(region), free, choices.pilot)
        self._axes = Coordinatewise(Calibrator(lines, self._each * len(free), choices.pilot))
        self._spare = self._pairs - _USUAL_COST * LEAST_PAIRS * count
        rows, columns = entries(self._dim, diagonal)
        self._known = np.isin(rows, free) & np.isin(columns, free)
        self._places = np.searchsorted(free, [rows[self._known], columns[self._known]]).T.tolist()
        self._second: Directional | None = None
        # The plain pairs behind one of an entry's, on average.
        self._cost = float(_USUAL_COST)

    @property
    def left(self) -> int:
        return int(self._entries.left * self._cost)

    def pilot(self, rng: np.random.Generator) -> Rounds:
        found, account = self._axes.calibrator, self._axes.calibrator.account
        before = account.spent
        if not found.centre.has_noise:
            # A ladder may take what the entries can spare.
            found.left = max(found.left, self._spare)
        yield from self._axes.search(self._each, to_bend=True)
        lengths, walls, bent = self._axes.table(_shape, _settled_shape)[:, 0]
        arms = [*map(Arm.along, self._axes.lines, lengths, walls, bent)]
        lines = [Entry([arms[k] for k in sorted({*own})]) for own in self._places]
        self._cost = sum(line.subspace.calls for line in lines) / len(lines) / 2
        pairs = int((self._pairs - (account.spent - before) / 2) / self._cost)
        pairs = max(pairs, LEAST_PAIRS * len(lines))
        self._second = Directional(Calibrator(lines, pairs, found.design))
        yield from self._second.pilot(rng)

    def stage(self, stage: Stage, rng: np.random.Generator) -> Rounds:
        growth = None if stage.growth is None else stage.growth[:, self._known]
        return self._entries.stage(Stage(int(stage.pairs / self._cost), stage.left, growth), rng)

    def missing_pairs(self, growth: Array) -> float:
        return self._cost * self._entries.missing_pairs(growth[:, self._known])

    def estimate(self) -> Estimate:
        found, lines = self._entries.estimate(), self._entries.lines
        table = np.full((len(found), 1, len(self._known)), np.nan)
        table[..., self._known] = found
        table[:3, :, self._known] *= [
            line.stencil.factor for line in lines if isinstance(line, Entry)
        ]
        return Estimate(*table)

    def gradient(self) -> Estimate:
        """Return the first derivatives."""
        table = np.full((len(Estimate._fields), 1, self._dim), np.nan)
        table[..., self._axes.index] = self._axes.estimate()
        return Estimate(*table)

    def findings(self) -> Findings:
        found = Joined([self._axes], self._dim).findings()
        # A product of coordinates is constant along the axes at 0.
        return found._replace(constant=found.constant * self._entries.findings().constant.min())

    @property
    def _entries(self) -> Directional:
        if self._second is None:
            raise NoUsablePairs
        return self._second
