"""Calibrate several directions at once: the rounds of the scale search, and the pilot."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pcgrad._calibration.inference.analyses import (
    MOST_HEEDED,
    Analyses,
    best_steps,
    leaders,
    preferring,
)
from pcgrad._calibration.pilot import LEAST_PILOT_PAIRS, PilotDesign, share
from pcgrad._calibration.repeats import during_search
from pcgrad._calibration.requests import Asking, NoUsablePairs, Request, Rounds
from pcgrad._calibration.samples.direction import Direction
from pcgrad._calibration.samples.edges import mark_edge
from pcgrad._calibration.search import Search, Wish
from pcgrad._typing import Array, Indices

# Four steps of two pairs are the least that make a search. An estimate needs a pilot too.
LEAST_SEARCH = 8
LEAST_PAIRS = LEAST_SEARCH + LEAST_PILOT_PAIRS
# The search may take this share of the pairs, if the function is slow to show its scale.
_SEARCH_SHARE = 0.6
# It spreads the pilot's pairs over this many steps, so that a usual search leaves half of them.
_STEPS_PER_PILOT = 16
# delta1 over the best step for the budget. After the factor n1**beta, the default pilot's two
# steps then bracket the best one.
DELTA1_OVER_BEST = 2.5
# Fewer stages after the pilot lose accuracy at large budgets, and more only make batches smaller.
STAGES = 6
# This share of each round goes to the centre, to follow any drift, but no more than this many
# pairs. A round of fewer than the third number has none.
_CENTRE_SHARE, _MOST_CENTRES, _SMALL_ROUND = 0.02, 10, 6
# The fewest pairs at the centre that show both its noise and its drift.
_FEWEST = 2


class Calibrator:
    """Spends `pairs` pairs on `directions`, which all have the same centre.

    `planned` is the number of pairs per direction that the search and the pilot are sized for; by
    default an even share.
    """

    def __init__(
        self,
        directions: Sequence[Direction],
        pairs: int,
        design: PilotDesign,
        planned: int = 0,
    ) -> None:
        self.directions, self.design = list(directions), design
        self.centre = directions[0].centre.outputs[0]
        self.left, self.planned = pairs, planned or pairs // len(directions)
        self.account = self.centre.region.account
        # The outputs that the next rounds are chosen for; None for all.
        self._heeded: Indices | None = None
        self._analyses: dict[bool, Analyses] = {}
        self._first_centres = min(max(int(_CENTRE_SHARE * pairs), _FEWEST), _MOST_CENTRES)

    def along(self, directions: Sequence[Direction]) -> Calibrator:
        """Return a calibrator like this one for other directions, with the pairs that are left."""
        return Calibrator(directions, self.left, self.design, self.planned)

    @property
    def analyses(self) -> Analyses:
        """The analyses of all samples so far. It raises unless every direction has some."""
        if not (found := self._analysed(everything=True)).complete:
            raise NoUsablePairs
        return found

    @property
    def heeded(self) -> Analyses:
        """Those of the outputs that the rounds are chosen for, if they cover every direction."""
        found = self._in_view
        return found if found.complete else self.analyses

    @property
    def typical(self) -> Analyses:
        """Those of a few outputs that span the scales of all."""
        if (everything := self.analyses).shape[0] <= MOST_HEEDED:
            return everything
        tops = everything.table(lambda a: np.where(a.precise, np.nan, np.log(a.top[:, 0])))
        known = np.isfinite(tops).sum(axis=1)
        order = np.argsort(np.where(known, np.nansum(tops, axis=1) / np.maximum(known, 1), np.inf))
        ranks = np.linspace(0, max(int(np.count_nonzero(known)), MOST_HEEDED) - 1, MOST_HEEDED)
        found = Analyses(self.directions, order[ranks.round().astype(int)])
        return found if found.complete else everything

    def heed(self, outputs: Indices | None) -> None:
        """Choose the next rounds for these outputs, or for all."""
        self._heeded = outputs
        self._analyses.pop(False, None)

    @property
    def pairs_allowed(self) -> float:
        """The pairs of the dearest direction that the point's budget can still pay for."""
        return self.account.left / max(line.subspace.calls for line in self.directions)

    def forecast(self) -> Array:
        """Return the typical outputs' forecast, for even shares of what is left."""
        return self.typical.forecast(self.left / len(self.directions))

    def search(self, allowance: int | None = None, repeats: int | None = None) -> Rounds:
        """Find the scale along each direction, with at most `allowance` pairs for each.

        Each step gets `repeats` pairs, by default a share of the pilot's.
        """
        if repeats is None:
            repeats = self.design.size(self.planned) // _STEPS_PER_PILOT
        allowance = allowance or self._usual_allowance
        limits = [direction.spent + allowance for direction in self.directions]
        if self.design.delta1 is None:
            # Noise that is rare must be looked for before the steps are chosen.
            quiet = not (self._any_noisy or self.account.pressed)
            if not self._has_centre or (self._owed_centres and quiet):
                yield from self.ask([])
        while (yield from self._grant(self._wishes(Search(repeats), allowance), limits)):
            pass

    def pilot(self) -> Rounds:
        """Spend what is left of the paper's n1 pairs on its steps."""
        size, delta1 = self.design.size(self.planned), self.design.delta1
        relative = self.design.steps(size)
        if delta1 is not None:
            widest = [[relative[0] * d.subspace.in_steps(delta1)] for d in self.directions]
        elif self.account.pressed:
            return
        else:
            widest = self._widest_pilot_steps(relative[0])
        requests = []
        shares = share(self.left, len(self.directions))
        for direction, own, most in zip(self.directions, widest, shares, strict=True):
            pairs = min(max(size - direction.spent, LEAST_PILOT_PAIRS * len(own)), most - 1)
            steps = np.outer(
                [direction.subspace.clip(step) for step in own], relative / relative[0]
            )
            requests += spread(direction, steps.ravel().tolist(), pairs)
        yield from self.ask(requests)

    def ask(
        self, requests: list[Request], least_centres: int = 0, centres: int | None = None
    ) -> Rounds:
        """Make a round of `requests`, and of `centres` pairs at the centre: by default, its due."""
        pairs = sum(request.pairs for request in requests)
        self.left -= pairs
        if centres is None:
            centres = max(self.centre_pairs(pairs), least_centres, self._owed_centres)
        centres = min(centres, self.left)
        self.left -= max(centres, 0)
        self._analyses = {}
        yield self.centre.request(centres) + requests
        self._analyses = {}
        for direction in self.directions:
            for own in direction.outputs:
                mark_edge(own)

    def centre_pairs(self, pairs: int) -> int:
        """Return the pairs at the centre that go with a round of `pairs`."""
        wanted = pairs >= _SMALL_ROUND and any(centre.random for centre in self.centre.outputs)
        return wanted * min(math.ceil(_CENTRE_SHARE * pairs), _MOST_CENTRES)

    @property
    def _in_view(self) -> Analyses:
        return self._analysed(everything=self._heeded is None)

    @property
    def _usual_allowance(self) -> int:
        return max(int(_SEARCH_SHARE * self.planned), LEAST_SEARCH)

    @property
    def _has_centre(self) -> bool:
        return any(centre.odd_count for centre in self.centre.outputs)

    @property
    def _any_noisy(self) -> bool:
        return any(own.centre.noisy for line in self.directions for own in line.outputs)

    @property
    def _owed_centres(self) -> int:
        made = max(centre.even.count for centre in self.centre.outputs)
        rough = any(own.centre.roughness for line in self.directions for own in line.outputs)
        wanted = _FEWEST if rough else self._first_centres
        tried = max(centre.even.count + centre.failed for centre in self.centre.outputs)
        return max(wanted - tried, 0) if made else max(wanted, _FEWEST)

    def _analysed(self, everything: bool) -> Analyses:
        known = self._analyses.get(everything)
        if known is None or known.directions != self.directions:
            known = Analyses(self.directions, None if everything else self._heeded)
        self._analyses[everything] = known
        return known

    def _widest_pilot_steps(self, factor: float) -> list[list[float]]:
        """Return, for each direction, the wider pilot step of each output that leads there."""
        found = self.typical
        forecast = found.forecast(self.left / len(self.directions))
        widest = DELTA1_OVER_BEST * factor * best_steps(forecast)[0]
        widest = np.minimum(widest, found.table(lambda a: a.top[:, 0]))
        wanted = preferring(np.isfinite(widest), found.imprecise)
        return [
            [widest[output, k] for output in leaders(forecast[:, k], wanted[:, k])]
            for k in range(len(self.directions))
        ]

    def _wishes(self, search: Search, allowance: int) -> list[list[Wish]]:
        wishes: list[list[Wish]] = [[] for _ in self.directions]
        if self.design.delta1 is not None:
            return wishes
        found = self._in_view
        if self.account.pressed and found.complete:
            return wishes
        for part, (_, columns) in zip(found.parts, found.places, strict=True):
            for row, column in enumerate(columns.tolist()):
                wishes[column] += search.next(part, row)
        # An output that fails even at the centre must not drag the others along.
        alive = [k for k, centre in enumerate(self.centre.outputs) if centre.odd_count] or [0]
        for own, direction in zip(wishes, self.directions, strict=True):
            for line in map(direction.outputs.__getitem__, alive):
                if not line.tried:
                    own += search.first(line, allowance)
                elif line.has_failed and not line.usable:
                    own += search.retreat(line)
        return wishes

    def _grant(self, wishes: Sequence[Sequence[Wish]], limits: Sequence[int]) -> Asking[bool]:
        """Sample what is wished for and can be afforded; return whether there was any such."""
        requests = []
        if self.left > 2 and not self.account.pressed:
            requests = during_search(self._in_view, self.planned)
        left = self.left - 1 - sum(request.pairs for request in requests)
        for own, limit in zip(wishes, limits, strict=True):
            granted: dict[int, int] = {}
            for line, step, pairs in own:
                cell = line.cell(step)
                missing = pairs - line.pairs_at(step) - granted.get(cell, 0)
                if 0 < missing <= min(limit - line.spent, left):
                    requests += line.request(step, missing)
                    granted[cell], left = granted.get(cell, 0) + missing, left - missing
        if requests:
            # A drift between the search's rounds would pass for a bend.
            yield from self.ask(requests, int(self.account.noisy))
        return bool(requests) and self.account.left >= max(r.calls for r in requests)


def spread(direction: Direction, steps: Sequence[float], pairs: int) -> list[Request]:
    """Ask for `pairs` pairs, in even shares at `steps`."""
    counts = share(pairs, len(steps)).tolist()
    return [r for step, n in zip(steps, counts, strict=True) for r in direction.request(step, n)]
