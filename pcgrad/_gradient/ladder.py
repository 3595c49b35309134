"""The scale search along one ray: climb until the function departs from a parabola."""

from __future__ import annotations

from pcgrad._gradient import rungs, shape
from pcgrad._gradient.explorer import Explorer
from pcgrad._gradient.procedure import Rounds
from pcgrad._gradient.ray import Ray

# Without noise, round-off sets the scale: the best step is about eps**(1/3), or 6e-6, of the size.
_FIRST_EXACT_RUNG = 1e-6
# Pairs at a jittered rung, where the budget allows: enough for the treads of a staircase to show.
_EXACT_REPLICATES = 6
# Chances that a straight function looks bent. The first earns a second sample of the rung; the
# second ends the climb. Stopping too early is by far the dearer mistake.
_SUSPECT, _CONVINCED = 5e-3, 3e-4
# Below this share of the span a false stop ruins the estimate. Unless the bend is beyond doubt,
# the last few rungs are all sampled again, since any of them may hold the fluke.
_EARLY, _CERTAIN, _RECHECKED_RUNGS = 1 / 16, 1e-9, 4
# A function that is still straight near its typical size is faint, so the replicates grow there.
_FAINT_FROM, _REPLICATE_GROWTH = 0.4, 1.25
# Beyond its span, a straight function is left alone once it changes by this many times its noise:
# a wider step would only polish a slope that is known to a fraction of a percent.
_AMPLE_SIGNAL = 30.0
# A function that has not changed at all within this many spans is taken to be constant.
_CONSTANT_REACH = 2.0
# At this many times the first step that leaves a tread, a staircase looks like a line.
_TREADS_TO_SEE = 16
# A tread is told from a gentle slope by this many rungs' worth of pairs on it.
_TREAD_REPEATS = 4
# A bend within the first rungs means that the ladder began too high; it restarts this much lower.
_TOO_HIGH_RUNGS, _RESTART = 3, 1e-4


