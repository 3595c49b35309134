"""The refined coordinate-wise estimate: a line per coordinate, more pairs for the harder ones."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pcgrad._gradient.line import Line
from pcgrad._gradient.procedure import Parts, Rounds

# A line's error falls about as pairs**-0.8, so the least total has pairs ~ error**(1 / 1.8).
_ALLOCATION_POWER = 1 / 1.8
# This share of the pairs is divided equally, so that a wrong forecast or a small unit of x
# cannot starve a coordinate.
_EQUAL_SHARE = 0.4


class Coordinatewise(Parts):
    """Lines that pool the pairs which their pilots leave."""

    def __init__(self, lines: Sequence[Line]) -> None:
        super().__init__(lines)
        self.lines = lines

    def deploy(self, rng: np.random.Generator) -> Rounds:
        if len(self.lines) > 1:
            self._reallocate()
        return super().deploy(rng)

    def _reallocate(self) -> None:
        need = np.array([_expected_error(line) for line in self.lines]) ** _ALLOCATION_POWER
        if not 0 < need.sum() < np.inf:
            return
        shares = _EQUAL_SHARE / len(need) + (1 - _EQUAL_SHARE) * need / need.sum()
        total = sum(line.left for line in self.lines)
        ends = np.minimum(np.rint(np.cumsum(shares) * total), total)
        for line, pairs in zip(self.lines, np.diff(ends, prepend=0), strict=True):
            line.pairs = line.ray.spent + int(pairs)


def _expected_error(line: Line) -> float:
    """Return a line's squared error at an equal share, per `x_scale` if that is given."""
    x_scale = line.ray.frame.site.x_scale
    unit = 1.0 if x_scale is None else float(x_scale[line.index[0]])
    return line.forecast(line.left)[1] * unit**2
