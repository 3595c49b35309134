"""A second derivative as a one-sided first derivative, in the square of the step.

A second difference at the step h is ``u * H + O(u**2)`` with ``u = h**2``. So its calls with
positive and with negative weights act as the two ends of a forward pair at the step u, and the
calibration core needs no other change.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcgrad._box import Box
from pcgrad._calibration.analysis import Analysis
from pcgrad._calibration.calibrator import LEAST_PAIRS, LEAST_SEARCH, Calibrator, Stage
from pcgrad._calibration.limits import StepLimits, Subspace
from pcgrad._calibration.line import Line, Reading
from pcgrad._calibration.requests import NoUsablePairs, Rounds
from pcgrad._calibration.sums import Centre, Moments
from pcgrad._gradient.coordinate import Coordinatewise, Directional
from pcgrad._gradient.design import Estimate, Findings
from pcgrad._gradient.plan import Choices, Plan, axes
from pcgrad._typing import Array, Indices
from pcgrad._validation import require_memory

# By order: the offsets in steps of a first difference, and their weights. Its error is O(h**2).
_FIRST = {2: ([1, -1], [0.5, -0.5]), 1: ([1, 2, 0], [2, -0.5, -1.5])}
# The same for a second difference. Two calls at the point halve its variance, and cancel a drift.
_SECOND = {2: ([1, 0, 0, -1], [1, -1, -1, 1]), 1: ([1, 0, 2, 3], [-5, 2, 4, -1])}
# Without noise, or under common random numbers, a second call at the point would add nothing.
_COUPLED_SECOND = ([1, 0, -1], [1, -2, 1])
# A one-sided difference spans three steps, and has three times the noise. It is the better one if
# it can go this many times further.
_ROOMIER = 6.0
# The searches along the axes take this share of the pairs, since they only find the scales.
_AXES_SHARE = 0.15
# So many pairs along an axis find its scale on any budget.
_MOST_AXIS_PAIRS = 60
# An axis gets at least twice the shortest search, since every entry of its row depends on it.
_LEAST_AXIS_PAIRS = 2 * LEAST_SEARCH
# An entry takes about this many plain pairs for each of its own.
_USUAL_COST = 2
# Under common random numbers a short search sees no bend through the scatter of the paths, and its
# guess at the length is about this many times too long.
_UNSEEN_BEND = 2.5
# A function bends at about this many times the widest step of its best window.
_LENGTH_OVER_EXACT = 30.0
# An entry's sums and their copy take so many bytes at least, as measured in 300 coordinates.
_ENTRY_BYTES = 12_000


def entries(dim: int, diagonal: bool) -> tuple[Indices, Indices]:
    """Return the rows and the columns of the entries that are estimated, if they fit in memory."""
    count = dim if diagonal else dim * (dim + 1) // 2
    cure = "Vary fewer parameters, or set diagonal=True."
    require_memory(_ENTRY_BYTES * count, f"{count:,} second derivatives", cure)
    rows, columns = np.diag_indices(dim) if diagonal else np.triu_indices(dim)
    return rows, columns


def hessian_plan(limits: StepLimits, choices: Choices, diagonal: bool) -> Plan:
    """Return the plan whose slopes are those entries."""
    width = len(entries(len(limits.x), diagonal)[0])
    return Plan([SecondDerivatives(limits, choices, diagonal)], width)


def _shape(analysis: Analysis) -> Array:
    """Return each axis's length scale, the step of any lone break, and whether it has bent."""
    lengths = analysis.posterior.typical_length()
    lengths /= _UNSEEN_BEND if analysis.data.centre.coupled else 1
    return np.column_stack([lengths, analysis.lone_break, analysis.smoothness.bent])


def _settled_shape(reading: Reading) -> tuple[Array, Array, bool]:
    # With a power of two, the calls of a stencil lie exactly where they are meant to.
    return 2.0 ** np.rint(np.log2(_LENGTH_OVER_EXACT * reading.step)), reading.wall, True


