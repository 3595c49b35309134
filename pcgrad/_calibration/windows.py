"""Read a slope from a ladder of single pairs, where repeated calls agree.

Every run of six neighbouring rungs is a window. A short Taylor series is fitted to each, and what
it leaves over is the window's scatter. docs/method.md, "The ladder", states the rules.

Arrays have a row for each window, narrowest first, and a column for each output.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from pcgrad._typing import Array, Indices, Mask

# Six rungs leave four degrees of freedom beside two terms.
WINDOW = 6
# The ratio of neighbouring steps, with which a window spans a factor of ten.
RUNG = 1.6
# A coefficient is clear from this many of its errors. Chance gives that in 1 window of 100,000.
CLEAR_TERM = 30.0
# Pieces are few if a smooth stretch covers one part in this many of the range that they lie in.
PIECES = 8.0
# Two scatters within this factor are of one level. Chance exceeds it in 1 pair of 1,500.
SAME_LEVEL = 10.0
# Scatter this many times below a level has not reached it. Chance gives that in 1 window of 50.
FALLING = 3.0
# A change of the scatter by this factor is no chance, even on two degrees of freedom.
_SUDDEN = 100.0
# Scatter is round-off up to this share of the values. Single precision has 300 times as much.
_EXACT_SHARE = 1e-10
# It is round-off too up to this many times what rounding the value and x to float64 explains.
_ROUNDINGS = 100.0
# A smooth function's scatter grows as this power of the step: that of the first term left out.
_TAYLOR_POWER = 5
# That of roughness grows with a power below this one: 1 across kinks, and 1/2 across jumps.
_LEVEL_POWER = 1.5
# A function that bends over a plausible scale is exact up to about this share of it. A smooth piece
# that ends sooner may be a ripple on a trend.
_RIPPLE = 0.003
# The relative error of rounding to float64.
EPS = 2.0**-53
# The error of a value that is exactly zero. Values below 1e-120 are refused, and its square must
# not underflow.
LEAST_ERROR = 1e-140


class Part(NamedTuple):
    """Values by rung and output, with the powers of the step in their series, lowest first."""

    values: Array
    powers: tuple[int, ...]


@dataclass(frozen=True)
class Windows:
    """The fits of the first part, whose leading coefficient is the slope, and of any second."""

    steps: Array
    # The least distance over which the function may be expected to bend.
    scale: float
    slope: Array
    curvature: Array
    error: Array
    # How far one more term of the series would move the slope.
    truncation: Array
    # How many errors the clearer part's leading term is from zero.
    clarity: Array
    # The first part's scatter, and the greater of the two parts'.
    own_scatter: Array
    scatter: Array
    # The same about a polynomial with a constant, which is how a kink or jump looks from afar.
    loose_scatter: Array
    # How far the slopes on the two sides of such a kink are from their mean.
    kink: Array
    # Whether the scatter is round-off.
    exact: Mask

    @property
    def top(self) -> Array:
        """Each window's widest step, in one column."""
        return self.steps[WINDOW - 1 :, None]

    @property
    def index(self) -> Indices:
        """Each window's number, in one column."""
        return np.arange(len(self.slope))[:, None]

    @property
    def is_offset(self) -> Mask:
        """Whether a feature that is nearer than the window's steps explains its scatter."""
        return np.asarray(_SUDDEN * self.loose_scatter < self.scatter)

    @cached_property
    def is_clear(self) -> Mask:
        """Whether the function's own change stands out."""
        return np.asarray((self.clarity > CLEAR_TERM) & (self.exact | ~self.is_offset))

    @cached_property
    def is_level(self) -> Mask:
        """Whether the scatter is more than round-off, but grows less than a Taylor series would."""
        top, rising = self.top[:, 0], np.maximum.accumulate(self.scatter)
        below = np.maximum(np.searchsorted(top, top / RUNG**2, "right") - 1, 0)
        above = np.minimum(np.searchsorted(top, top * RUNG**2), len(top) - 1)
        to_here, onward = np.maximum([top / top[below], top[above] / top], RUNG)[..., None]
        level = self.scatter <= to_here**_LEVEL_POWER * rising[below]
        level &= self.scatter[above] <= onward**_LEVEL_POWER * rising
        return np.asarray(level & ~self.exact)


