"""Slopes along given directions, for gradients with too many coordinates to estimate."""

from __future__ import annotations

import numpy as np

from pcgrad._calibration.calibrator import Calibrator
from pcgrad._calibration.pilot import PilotDesign
from pcgrad._calibration.samples.centre import Centre
from pcgrad._calibration.samples.direction import Direction
from pcgrad._calibration.samples.region import Region, Subspace
from pcgrad._gradient.designs.directional import Directional
from pcgrad._gradient.designs.plan import NO_ROOM
from pcgrad._typing import Array


def along(
    region: Region, signs: Array, scale: Array, pairs: int, design: PilotDesign
) -> Directional:
    """Return the design that measures a slope along each row of `signs` times `scale`."""
    free = region.free
    # A pair is central in every coordinate or in none, so one near a bound decides for all.
    side = region.sides(NO_ROOM * np.median(region.guesses[0] / scale) * scale)[free]
    subspace = Subspace(region, free, scale[free], region.open_side[free] if side.any() else side)
    centre = Centre(region)
    directions = [Direction(centre, subspace, row[free]) for row in signs]
    return Directional(Calibrator(directions, pairs, design))