class SecondDerivatives:
    """Estimates the `entries` in the free coordinates, after a search along `axes`."""

    adapts = True

    def __init__(self, limits: StepLimits, choices: Choices, diagonal: bool) -> None:
        free = limits.free
        count = len(free) if diagonal else len(free) * (len(free) + 1) // 2
        least = _LEAST_AXIS_PAIRS * len(free) + _USUAL_COST * LEAST_PAIRS * count
        if not count:
            raise ValueError("bounds fix every coordinate, which leaves no Hessian. Widen them.")
        if limits.account.total < 2 * least:
            raise ValueError(
                f"budget must be at least {2 * least} calls for {count} second derivative(s); got "
                f"{limits.account.total}. Raise it{', or set diagonal=True' * (count > len(free))}."
            )
        self._pairs = max(choices.budget // 2, least)
        self._each = int(
            np.clip(_AXES_SHARE * self._pairs / len(free), _LEAST_AXIS_PAIRS, _MOST_AXIS_PAIRS)
        )
        lines = axes(Centre(limits), free, choices.pilot)
        self.axes = Coordinatewise(Calibrator(lines, self._each * len(free), choices.pilot))
        self._spare = self._pairs - _USUAL_COST * LEAST_PAIRS * count
        rows, columns = entries(len(limits.x), diagonal)
        self.index = np.flatnonzero(np.isin(rows, free) & np.isin(columns, free))
        self._places = np.searchsorted(free, [rows[self.index], columns[self.index]]).T.tolist()
        self._second: Directional | None = None
        self._factors: list[float] = []
        # The plain pairs behind one of an entry's, on average.
        self._cost = float(_USUAL_COST)

    @property
    def left(self) -> int:
        return int(self._entries.left * self._cost)

    @property
    def level(self) -> Moments:
        return self.axes.level

    def pilot(self, rng: np.random.Generator) -> Rounds:
        found, account = self.axes.calibrator, self.axes.calibrator.account
        before = account.spent
        if not found.centre.has_noise:
            # A ladder may take what the entries can spare.
            found.left = max(found.left, self._spare)
        yield from self.axes.search(self._each, to_bend=True)
        lengths, walls, bent = self.axes.table(_shape, _settled_shape)[:, 0]
        arms = [*map(Arm.along, self.axes.lines, lengths, walls, bent)]
        lines = [Entry([arms[k] for k in sorted({*own})]) for own in self._places]
        self._factors = [line.factor for line in lines]
        self._cost = sum(line.subspace.calls for line in lines) / len(lines) / 2
        pairs = int((self._pairs - (account.spent - before) / 2) / self._cost)
        pairs = max(pairs, LEAST_PAIRS * len(lines))
        self._second = Directional(Calibrator(lines, pairs, found.design))
        yield from self._second.pilot(rng)

    def stage(self, stage: Stage, rng: np.random.Generator) -> Rounds:
        return self._entries.stage(stage._replace(pairs=int(stage.pairs / self._cost)), rng)

    def missing_pairs(self, growth: Array) -> float:
        return self._cost * self._entries.missing_pairs(growth)

    def estimate(self) -> Estimate:
        value, stderr, bias, step, dof = self._entries.estimate()
        return Estimate(
            value * self._factors, stderr * self._factors, bias * self._factors, step, dof
        )

    def findings(self) -> Findings:
        found = self.axes.findings()
        # A product of coordinates is constant along the axes at 0.
        return found._replace(constant=found.constant * self._entries.findings().constant.min())

    @property
    def _entries(self) -> Directional:
        if self._second is None:
            raise NoUsablePairs
        return self._second


class Arm(NamedTuple):
    """How second differences move along an `axis`."""

    axis: Line
    # The distance over which the function bends, and the furthest that a call may go.
    length: float
    most: float
    # 0 for both ways, else +1 or -1.
    side: float

    @classmethod
    def along(cls, axis: Line, length: float, wall: float, bent: bool) -> Arm:
        """Return the arm, given the step of any lone break and whether the axis showed a bend."""
        limits, (coordinate,) = axis.subspace.limits, axis.subspace.index
        other = Subspace.axis(limits, coordinate, limits.open_side[coordinate])
        cramped = axis.is_cut_short[0] and not axis.settled[0] and math.isinf(axis.edge[0])
        # A small x may be the unit, and steps far beyond it would leap over the bend unseen.
        if cramped and min(other.most, wall, *axis.guesses) > _ROOMIER * axis.most[0]:
            return cls(axis, max(length, min(axis.guesses)), min(other.most, wall), other.side[0])
        return cls(axis, length, min(axis.most[0], wall), axis.subspace.side[0])


@dataclass(frozen=True)
class Stencil(Subspace):
    """The line of u for one second derivative. Its `limits` are that line's, with x at 0."""

    around: StepLimits
    # The moves of the calls at u = 1, in the coordinates `moved`.
    moved: list[int]
    offsets: Array
    # They are scaled to the noise of a plain difference, which the centre measures.
    weights: Array
    # The second derivative per unit of the slope in u.
    factor: float

    @classmethod
    def between(cls, arms: list[Arm]) -> Stencil:
        """Return the stencil along one axis or two, which it moves by their lengths at u = 1."""
        axes, lengths = [arm.axis for arm in arms], np.array([arm.length for arm in arms])
        around, orders = axes[0].subspace.limits, [1 if arm.side else 2 for arm in arms]
        if len(axes) == 1:
            repeats = around.crn or not axes[0].centre.has_noise
            table = _COUPLED_SECOND if repeats and orders == [2] else _SECOND[orders[0]]
            steps, weights = np.array(table[0])[:, None], np.array(table[1], dtype=float)
        else:
            (first, own), (second, other) = (_FIRST[order] for order in orders)
            steps = np.array([[a, b] for a in first for b in second])
            weights = np.outer(own, other).ravel()
        sides = [arm.side or 1.0 for arm in arms]
        steps, weights = steps * sides, weights * sides[0] * sides[-1]
        least = max(axis.subspace.least / own for axis, own in zip(axes, lengths, strict=True))
        most = np.min([arm.most for arm in arms] / lengths / np.abs(steps).max(axis=0))
        ends = np.array([min(least, most) ** 2]), np.array([most**2])
        line = StepLimits(
            np.zeros(1),
            Box(np.zeros(1), np.full(1, np.inf)),
            np.ones(1),
            *ends,
            "forward",
            around.crn,
        )
        norm = float(np.linalg.norm(weights)) / math.sqrt(2)
        moved = [int(axis.subspace.index[0]) for axis in axes]
        factor = norm / float(lengths[0] * lengths[-1])
        one = np.ones(1)
        return cls(
            line, line.free, one, one, around, moved, steps * lengths, weights / norm, factor
        )

    @property
    def degree(self) -> int:
        return 2

    @property
    def calls(self) -> int:
        return len(self.weights)

    def pairs(self, moves: Array) -> Array:
        """Return the calls for each u in `moves`."""
        points = np.tile(self.around.x, (len(moves) * self.calls, 1))
        points[:, self.moved] += (self.offsets * np.sqrt(moves)[..., None]).reshape(len(points), -1)
        return self.around.box.clip(points)

    def ends(self, values: Array) -> Array:
        # Taking the level out first keeps the round-off that of the function.
        level = values[:, 0]
        return np.array(
            [level + np.einsum("c,nck->nk", self.weights, values - level[:, None]), level]
        )


class Entry(Line):
    """One second derivative. On the diagonal, its calls serve the slope along the `axis` too."""

    def __init__(self, arms: list[Arm]) -> None:
        stencil = Stencil.between(arms)
        super().__init__(arms[0].axis.centre, stencil, np.ones(1))
        self.factor, self.roughness = (
            stencil.factor,
            np.max([arm.axis.roughness for arm in arms], axis=0),
        )
        self.floor = np.max([arm.axis.floor / arm.length for arm in arms], axis=0) ** 2
        self.offset = max(arm.axis.offset / arm.length for arm in arms)
        axis, self._length, _, side = arms[0]
        shared = len(arms) == 1 and side == axis.subspace.side[0] and not axis.settled[0]
        self._axis = axis if shared else None

    def add(self, cell: int, steps: Array, values: Array) -> None:
        super().add(cell, steps, values)
        if (axis := self._axis) is not None:
            own = self._length * np.sqrt(steps)
            # The first call is a step ahead. The last is a step behind, or the second at the point.
            pairs = values[:, [0, -1 if axis.subspace.order == 2 else 1]]
            pairs = pairs[:, ::-1] if axis.subspace.side[0] < 0 else pairs
            axis.add(axis.open_cell(float(own.mean())), own, pairs)
