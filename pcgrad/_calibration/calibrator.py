"""Calibrate several lines at once: the scale search, the pilot, and then stages of pairs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pcgrad._calibration.analysis import ROUGH_SPREAD, Analyses, best_steps, leaders, preferring
from pcgrad._calibration.formulas import LEAST_PILOT_PAIRS, PilotDesign
from pcgrad._calibration.line import Line
from pcgrad._calibration.reach import (
    LOOK_AHEAD,
    changes_evenly,
    may_be_near_zero,
    release_if_held,
    settle_units,
)
from pcgrad._calibration.requests import Asking, NoUsablePairs, Request, Rounds, deal, share
from pcgrad._calibration.search import Search, Wish, repeats
from pcgrad._typing import Array, Indices

# Four steps of two pairs are the least that make a search.
LEAST_SEARCH = 8
# An estimate needs a pilot too.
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
# This share of each round goes to the centre, to follow any drift.
_CENTRE_SHARE = 0.02
# So many pairs there tell a round's level well enough.
_MOST_CENTRES = 10
# A round of fewer pairs than this is over before much can drift.
_SMALL_ROUND = 6
# The fewest pairs at the centre that show both its noise and its drift.
_FEWEST = 2
# Steps are chosen for at most this many outputs at a time, so that the rest cost little.
_MOST_IN_FOCUS = 12
# A stage of fewer pairs per line than this is not worth its recalibration.
_LEAST_STAGE = 4
# The best step is best if the posterior is right. This share of a stage goes to check that.
_CHECK_SHARE = 0.15
# It goes to a step with this many times the bias, where a wrong model shows.
_CHECK_BIAS = 4.0
# A squared error falls about as pairs**-0.8, so the least total has pairs ~ error**(1 / 1.8).
_ALLOCATION_POWER = 1 / 1.8
# No line gets more than this factor from an even share, since a forecast or a unit may mislead.
_MOST_UNEVEN = 1.5


class Stage(NamedTuple):
    """The next of the stages that are `left`, which have `pairs` pairs together."""

    pairs: int
    left: int
    # Under a tolerance: by output and slope, the share by which its pairs must still grow.
    growth: Array | None = None

    def focus(self, outputs: int, rng: np.random.Generator) -> Indices | None:
        """Return the outputs to choose the stage for, or None for all."""
        if outputs <= _MOST_IN_FOCUS:
            return None
        if self.growth is not None:
            return np.argsort(-self.growth.max(axis=1), kind="stable")[:_MOST_IN_FOCUS]
        return rng.choice(outputs, _MOST_IN_FOCUS, replace=False)


class Calibrator:
    """Spends `pairs` pairs on `lines`, which all have the same centre.

    `planned` is the number of pairs per line that the search and the pilot are sized for; by
    default an even share.
    """

    def __init__(
        self,
        lines: Sequence[Line],
        pairs: int,
        design: PilotDesign,
        planned: int = 0,
    ) -> None:
        self.lines, self.design = list(lines), design
        self.centre = lines[0].centre
        self.left, self.planned = pairs, planned or pairs // len(lines)
        self.account = self.centre.limits.account
        for line in lines:
            line.widen()
            own = line.subspace
            if design.delta1 is not None and own.in_steps(design.delta1) > own.to_zero:
                line.release()
        # The outputs that the next rounds are chosen for; None for all.
        self._focus: Indices | None = None
        self._analyses: dict[bool, Analyses] = {}
        self._first_centres = min(max(int(_CENTRE_SHARE * pairs), _FEWEST), _MOST_CENTRES)

    def along(self, lines: Sequence[Line]) -> Calibrator:
        """Return a calibrator like this one for other lines, with the pairs that are left."""
        return Calibrator(lines, self.left, self.design, self.planned)

    @property
    def analyses(self) -> Analyses:
        """The analyses of all samples so far. It raises unless every line has some."""
        if not (found := self._analysed(everything=True)).complete:
            raise NoUsablePairs
        return found

    @property
    def typical(self) -> Analyses:
        """Those of a few outputs that span the scales of all."""
        if (everything := self.analyses).shape[0] <= _MOST_IN_FOCUS:
            return everything
        tops = everything.table(lambda a: np.where(a.precise, np.nan, np.log(a.top[:, 0])))
        known = np.isfinite(tops).sum(axis=1)
        order = np.argsort(np.where(known, np.nansum(tops, axis=1) / np.maximum(known, 1), np.inf))
        ranks = np.linspace(
            0, max(int(np.count_nonzero(known)), _MOST_IN_FOCUS) - 1, _MOST_IN_FOCUS
        )
        found = Analyses(self.lines, order[ranks.round().astype(int)])
        return found if found.complete else everything

    @property
    def pairs_allowed(self) -> float:
        """The pairs of the dearest line that the point's budget can still pay for."""
        return self.account.left / max(line.subspace.calls for line in self.lines)

    def search(
        self, allowance: int | None = None, each: int | None = None, kept: int = 1
    ) -> Rounds:
        """Find the scale along each line, with at most `allowance` pairs for each.

        Each step gets `each` pairs, by default a share of the pilot's. So many pairs are `kept`.
        """
        if each is None:
            each = self.design.size(self.planned) // _STEPS_PER_PILOT
        allowance = allowance or max(int(_SEARCH_SHARE * self.planned), LEAST_SEARCH)
        caps = [line.spent + allowance for line in self.lines]
        if self.design.delta1 is None:
            # Noise that is rare must be looked for before the steps are chosen.
            quiet = not (
                any(line.noisy.any() for line in self.lines) or self.account.must_end_pilot
            )
            if not self.centre.odd_count.any() or (self._owed_centres and quiet):
                yield from self.ask([])
        while True:
            if settle_units(self._in_focus):
                self._analyses = {}
            if not (yield from self._grant(self._wishes(max(each, 2), allowance), caps, kept)):
                if not release_if_held(self.lines):
                    return
                self._analyses = {}

    def look_ahead(self, lines: Sequence[Line], pairs: int) -> Asking[dict[Line, Line]]:
        """Return one-sided lines for those `lines` whose input turns out to be merely near zero.

        That takes at most so many `pairs`.
        """
        each = max(self.design.size(self.planned) // _STEPS_PER_PILOT, 2)
        affordable = max(pairs // (each * len(LOOK_AHEAD)), 0)
        tiny = [*filter(may_be_near_zero, lines)][:affordable]
        if not (ahead := {line: line.away_from_zero() for line in tiny}):
            return {}
        steps = [(own, share * own.guesses[1]) for own in ahead.values() for share in LOOK_AHEAD]
        yield from self.ask([r for own, step in steps for r in own.request(step, each)], centres=0)
        for own in ahead.values():
            own.mark_edges()
        return {line: own for line, own in ahead.items() if changes_evenly(own)}

    def pilot(self) -> Rounds:
        """Spend what is left of the paper's n1 pairs on its steps."""
        size, delta1 = self.design.size(self.planned), self.design.delta1
        relative = self.design.steps(size)
        if delta1 is not None:
            widest = [[relative[0] * d.subspace.in_steps(delta1)] for d in self.lines]
        elif self.account.must_end_pilot:
            return
        else:
            widest = self._widest_pilot_steps(relative[0])
        requests = []
        shares = share(self.left, len(self.lines))
        for line, own, most in zip(self.lines, widest, shares, strict=True):
            pairs = min(max(size - line.spent, LEAST_PILOT_PAIRS * len(own)), most - 1)
            steps = np.outer([line.subspace.clip(step) for step in own], relative / relative[0])
            requests += _spread(line, steps.ravel().tolist(), pairs, 0)
        yield from self.ask(requests)

    def stage(self, stage: Stage, rng: np.random.Generator, units: Array) -> Rounds:
        """Make one stage. The harder lines get more, by their errors times `units`."""
        count, self.left = len(self.lines), stage.pairs
        missing = np.zeros(count) if stage.growth is None else self.missing_pairs(stage.growth)
        self._focus = stage.focus(self.centre.outputs, rng)
        self._analyses.pop(False, None)
        # New samples may have overturned what the search found.
        yield from self.search(max(stage.pairs // count // (stage.left + 1), 1))
        if (left := self.left) <= 0:
            return
        found = self._in_focus if self._in_focus.complete else self.analyses
        pairs = min(max(left // stage.left, _LEAST_STAGE * count), left)
        forecast = found.forecast(left / count)
        steps, variances = best_steps(forecast)
        wanted = preferring(np.isfinite(steps), found.imprecise)
        if stage.growth is not None and missing.any():
            wanted, weights = preferring(wanted, stage.growth > 0), missing
        else:
            weights = self._hardness(np.where(wanted, variances * units**2, np.nan))
        tops, rough = found.table(lambda a: a.top[:, 0]), found.table(lambda a: a.rough, False)
        requests = []
        for k, total in enumerate(deal(pairs - self._centre_pairs(pairs), weights).tolist()):
            line, shares = self.lines[k], leaders(forecast[:, k], wanted[:, k])
            for j, own in zip(
                shares, deal(total, np.array([*shares.values()])).tolist(), strict=True
            ):
                wider = steps[j, k] * _CHECK_BIAS ** (1 / line.subspace.order)
                checks = int(_CHECK_SHARE * own) * bool(stage.left > 1 and wider <= tops[j, k])
                best = [steps[j, k] * ratio for ratio in (ROUGH_SPREAD if rough[j, k] else (1,))]
                requests += line.request(wider, checks, j) + _spread(line, best, own - checks, j)
        yield from self.ask(requests)

    def missing_pairs(self, growth: Array) -> Array:
        """Return the pairs that each line still needs. No number of them reduces round-off."""
        spent = np.array([line.spent for line in self.lines])
        return np.asarray(spent * np.where(self.analyses.imprecise, growth, 0).max(axis=0))

    def ask(
        self, requests: list[Request], least_centres: int = 0, centres: int | None = None
    ) -> Rounds:
        """Make a round of `requests`, and of `centres` pairs at the centre: by default, its due."""
        pairs = sum(request.pairs for request in requests)
        self.left -= pairs
        if centres is None:
            centres = max(self._centre_pairs(pairs), least_centres, self._owed_centres)
        centres = min(centres, self.left)
        self.left -= max(centres, 0)
        self._analyses = {}
        yield self.centre.request(centres) + requests
        self._analyses = {}
        for line in self.lines:
            line.mark_edges()

    def _centre_pairs(self, pairs: int) -> int:
        """Return the pairs at the centre that go with a round of `pairs`."""
        wanted = pairs >= _SMALL_ROUND and bool(self.centre.random.any())
        return wanted * min(math.ceil(_CENTRE_SHARE * pairs), _MOST_CENTRES)

    @property
    def _in_focus(self) -> Analyses:
        return self._analysed(everything=self._focus is None)

    @property
    def _owed_centres(self) -> int:
        made = self.centre.even.count
        wanted = (
            _FEWEST if any(line.roughness.any() for line in self.lines) else self._first_centres
        )
        return max(wanted - int((made + self.centre.failed).max()), 0) if made.any() else wanted

    def _analysed(self, everything: bool) -> Analyses:
        known = self._analyses.get(everything)
        if known is None or known.lines != self.lines:
            known = Analyses(self.lines, None if everything else self._focus)
        self._analyses[everything] = known
        return known

    def _widest_pilot_steps(self, factor: float) -> list[list[float]]:
        """Return, for each line, the wider pilot step of each output that leads there."""
        found = self.typical
        forecast = found.forecast(self.left / len(self.lines))
        widest = DELTA1_OVER_BEST * factor * best_steps(forecast)[0]
        widest = np.minimum(widest, found.table(lambda a: a.top[:, 0]))
        wanted = preferring(np.isfinite(widest), found.imprecise)
        return [
            [widest[output, k] for output in leaders(forecast[:, k], wanted[:, k])]
            for k in range(len(self.lines))
        ]

    def _hardness(self, errors: Array) -> Array:
        """Return each line's weight, from the squared `errors` of the outputs that count."""
        if self.centre.random.all() and not self.centre.odd_squares.any():
            # The paths' slopes may be skewed. A low mean then comes with a low variance, and would
            # be denied the pairs that correct it.
            return np.ones(errors.shape[1])
        logs, known = np.log(np.maximum(errors, np.finfo(float).tiny)), np.isfinite(errors)
        levels = np.nansum(logs, axis=1, keepdims=True) / np.maximum(known.sum(axis=1)[:, None], 1)
        need = np.nansum(logs - levels, axis=0) / np.maximum(known.sum(axis=0), 1)
        most = math.log(_MOST_UNEVEN)
        return np.asarray(np.exp(np.clip(_ALLOCATION_POWER * need, -most, most)))

    def _wishes(self, each: int, allowance: int) -> list[list[Wish]]:
        wishes: list[list[Wish]] = [[] for _ in self.lines]
        if self.design.delta1 is not None:
            return wishes
        found = self._in_focus
        if self.account.must_end_pilot and found.complete:
            return wishes
        for part, columns in found.parts:
            for row, output in enumerate(part.outputs.tolist()):
                wishes[columns[row]] += Search(part.lines[row], output, each).next(part, row)
        # An output that fails even at the centre must not drag the others along.
        alive = np.flatnonzero(self.centre.odd_count).tolist() or [0]
        for own, line in zip(wishes, self.lines, strict=True):
            for output in np.array(alive)[line.widest[alive] == 0].tolist():
                if not line.sums.cells:
                    own += Search(line, output, each).first(allowance)
                elif line.sums.failed[output].any():
                    own += Search(line, output, each).descend()
        return wishes

    def _grant(
        self, wishes: Sequence[Sequence[Wish]], caps: Sequence[int], kept: int
    ) -> Asking[bool]:
        """Sample what is wished for and can be afforded; return whether there was any such."""
        requests = []
        if self.left > kept + 1 and not self.account.must_end_pilot:
            requests = repeats(self._in_focus, self.planned)
        left = self.left - kept - sum(request.pairs for request in requests)
        for line, own, cap in zip(self.lines, wishes, caps, strict=True):
            granted: dict[int, int] = {}
            for output, step, pairs in own:
                cell = line.cell(step)
                missing = pairs - line.pairs_at(step) - granted.get(cell, 0)
                if 0 < missing <= min(cap - line.spent, left):
                    requests += line.request(step, missing, output)
                    granted[cell], left = granted.get(cell, 0) + missing, left - missing
        if requests:
            # A drift between the search's rounds would pass for a bend.
            yield from self.ask(requests, int(self.account.noisy))
        return bool(requests) and self.account.left >= max(r.calls for r in requests)


def _spread(line: Line, steps: Sequence[float], pairs: int, output: int) -> list[Request]:
    """Ask for `pairs` pairs, in even shares at `steps`."""
    counts = share(pairs, len(steps)).tolist()
    return [r for step, n in zip(steps, counts, strict=True) for r in line.request(step, n, output)]
