"""How far all coordinates can move together, judged along a few random directions."""

from __future__ import annotations

import numpy as np

from pcgrad._directions import random_signs
from pcgrad._gradient.line import LEAST_SEARCH, Line
from pcgrad._gradient.procedure import Rounds, together
from pcgrad._gradient.site import Frame
from pcgrad._gradient.survey import scale_of
from pcgrad._pilot import PilotDesign
from pcgrad._typing import Array

# One direction in six runs nearly along a ridge and sees nothing, while the most bent of four has
# about the bias of the whole gradient. Each scout needs this many pairs of budget.
_MOST_SCOUTS, _PAIRS_PER_SCOUT = 4, 40
# A scout this many times more bent than the next has met a fluke, and is passed over.
_FLUKE = 8.0
# So has one whose best step is this many times below what its top rung suggests.
_ASTRAY = 3.0
# A lone scout's bias understates the gradient's on a ridge by a factor of about 1 plus this.
_BLINDNESS = 2.0
# The shares of the pairs that all scouts may take, and that the chosen one may go on to.
_SHARE, _CHOSEN_SHARE = 0.24, 0.4
# After a survey the joint step lies between about 1 / sqrt(p), if the function depends on the
# distance moved, and 1, if it is a sum. Scouts start this far below and stop this far above.
_BELOW_SURVEY, _ABOVE_SURVEY = 8.0, 4.0


class Scouts:
    """Lines along random signs in `frame`. If `surveyed`, a step of 1 suits each coordinate."""

    def __init__(
        self,
        frame: Frame,
        pairs: int,
        design: PilotDesign,
        surveyed: bool,
        rng: np.random.Generator,
    ) -> None:
        dim, self._pairs = len(frame.index), pairs
        count = min(max(pairs // _PAIRS_PER_SCOUT, 1), _MOST_SCOUTS) if design.delta1 is None else 1
        self.lines = [
            Line(frame, random_signs(dim, rng), pairs // count, design) for _ in range(count)
        ]
        self.chosen = self.lines[0]
        self._first = dim**-0.5 / _BELOW_SURVEY if surveyed else None
        for line in self.lines if surveyed else ():
            line.ladder.size, line.ladder.span = dim**-0.5, 1.0
            line.ladder.most = min(line.ladder.most, _ABOVE_SURVEY)

    @property
    def spent(self) -> int:
        """Pairs that the scouts took."""
        return sum(line.ray.spent for line in self.lines)

    def bias(self, steps: Array) -> Array:
        """Return the likely norm of the bias of a plain simultaneous estimate at each step."""
        return self.chosen.posterior().quotient_bias(steps) * (1 + _BLINDNESS / len(self.lines))

    def search(self) -> Rounds:
        """Climb along all directions, and choose the one that speaks for the rest."""
        if self.chosen.design.delta1 is not None:
            return
        allowance = max(int(_SHARE * self._pairs / len(self.lines)), LEAST_SEARCH)
        yield from together(line.search(allowance, self._first) for line in self.lines)
        sound = [line for line in self.lines if not _chases_fluke(line)]
        ranked = sorted(sound or self.lines, key=scale_of)
        fluke = len(ranked) > 2 and scale_of(ranked[1]) > _FLUKE * scale_of(ranked[0])
        chosen = self.chosen = ranked[int(fluke)]
        others = self.spent - chosen.ray.spent
        chosen.pairs = self._pairs - others
        chosen.ladder.most = min(line.ladder.most for line in self.lines)
        chosen.ladder.edge = min(line.ladder.edge for line in self.lines)
        yield from chosen.ladder.climb(int(_CHOSEN_SHARE * self._pairs) - others)


def _chases_fluke(line: Line) -> bool:
    return line.best_step(line.pairs) * _ASTRAY < scale_of(line)
