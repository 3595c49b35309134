"""Choose the design for a point, and divide its budget."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pcgrad._calibration import calibrator
from pcgrad._calibration.calibrator import Calibrator
from pcgrad._calibration.inference.analyses import best_steps
from pcgrad._calibration.inference.analysis import Analysis
from pcgrad._calibration.ladder import climb
from pcgrad._calibration.pilot import PilotDesign
from pcgrad._calibration.requests import Asking, Rounds
from pcgrad._calibration.samples.centre import Centre
from pcgrad._calibration.samples.direction import Direction
from pcgrad._calibration.samples.region import Region, Subspace
from pcgrad._calibration.scales import guessed_subspace
from pcgrad._calibration.stages import Stage
from pcgrad._gradient.designs import paper, simultaneous
from pcgrad._gradient.designs.directional import Coordinatewise
from pcgrad._gradient.designs.interface import (
    Calibration,
    Design,
    Estimate,
    Findings,
    Joined,
    Quotients,
)
from pcgrad._gradient.designs.paper import PaperEstimate
from pcgrad._gradient.designs.simultaneous import Simultaneous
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


@dataclass(frozen=True)
class Choices:
    """The estimator's parameters that shape a design."""

    # The calls that the design is sized for. Under a tolerance they may be fewer than it gets.
    budget: int
    method: str
    refine: bool
    pilot: PilotDesign


def plan(region: Region, choices: Choices) -> Design:
    """Return the design for `region`, or raise if the budget is too small for any."""
    check_dimension("X", len(region.x))
    free, pairs = region.free, choices.budget // 2
    if not len(free):
        return Joined([], len(region.x))
    each = calibrator.LEAST_PAIRS if choices.refine else paper.least_pairs(choices.pilot)
    joint = simultaneous.LEAST_PAIRS if choices.refine else each
    side = region.sides(_needed_room(region, choices.pilot, together=True))
    groups = [index for index in (free[side[free] == 0], free[side[free] != 0]) if len(index)]
    floors = [joint if len(index) > 1 else each for index in groups]
    least = {"coordinate": each * len(free), "simultaneous": sum(floors)}
    least["auto"] = min(least.values())
    if region.account.total < 2 * least[choices.method]:
        _refuse(choices, len(free), least)
    pairs = max(pairs, least[choices.method])
    apart = len(free) == 1 or choices.method == "coordinate"
    if choices.method == "auto" and pairs >= least["coordinate"]:
        # The paper's simultaneous estimator is swamped by the noise of its random directions.
        apart |= not choices.refine or pairs < least["simultaneous"]
    if apart:
        return Joined(_separately(Centre(region), free, pairs, choices), len(region.x))
    spare, parts = pairs - sum(floors), []
    for index, floor in zip(groups, floors, strict=True):
        parts += _jointly(
            region, index, side[index], floor + spare * len(index) // len(free), choices
        )
    return Joined(parts, len(region.x))


def _refuse(choices: Choices, dim: int, least: dict[str, int]) -> None:
    message = (
        f"budget must be at least {2 * least[choices.method]} calls for {dim} coordinate(s) with "
        f"these settings; got {choices.budget}."
    )
    if least["auto"] < least[choices.method]:
        message += ' Raise it, or use method="auto", which needs fewer.'
    raise ValueError(message)


def _needed_room(region: Region, pilot: PilotDesign, together: bool) -> Array:
    """Return the room below which a coordinate leaves the scheme's side for the open one."""
    if pilot.delta1 is not None:
        return _CRAMPED * np.minimum(pilot.delta1, region.box.width)
    if not together:
        return np.asarray(NO_ROOM * region.guesses[0])
    boxed = np.isfinite(region.box.width)
    return np.asarray(_CRAMPED * np.where(boxed, region.guesses.max(axis=0), region.guesses[0]))


def axes(centre: Centre, index: Indices, pilot: PilotDesign) -> list[Direction]:
    """Return the axes of the coordinates in `index`, each one-sided if it must be."""
    side = centre.region.sides(_needed_room(centre.region, pilot, together=False))
    return [Direction(centre, Subspace.axis(centre.region, k, side[k]), np.ones(1)) for k in index]