class Piece(NamedTuple):
    """The smooth piece of the function that holds the best window. Arrays have shape (outputs,)."""

    best: Indices
    # The first window that counts, and the first that is wider than the piece, or 0 for none.
    start: Indices
    stop: Indices
    # Whether the piece is exactly constant.
    flat: Mask
    # Its widest step if it ends in a kink or a jump, else inf.
    wall: Array
    # The range of steps in which such pieces are many, or 0 if they are few.
    crowded: Array


def fit_windows(
    steps: Array,
    parts: Sequence[Part],
    sizes: Array,
    rounding: Array,
    scale: float,
    is_deepest: bool,
) -> Windows:
    """Fit every window of the rungs at the ascending `steps`.

    `sizes` are the magnitudes of the values, and `rounding` their change when x moves by its own
    size. `is_deepest` says that there will be no narrower rungs.
    """
    top = steps[WINDOW - 1 :, None]
    round_off = EPS * _largest(sizes + rounding) + LEAST_ERROR
    found, scatters, gains = map(
        np.array, zip(*(_fit(steps, *part) for part in parts), strict=True)
    )
    loose = [_fit(steps, values, (1, 0, 2, max(powers[-1], 3))) for values, powers in parts]
    scatters = np.maximum(scatters, round_off)
    scatter = scatters.max(axis=0)
    loose_scatter = np.maximum(np.max([fit[1] for fit in loose], axis=0), round_off)

    leading = np.abs(found[:, 0]) * np.array([top ** part.powers[0] for part in parts])
    limit = np.maximum(_EXACT_SHARE * (sizes[0] + leading.sum(axis=0)), _ROUNDINGS * round_off)
    exact = scatter <= limit
    # A kink or a glitch at the point itself spoils the even part at every step.
    exact |= (np.maximum.accumulate(scatters[0]) <= limit) & ~exact.any(axis=0) & is_deepest
    kink = np.abs(loose[-1][0][0]) * (_SUDDEN * loose_scatter < scatter) * (len(parts) > 1)

    # Noise never falls as the step widens. Across a gap, a window shows less than it has.
    rising = np.maximum.accumulate([scatters * exact, scatters], axis=2)
    gaps = np.maximum(_largest(steps[1:, None] / steps[:-1, None], WINDOW - 1) / RUNG, 1)
    errors = np.where(exact, rising[0], rising[1]) * gaps * gains
    clarity = (np.abs(found[:, 0]) / errors).max(axis=0)
    (slope, curvature), (values, powers) = found[0], parts[0]
    longer = _fit(steps, values, (*powers, 2 * powers[-1] - powers[-2]))[0][0]
    return Windows(
        steps,
        scale,
        slope,
        curvature,
        errors[0],
        np.abs(longer - slope),
        clarity,
        scatters[0],
        scatter,
        loose_scatter,
        kink,
        exact,
    )


def find_piece(found: Windows, start: Indices) -> Piece:
    """Return the piece around the best window from `start` on.

    That is the one with the least error, among the exact and then the clear ones if there are any.
    """
    top, low, index, scatter = (
        found.top,
        found.steps[: 1 - WINDOW, None],
        found.index,
        found.scatter,
    )
    rank = (1 + 2 * found.exact + found.is_clear) * (index >= start)
    best = np.where(rank == rank.max(axis=0), found.error, np.inf).argmin(axis=0)
    exact = at(best, found.exact)
    flat = exact & (at(best, found.clarity) <= CLEAR_TERM)
    quiet = np.where(exact, found.exact, scatter < SAME_LEVEL * at(best, scatter))
    beyond = ~quiet & (index > best)
    stop = beyond.argmax(axis=0)
    end = top[np.maximum(stop - 1, 0), 0]
    inside = (scatter * quiet * (index < stop)).max(axis=0)
    sudden = at(stop, scatter) > _SUDDEN * inside * (top[stop, 0] / end) ** _TAYLOR_POWER
    broken = (stop > 0) & (sudden | flat)

    # Between lone features the function is far smoother than across the first of them.
    across = (scatter * (index < stop + WINDOW)).max(axis=0)
    smooth = quiet | (np.where(flat, SAME_LEVEL, _SUDDEN) * found.loose_scatter < across)
    trend = found.is_clear & found.is_level
    # A bend that was seen coming, at a plausible scale, is the function's own however it goes on.
    bent = (inside > _SUDDEN * at(best, scatter)) & (end > _RIPPLE * found.scale)
    doubted = broken | ~exact | (~bent & ((beyond & trend & ~smooth).sum(axis=0) > 1))
    # Features count up to the function's own scale, and end where all wider windows are smooth.
    counted = (index <= (index * found.is_clear).max(axis=0)) | ~trend.any(axis=0)
    last = np.maximum((index * (counted & ~smooth & (found.is_level | ~flat))).max(axis=0), stop)
    after = np.minimum(last + 1, len(top) - 1)
    extent = np.where(at(after, smooth), low[after, 0], top[last, 0])
    # A fit bends to its widest rung, so a smooth stretch is known only up to the one before.
    stretches = (found.steps[WINDOW - 2 : -1, None] - low) * (smooth & (top <= extent) & ~flat)
    many = (stop > 0) & doubted & (PIECES * np.maximum(stretches.max(axis=0), end) <= extent)
    return Piece(best, start, stop, flat, np.where(broken, end, np.inf), extent * many)


