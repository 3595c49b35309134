"""Choose the designs for a point, divide its budget among them, and run them as one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from pcgrad._calibration import calibrator
from pcgrad._calibration.analysis import best_steps
from pcgrad._calibration.calibrator import Calibrator, Stage
from pcgrad._calibration.formulas import PilotDesign
from pcgrad._calibration.ladder import climb
from pcgrad._calibration.limits import StepLimits, Subspace
from pcgrad._calibration.line import Line
from pcgrad._calibration.requests import Asking, Rounds, deal, together
from pcgrad._calibration.scales import guessed_subspace
from pcgrad._calibration.sums import Centre, Moments
from pcgrad._gradient import paper, simultaneous
from pcgrad._gradient.coordinate import Coordinatewise
from pcgrad._gradient.design import Calibration, Design, Estimate
from pcgrad._gradient.paper import PaperEstimate
from pcgrad._gradient.simultaneous import Simultaneous
from pcgrad._typing import Array, Indices
from pcgrad._validation import check_dimension

# A bound nearer than this share of a coordinate's likely scale leaves no room for central steps.
NO_ROOM = 1e-3
# A coordinate with less room than this share of it would hold back all that move with it.
_CRAMPED = 0.03
# Sharing pairs costs a second search, the even part's evidence and the bias of mixed derivatives.
# It begins to pay beyond this many coordinates.
_FEW_COORDINATES = 4
# Forecasts flatter shared pairs. Separate ones win once the ratio of the forecasts passes this.
_BREAK_EVEN = 0.8

# The designs that estimate partial derivatives.
GradientDesign: TypeAlias = Coordinatewise | Simultaneous | PaperEstimate


@dataclass(frozen=True)
class Choices:
    """The estimator's parameters that shape a design."""

    # The calls that the design is sized for. Under a tolerance they may be fewer than it gets.
    budget: int
    method: str
    refine: bool
    pilot: PilotDesign


class Plan:
    """Designs for separate slopes, run as one. Any of the `width` that they leave out is NaN."""

    def __init__(self, designs: Sequence[Design], width: int) -> None:
        self.designs, self._width = list(designs), width

    @property
    def left(self) -> int:
        """The pairs that the designs can still use."""
        return sum(max(design.left, 0) for design in self.designs)

    def pilot(self, rng: np.random.Generator) -> Rounds:
        """Run the pilots. A design that is optional may first give way to a better one."""

        def rounds(k: int) -> Rounds:
            if isinstance(design := self.designs[k], Simultaneous) and design.is_optional:
                self.designs[k] = yield from _better_design(design, rng)
            yield from self.designs[k].pilot(rng)

        return together(map(rounds, range(len(self.designs))))

    def stage(self, stage: Stage, rng: np.random.Generator) -> Rounds:
        """Deal a stage out by what each design has left, or under a tolerance by what it needs."""
        own = [None if stage.growth is None else stage.growth[:, d.index] for d in self.designs]
        weights = [
            max(design.left, 0) if growth is None else design.missing_pairs(growth)
            for design, growth in zip(self.designs, own, strict=True)
        ]
        shares = deal(stage.pairs, np.array(weights, dtype=float)).tolist()
        return together(
            design.stage(Stage(pairs, stage.left, growth), rng)
            for design, pairs, growth in zip(self.designs, shares, own, strict=True)
            if pairs
        )

    def missing_pairs(self, growth: Array) -> float:
        """Return the pairs that it takes for each slope's to grow by the share `growth`."""
        return sum(design.missing_pairs(growth[:, design.index]) for design in self.designs)

    def estimate(self) -> Estimate:
        """Return the estimate from the values so far; raise `NoUsablePairs` if there are none."""
        return Estimate(*self.merged([design.estimate() for design in self.designs], Estimate))

    def value(self) -> tuple[Array, Array]:
        """Return each output's mean at the point, and its standard error."""
        levels = (design.level for design in self.designs)
        level = max(levels, key=lambda own: own.count.sum(), default=Moments())
        count = np.where(level.count > 0, level.count, np.nan)
        return level.mean + 0 * count, np.sqrt(level.variance / count)

    def merged(
        self, tables: Sequence[Sequence[Array]], kind: type[Estimate | Calibration]
    ) -> Array:
        """Put a table from each design together."""
        outputs = max((len(table[0]) for table in tables), default=1)
        merged = np.full((len(kind._fields), outputs, self._width), np.nan)
        for design, table in zip(self.designs, tables, strict=True):
            merged[..., design.index] = table
        return merged