class Ladder(Explorer):
    """Samples a ray at growing steps.

    Parameters
    ----------
    ray : Ray
    replicates : int
        Pairs per rung.
    size, span : float
        The typical size of the coordinates and the widest plausible scale, in steps.
    """

    def __init__(self, ray: Ray, replicates: int, size: float, span: float) -> None:
        super().__init__(ray)
        self.size, self.span = size, span
        self._replicates = float(replicates)
        self._coarse = False

    def search(self, allowance: int, first: float | None = None) -> Rounds:
        """Climb from the bottom, spending at most `allowance` pairs."""
        ray, limit = self.ray, self.ray.spent + allowance
        affordable = allowance // int(self._replicates)
        self._coarse = affordable < rungs.USUAL_COUNT
        first = first or rungs.first(ray.frame, self.size, affordable)
        yield from self._start(first, limit)
        yield from self._climb_while_constant(limit)
        yield from self._test_for_noise(limit)
        yield from self.climb(limit)
        too_high = len(ray.steps) <= _TOO_HIGH_RUNGS and not ray.jittered and self.bent()
        if too_high and limit - ray.spent > allowance / 2 and ray.steps[0] > ray.frame.least:
            self.size = ray.steps[0]
            ray.forget()
            yield from self._start(_RESTART * first, limit)
            yield from self.climb(limit)
        yield from self._climb_past_treads(limit)
        self._retreat_from_cliff()
        self._retreat_if_blind()

    def climb(self, limit: int) -> Rounds:
        """Go on up until the function bends or `limit` pairs have been spent on the ray."""
        ray = self.ray
        while not self.bent() and (step := self._next_rung()) and ray.spent < limit:
            if step > _FAINT_FROM * self.span and not ray.jittered:
                self._replicates *= _REPLICATE_GROWTH
            if not (yield from self.probe(step, self._pairs(step, limit), limit)):
                return
            yield from self._look_again(limit)

    def finished(self) -> bool:
        """Whether the climb came to its end, and did not merely run out of pairs."""
        return self.bent() or self._next_rung() is None

    def bent(self) -> bool:
        """Whether the samples rule out a parabola, whose differences have no bias at any step."""
        return self._straightness() <= _CONVINCED

    def _straightness(self) -> float:
        return shape.straightness(self.ray.profile()) if len(self.ray.steps) > 1 else 1.0

    def _look_again(self, limit: int) -> Rounds:
        """Sample once more where a bend is in doubt, or would be a surprise."""
        ray, straightness = self.ray, self._straightness()
        top = ray.steps[-1]
        if _CERTAIN < straightness <= _CONVINCED and top < _EARLY * self.span:
            steps = ray.steps[-_RECHECKED_RUNGS:]
        elif _CONVINCED < straightness < _SUSPECT:
            steps = [top]
        else:
            return
        yield [ray.request(step, self._pairs(top, limit)) for step in steps]

    def _start(self, step: float, limit: int) -> Rounds:
        """Sample the first rung, low enough to leave room for two more."""
        step = self.ray.frame.clip(min(step, self.most / rungs.COARSE_RATIO**2))
        return self.begin(step, self._pairs(step, limit), limit)

    def _climb_while_constant(self, limit: int) -> Rounds:
        ray = self.ray
        while ray.constant and ray.spent < limit and (step := self._next_rung()):
            yield from self.probe(step, self._pairs(step, limit), limit)

    def _test_for_noise(self, limit: int) -> Rounds:
        """If repeats agree, even a good many more of them, start again with jittered steps."""
        ray = self.ray
        if ray.noisy or ray.constant:
            return
        repeats = (limit - ray.spent) // 4
        yield [ray.request(ray.steps[-1], repeats)]
        if ray.noisy or limit - ray.spent < 2:
            return
        flat = ray.steps[:-1]
        ray.forget()
        ray.deterministic = True
        ray.jitter()
        self._replicates = max(min(_EXACT_REPLICATES, repeats // 2), 2)
        yield from self._start(flat[-1] if flat else _FIRST_EXACT_RUNG * self.size, limit)

    def _climb_past_treads(self, limit: int) -> Rounds:
        """Tell a noisy function that rounds its input from one that bends, and climb on if so."""
        ray = self.ray
        level = shape.level_steps(ray.profile())
        if ray.jittered or not self.bent() or not 0 < level < len(ray.steps):
            return
        tread = ray.steps[level]
        wide, repeats = _TREADS_TO_SEE * tread, int(_TREAD_REPEATS * self._replicates)
        abrupt = rungs.FINE_RATIO * ray.steps[-1] < wide <= min(self.span, self.most)
        if not abrupt or limit - ray.spent < 2 * repeats:
            return
        yield [ray.request(ray.steps[level - 1], repeats)]
        if not shape.rises_from_tread(ray.profile()):
            return
        for step in (wide / rungs.FINE_RATIO, wide):
            if not (yield from self.probe(step, self._pairs(step, limit), limit)):
                return
        profile = ray.profile()
        if shape.ends_straight(profile) and shape.rises_from_tread(profile):
            ray.jitter(rise=abs(float(profile.odd[-1, 0])) * rungs.FINE_RATIO * tread / wide)
            yield from self.climb(limit)

    def _retreat_from_cliff(self) -> None:
        """Drop the steps from a cliff on. No smooth model fits them, and they would mislead all."""
        ray = self.ray
        if ray.noisy and not ray.jittered and (beyond := shape.cliff(ray.profile())):
            self.most = ray.steps[beyond - 1]
            ray.forget(wider_than=self.most)

    def _retreat_if_blind(self) -> None:
        """Drop the steps beyond the span if none of them has shown anything but noise.

        A faint function is far likelier than a vast one, and would look flat at such steps.
        """
        ray = self.ray
        plausible = [step for step in ray.steps if step <= self.span] or ray.steps[:1]
        blind = shape.level_steps(ray.profile()) == len(ray.steps) and not self.bent()
        if blind and not ray.constant and len(plausible) < len(ray.steps):
            self.most = plausible[-1]
            ray.forget(wider_than=self.most)

    def _pairs(self, step: float, limit: int) -> int:
        halved = step < rungs.FINE_ZONE * self.size and not self.ray.jittered
        return min(max(int(self._replicates / (2 if halved else 1)), 2), limit - self.ray.spent)

    def _next_rung(self) -> float | None:
        """Return the next step, or None where the ladder ends."""
        ray = self.ray
        top = ray.steps[-1]
        if top >= self.most or (ray.constant and top >= _CONSTANT_REACH * self.span):
            return None
        if top >= self.span and shape.signal(ray.profile()) > _AMPLE_SIGNAL:
            return None
        return min(
            top * rungs.ratio(top, self.size, self.span, self._coarse, ray.jittered), self.most
        )