def above_tread(found: Windows, piece: Piece) -> tuple[Windows, Piece]:
    """Where the piece is one flat tread of many, look again from the first window past it."""
    tread = piece.flat & (piece.crowded > 0)
    if not tread.any():
        return found, piece
    found = replace(found, exact=found.exact & ~tread)
    start = np.minimum(piece.stop + WINDOW - 1, len(found.top) - 1)
    return found, find_piece(found, np.where(tread, start, 0))


def roughness(found: Windows, piece: Piece) -> tuple[Array, Array]:
    """Return the scatter that counts as noise, and the step from which it has set in.

    That is its coarsest level up to the best window, or across the pieces if they are many.
    """
    top, index, scatter = found.top, found.index, found.own_scatter
    across = (index >= piece.stop) & (top <= piece.crowded)
    coarse = found.is_level & (across | (index <= piece.best))
    coarse |= across & ~(across & coarse).any(axis=0)
    coarse &= SAME_LEVEL * scatter >= (scatter * (coarse & found.is_clear)).max(axis=0)
    fine = (piece.start <= index) & (index <= piece.best)
    fine &= scatter <= SAME_LEVEL * at(piece.start, scatter)
    chosen = np.where(coarse.any(axis=0), coarse, fine)
    chosen &= ~found.is_offset | (found.is_offset | ~chosen).all(axis=0)
    # Windows count by the range of steps that they add, so evenly spaced ones count little.
    weights = chosen * np.log(top / np.vstack([top[:1] / RUNG, top[:-1]]))
    order = np.argsort(scatter, axis=0)
    sums = np.cumsum(np.take_along_axis(weights, order, 0), axis=0)
    noise = at(at((2 * sums >= sums[-1]).argmax(axis=0), order), scatter)
    first = (FALLING * scatter >= noise).argmax(axis=0)
    return noise, np.where(first > 0, top[first, 0], found.steps[0])


def at(windows: Indices, values: NDArray[Any]) -> NDArray[Any]:
    """Return each output's value in its own one of `windows`."""
    return np.asarray(values[windows, np.arange(len(windows))])


def _fit(steps: Array, values: Array, powers: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """Return the first two coefficients, the scatter, and the first's error per unit of it."""
    steps = sliding_window_view(steps, WINDOW)
    values = sliding_window_view(values, WINDOW, axis=0).swapaxes(1, 2)
    terms = (steps / steps[:, -1:])[..., None] ** np.array(powers)
    weights = np.linalg.pinv(terms)
    found = weights @ values
    # A second pass removes the round-off of the first.
    found += weights @ (values - terms @ found)
    squares = ((values - terms @ found) ** 2).sum(axis=1)
    units = steps[:, -1:] ** np.array(powers[:2])[:, None, None]
    gain = np.linalg.norm(weights[:, :1], axis=2) / units[0]
    return np.moveaxis(found, 1, 0)[:2] / units, np.sqrt(squares / (WINDOW - len(powers))), gain


def _largest(values: Array, width: int = WINDOW) -> Array:
    return np.asarray(sliding_window_view(values, width, axis=0).max(axis=-1))