def plan(limits: StepLimits, choices: Choices) -> Plan:
    """Return the designs at a point, or raise if the budget is too small for any."""
    check_dimension("X", len(limits.x))
    free, pairs = limits.free, choices.budget // 2
    if not len(free):
        return Plan([], len(limits.x))
    each = calibrator.LEAST_PAIRS if choices.refine else paper.least_pairs(choices.pilot)
    joint = simultaneous.LEAST_PAIRS if choices.refine else each
    side = limits.sides(_needed_room(limits, choices.pilot, together=True))
    groups = [index for index in (free[side[free] == 0], free[side[free] != 0]) if len(index)]
    floors = [joint if len(index) > 1 else each for index in groups]
    least = {"coordinate": each * len(free), "simultaneous": sum(floors)}
    least["auto"] = min(least.values())
    if limits.account.total < 2 * least[choices.method]:
        _refuse(choices, len(free), least)
    pairs = max(pairs, least[choices.method])
    apart = len(free) == 1 or choices.method == "coordinate"
    if choices.method == "auto" and pairs >= least["coordinate"]:
        # The paper's simultaneous estimator is swamped by the noise of its random directions.
        apart |= not choices.refine or pairs < least["simultaneous"]
    if apart:
        return Plan(_separately(Centre(limits), free, pairs, choices), len(limits.x))
    spare, parts = pairs - sum(floors), []
    for index, floor in zip(groups, floors, strict=True):
        parts += _jointly(
            limits, index, side[index], floor + spare * len(index) // len(free), choices
        )
    return Plan(parts, len(limits.x))


def _refuse(choices: Choices, dim: int, least: dict[str, int]) -> None:
    message = (
        f"budget must be at least {2 * least[choices.method]} calls for {dim} coordinate(s) with "
        f"these settings; got {choices.budget}."
    )
    if least["auto"] < least[choices.method]:
        message += ' Raise it, or use method="auto", which needs fewer.'
    raise ValueError(message)


def _needed_room(limits: StepLimits, pilot: PilotDesign, together: bool) -> Array:
    """Return the room below which a coordinate leaves the scheme's side for the open one."""
    if pilot.delta1 is not None:
        return _CRAMPED * np.minimum(pilot.delta1, limits.box.width)
    if not together:
        return np.asarray(NO_ROOM * limits.guesses[0])
    boxed = np.isfinite(limits.box.width)
    return np.asarray(_CRAMPED * np.where(boxed, limits.guesses.max(axis=0), limits.guesses[0]))


def axes(centre: Centre, index: Indices, pilot: PilotDesign) -> list[Line]:
    """Return the axes of the coordinates in `index`, each one-sided if it must be."""
    side = centre.limits.sides(_needed_room(centre.limits, pilot, together=False))
    return [Line(centre, Subspace.axis(centre.limits, k, side[k]), np.ones(1)) for k in index]


def _separately(centre: Centre, index: Indices, pairs: int, choices: Choices) -> list[Design]:
    lines = axes(centre, index, choices.pilot)
    if not choices.refine:
        return [PaperEstimate(line.subspace, pairs // len(index), choices.pilot) for line in lines]
    return [Coordinatewise(Calibrator(lines, pairs, choices.pilot))]


def _jointly(
    limits: StepLimits, index: Indices, side: Array, pairs: int, choices: Choices
) -> list[Design]:
    centre = Centre(limits)
    if len(index) == 1:
        return _separately(centre, index, pairs, choices)
    if not choices.refine:
        subspace = guessed_subspace(limits, index, side, choices.pilot)
        return [PaperEstimate(subspace, pairs, choices.pilot)]
    joint = Simultaneous(centre, index, side, pairs, choices.pilot)
    if choices.method == "simultaneous" or pairs < calibrator.LEAST_PAIRS * len(index):
        return [joint]
    # Common random numbers already cancel the noise that shared pairs would average down.
    if limits.crn or len(index) <= _FEW_COORDINATES:
        return _separately(centre, index, pairs, choices)
    joint.is_optional = True
    return [joint]


def _better_design(joint: Simultaneous, rng: np.random.Generator) -> Asking[Design]:
    """Search as the simultaneous design does, and return it or separate pairs."""
    centre, dim, lines = (
        joint.centre,
        len(joint.index),
        axes(joint.centre, joint.index, joint.design),
    )
    # Without noise there is nothing to average, and separate pairs are the more exact.
    # A small input would have to cross zero for that, before the others can advise against it.
    tried = max(lines, key=lambda line: min(line.guesses))
    first = Calibrator([tried], joint.left, joint.design, joint.left // dim)
    yield from climb(first, pairs=first.planned)
    if not first.lines:
        return Coordinatewise(first.along(lines))
    joint.left, centre.roughness = first.left, tried.roughness
    separate = joint.searches_scales and len(joint.scales.groups) == dim
    if not (yield from joint.search(rng)):
        lines = (
            joint.scales.calibrator.lines if separate else axes(centre, joint.index, joint.design)
        )
        return Coordinatewise(Calibrator(lines, joint.left, joint.design))
    exact = not (centre.random.any() or joint.joint.shows(lambda a: a.rough).any())
    if separate:
        apart = Calibrator(joint.scales.calibrator.lines, joint.left, joint.design)
        forecast = apart.typical.forecast(apart.left / dim)
        variances = np.mean(best_steps(forecast)[1] * joint.subspace.scale**2, axis=1)
        wanted = joint.wanted & np.isfinite(variances)
        ratios = (best_steps(joint.forecast(wanted))[1] / variances)[wanted]
        if exact or np.nansum(np.log(ratios / _BREAK_EVEN)) > 0:
            return Coordinatewise(apart)
    elif exact and joint.left >= calibrator.LEAST_PAIRS * dim:
        lines = axes(centre, joint.index, joint.design)
        return Coordinatewise(Calibrator(lines, joint.left, joint.design))
    return joint
