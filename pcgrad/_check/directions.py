"""Slopes along given directions, for gradients with too many coordinates to estimate."""

from __future__ import annotations

import numpy as np

from pcgrad._gradient.line import Line
from pcgrad._gradient.procedure import Estimate, Findings, Rounds, together
from pcgrad._gradient.site import NO_ROOM, Frame, Site
from pcgrad._pilot import PilotDesign
from pcgrad._typing import Array


class Directions:
    """A line along each row of `signs` times `scale`. Its estimate has one slope per row."""

    def __init__(
        self, site: Site, signs: Array, scale: Array, pairs: int, design: PilotDesign
    ) -> None:
        # A pair is central in every coordinate or in none, so one near a bound decides for all.
        side = site.sides(NO_ROOM * np.median(site.size / scale) * scale)
        side = site.open_side if side.any() else side
        frame = Frame(site, np.arange(len(site.x)), scale, side)
        self._lines = [Line(frame, row, pairs // len(signs), design) for row in signs]

    def pilot(self, rng: np.random.Generator) -> Rounds:
        return together(line.pilot() for line in self._lines)

    def deploy(self, rng: np.random.Generator) -> Rounds:
        return together(line.deploy() for line in self._lines)

    def estimate(self) -> Estimate:
        slopes = [line.estimate() for line in self._lines]
        return Estimate(*map(np.concatenate, zip(*slopes, strict=True)))

    def findings(self) -> Findings:
        return Findings(*np.min([line.findings() for line in self._lines], axis=0))