def _separately(centre: Centre, index: Indices, pairs: int, choices: Choices) -> list[Design]:
    lines = axes(centre, index, choices.pilot)
    if not choices.refine:
        return [PaperEstimate(line.subspace, pairs // len(index), choices.pilot) for line in lines]
    return [Coordinatewise(Calibrator(lines, pairs, choices.pilot))]


def _jointly(
    region: Region, index: Indices, side: Array, pairs: int, choices: Choices
) -> list[Design]:
    centre = Centre(region)
    if len(index) == 1:
        return _separately(centre, index, pairs, choices)
    if not choices.refine:
        subspace = guessed_subspace(region, index, side, choices.pilot)
        return [PaperEstimate(subspace, pairs, choices.pilot)]
    joint = Simultaneous(centre, index, side, pairs, choices.pilot)
    if choices.method == "simultaneous" or pairs < calibrator.LEAST_PAIRS * len(index):
        return [joint]
    # Common random numbers already cancel the noise that shared pairs would average down.
    if region.crn or len(index) <= _FEW_COORDINATES:
        return _separately(centre, index, pairs, choices)
    return [_Automatic(joint, choices)]


class _Automatic:
    """Searches as the simultaneous design does, then goes on by the more promising method."""

    def __init__(self, joint: Simultaneous, choices: Choices) -> None:
        self.index, self._joint, self._choices = joint.index, joint, choices
        self._chosen: Design = joint

    @property
    def left(self) -> int:
        return self._chosen.left

    @property
    def adapts(self) -> bool:
        return self._chosen.adapts

    def pilot(self, rng: np.random.Generator) -> Rounds:
        # Without noise there is nothing to average, and separate pairs are the more exact.
        if not (yield from self._seems_exact()):
            yield from self._joint.search(rng)
            self._choose()
        del self._joint
        yield from self._chosen.pilot(rng)

    def _seems_exact(self) -> Asking[bool]:
        """Climb a ladder along one axis; keep to axes if that settles it."""
        joint = self._joint
        lines, planned = axes(joint.centre, self.index, joint.design), joint.left // len(self.index)
        first = Calibrator(lines[:1], joint.left, joint.design, planned)
        yield from climb(first, pairs=planned)
        joint.left = first.left
        if exact := not first.directions:
            self._chosen = Coordinatewise(first.along(lines))
        for centre, own in zip(joint.centre.outputs, lines[0].outputs, strict=True):
            centre.roughness = own.centre.roughness
        return exact

    def _choose(self) -> None:
        joint, dim = self._joint, len(self.index)
        random = any(centre.random for centre in joint.centre.outputs)
        exact = not random and not joint.joint.shows(lambda a: a.rough).any()
        if joint.searches_scales and len(joint.scales.groups) == dim:
            apart = Calibrator(joint.scales.calibrator.directions, joint.left, joint.design)
            variances = np.mean(best_steps(apart.forecast())[1] * joint.subspace.scale**2, axis=1)
            wanted = joint.wanted & np.isfinite(variances)
            ratios = (best_steps(joint.forecast(wanted))[1] / variances)[wanted]
            if exact or np.nansum(np.log(ratios / _BREAK_EVEN)) > 0:
                self._chosen = Coordinatewise(apart)
        elif exact and joint.left >= calibrator.LEAST_PAIRS * dim:
            (self._chosen,) = _separately(joint.centre, self.index, joint.left, self._choices)

    def stage(self, stage: Stage, rng: np.random.Generator) -> Rounds:
        return self._chosen.stage(stage, rng)

    def missing_pairs(self, growth: Array) -> float:
        return self._chosen.missing_pairs(growth)

    def calibration(self) -> Calibration:
        return self._chosen.calibration()

    def estimate(self) -> Estimate:
        return self._chosen.estimate()

    def findings(self) -> Findings:
        return self._chosen.findings()

    def quotients(self, coordinate: int, output: int) -> Quotients:
        return self._chosen.quotients(coordinate, output)

    def analyses(self) -> list[Analysis]:
        return self._chosen.analyses()
