"""Choose the procedure for a point, and divide its budget."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pcgrad._gradient import line, paper, simultaneous
from pcgrad._gradient.coordinatewise import Coordinatewise
from pcgrad._gradient.line import Line
from pcgrad._gradient.paper import PaperEstimate
from pcgrad._gradient.procedure import (
    Calibration,
    Estimate,
    Findings,
    Parts,
    Procedure,
    Quotients,
    Rounds,
)
from pcgrad._gradient.simultaneous import Simultaneous
from pcgrad._gradient.site import NO_ROOM, Frame, Site
from pcgrad._gradient.survey import guessed_frame
from pcgrad._pilot import PilotDesign, share
from pcgrad._typing import Array, Indices

# A coordinate with less room than this share of its likely step would hold back all that move
# with it, so it goes one-sided.
_CRAMPED = 0.03
# With one bound only, a point nearer to it than this share of the span is taken to sit on it, and
# a farther one to be in small units.
_ON_LONE_BOUND = 1e-4
# Sharing pairs among p coordinates costs a second search, the even part's evidence and the bias of
# mixed derivatives. On sums, ridges, bumps and queues it begins to pay beyond five.
_FEW_COORDINATES = 5
# Forecasts flatter shared pairs by about a half, and a change of method wastes the pilot. Lines
# win once the forecasts' ratio passes this.
_BREAK_EVEN = 0.8


@dataclass(frozen=True)
class Recipe:
    """The estimator's choices that shape a procedure."""

    budget: int
    method: str
    refine: bool
    design: PilotDesign


def plan(site: Site, recipe: Recipe) -> Procedure:
    """Return the procedure for `site`, or raise if the budget is too small for any."""
    dim, pairs = len(site.x), recipe.budget // 2
    each = line.LEAST_PAIRS if recipe.refine else paper.least_pairs(recipe.design)
    joint = simultaneous.LEAST_PAIRS if recipe.refine else each
    side = site.sides(_needed_room(site, recipe.design, together=True))
    groups = [index for index in (np.flatnonzero(side == 0), np.flatnonzero(side)) if len(index)]
    floors = [joint if len(index) > 1 else each for index in groups]
    least = {"coordinate": each * dim, "simultaneous": sum(floors)}
    least["auto"] = min(least.values())
    if pairs < least[recipe.method]:
        _refuse(recipe, dim, least)
    apart = dim == 1 or recipe.method == "coordinate"
    if recipe.method == "auto" and pairs >= least["coordinate"]:
        # The paper's simultaneous estimator is swamped by the noise of its random directions.
        apart |= not recipe.refine or pairs < least["simultaneous"]
    if apart:
        return _separately(site, np.arange(dim), pairs, recipe)
    spare = pairs - sum(floors)
    return Parts(
        [
            _jointly(site, index, side[index], floor + spare * len(index) // dim, recipe)
            for index, floor in zip(groups, floors, strict=True)
        ]
    )


def _refuse(recipe: Recipe, dim: int, least: dict[str, int]) -> None:
    message = (
        f"budget must be at least {2 * least[recipe.method]} calls for {dim} coordinate(s) with "
        f"these settings; got {recipe.budget}."
    )
    if least["auto"] < least[recipe.method]:
        message += ' Raise it, or use method="auto", which needs fewer.'
    raise ValueError(message)


def _needed_room(site: Site, design: PilotDesign, together: bool) -> Array:
    """Return the room below which a coordinate leaves the scheme's side for the open one."""
    if design.delta1 is not None:
        return _CRAMPED * np.minimum(design.delta1, site.box.width)
    if not together:
        return NO_ROOM * site.size
    lone = np.maximum(site.size, _ON_LONE_BOUND * site.span)
    return _CRAMPED * np.where(np.isfinite(site.box.width), site.span, lone)


def _separately(site: Site, index: Indices, pairs: int, recipe: Recipe) -> Procedure:
    side = site.sides(_needed_room(site, recipe.design, together=False))
    frames = [Frame(site, index[[k]], np.ones(1), side[index[[k]]]) for k in range(len(index))]
    if not recipe.refine:
        return Parts([PaperEstimate(f, pairs // len(index), recipe.design) for f in frames])
    shares = share(pairs, len(index)).tolist()
    lines = [Line(f, np.ones(1), n, recipe.design) for f, n in zip(frames, shares, strict=True)]
    return Coordinatewise(lines)


def _jointly(site: Site, index: Indices, side: Array, pairs: int, recipe: Recipe) -> Procedure:
    if len(index) == 1:
        return _separately(site, index, pairs, recipe)
    if not recipe.refine:
        return PaperEstimate(guessed_frame(site, index, side, recipe.design), pairs, recipe.design)
    joint = Simultaneous(site, index, side, pairs, recipe.design)
    if recipe.method == "simultaneous" or pairs < line.LEAST_PAIRS * len(index):
        return joint
    # Common random numbers already cancel the noise that shared pairs would average down.
    if site.coupled or len(index) <= _FEW_COORDINATES:
        return _separately(site, index, pairs, recipe)
    return _Automatic(site, joint, recipe)


class _Automatic:
    """Searches as the simultaneous procedure does, then goes on by the more promising method."""

    def __init__(self, site: Site, joint: Simultaneous, recipe: Recipe) -> None:
        self.index = joint.index
        self._site, self._joint, self._recipe = site, joint, recipe
        self._chosen: Procedure = joint

    def pilot(self, rng: np.random.Generator) -> Rounds:
        joint = self._joint
        yield from joint.search(rng)
        # Without noise there is nothing to average, and separate lines are the more exact.
        if joint.scout.ray.deterministic or joint.scout.ray.constant:
            self._separate()
        yield from self._chosen.pilot(rng)
        if self._chosen is joint and self._lines_promise_more():
            self._separate()
            yield from self._chosen.pilot(rng)

    def deploy(self, rng: np.random.Generator) -> Rounds:
        return self._chosen.deploy(rng)

    def calibration(self) -> Calibration:
        return self._chosen.calibration()

    def estimate(self) -> Estimate:
        return self._chosen.estimate()

    def findings(self) -> Findings:
        return self._chosen.findings()

    def quotients(self, coordinate: int) -> Quotients:
        return self._chosen.quotients(coordinate)

    def _lines_promise_more(self) -> bool:
        joint, lines = self._joint, self._joint.survey.lines
        together = joint.forecast() if len(lines) == len(self.index) else None
        if together is None:
            return False
        apart = sum(own.forecast(joint.left / len(lines))[1] for own in lines)
        return together > _BREAK_EVEN * apart

    def _separate(self) -> None:
        joint, dim = self._joint, len(self.index)
        if joint.survey.complete and joint.survey.lines:
            for own, pairs in zip(joint.survey.lines, share(joint.left, dim).tolist(), strict=True):
                own.pairs = own.ray.spent + pairs
            self._chosen = Coordinatewise(joint.survey.lines)
        elif joint.left >= line.LEAST_PAIRS * dim:
            self._chosen = _separately(self._site, self.index, joint.left, self._recipe)
