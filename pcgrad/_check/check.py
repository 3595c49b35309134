"""Look at growing budgets until a claimed gradient is clearly right or clearly wrong."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pcgrad._box import Box, check_form, reusable
from pcgrad._calibration.calibrator import LEAST_PAIRS
from pcgrad._calibration.signs import random_signs
from pcgrad._check.claim import Claim, Tolerance
from pcgrad._check.given import read_gradient
from pcgrad._evaluation.outputs import Outputs
from pcgrad._gradient.estimators import PCGradientEstimator
from pcgrad._gradient.result import GradientResult, Points
from pcgrad._gradient.run import Earlier, Estimation
from pcgrad._gradient.schedule import awaits_rare_events
from pcgrad._space.names import Names, read_scale
from pcgrad._typing import Array, Indices, PerCoordinate, RandomStateLike
from pcgrad._validation import (
    as_point,
    check_count,
)
from pcgrad._warnings import warn

# The chance of a wrong verdict that the looks share. It is under the 5% promised, which leaves room
# for error bars that are too short on awkward functions.
_ALPHA = 0.04
# Each look has this many times the calls of the one before, so the last gets three quarters.
_GROWTH = 4
# The first look has at least this many calls, so that its error bars rest on more than a handful.
_FIRST_LOOK = 200
# It has this many for each slope, which is a search and a stage.
_CALLS_PER_SLOPE = 60
# Beyond this many coordinates, random directions reach a verdict with fewer calls.
_MOST_COORDINATES = 200
# So many directions give a length to within a half.
_MOST_DIRECTIONS = 32
# So many are the least that bound it at all usefully.
_LEAST_DIRECTIONS = 4
# The worst of the outputs' verdicts is that of the check.
_VERDICTS = ("pass", "inconclusive", "fail")


@dataclass(frozen=True, eq=False, repr=False)
class GradientCheck:
    """The outcome of `check_gradient`. It is true only if it passed, and prints as a report.

    Attributes
    ----------
    verdict : {"pass", "fail", "inconclusive"}
    relative_error : float
        The estimate of ``norm(grad - true) / norm(true)``.
    interval : tuple of float
        Limits that hold the relative error with a confidence of at least 95%.
    worst_coordinates : ndarray of int
        Up to five coordinates whose disagreement stands out from the noise, the largest first.
    required_budget : int or None
        If inconclusive, a budget that should settle it; None if there is no telling.
    nfev : int
        Calls made.
    n_directions : int or None
        The number of random directions tested; None if every coordinate was.
    claimed : ndarray
        The gradient under test, or its slopes along the random directions.
    measured : GradientResult
        The last look's estimate of the same.
    worst_output : int or None
        With several outputs, the one that decided the verdict. `relative_error`, `interval` and
        `worst_coordinates` are about that one.
    """

    verdict: str
    relative_error: float
    interval: tuple[float, float]
    worst_coordinates: Indices
    required_budget: int | None
    nfev: int
    n_directions: int | None
    claimed: Array
    measured: GradientResult
    worst_output: int | None = None
    _names: Names = field(default_factory=Names, kw_only=True)

    def __bool__(self) -> bool:
        return self.verdict == "pass"

    def __repr__(self) -> str:
        low, high = self.interval
        lines = [
            f"Gradient check: {self.verdict}. The relative error is {self.relative_error:.2g} "
            f"(between {low:.2g} and {high:.2g}), from {self.nfev} calls."
        ]
        if self.worst_output is not None:
            name = self.measured._axes["output"][self.worst_output]
            lines.append(f"That is for output {name!r}, which agrees least.")
        if self.verdict != "pass" and len(self.worst_coordinates):
            faulty = ", ".join(map(self._names.of, self.worst_coordinates))
            lines.append(f"Coordinates most at fault: [{faulty}].")
        if self.required_budget is not None:
            lines.append(f"A budget of about {self.required_budget:,} calls should settle it.")
        elif self.verdict == "inconclusive":
            lines.append("A gradient of zero has no relative error: pass atol, or move x.")
        if self.n_directions is not None:
            lines.append(
                f"Tested along {self.n_directions} random directions. They can miss a fault in "
                "coordinates that carry little of the gradient's length, and point to the "
                "coordinates at fault only if those are few."
            )
        return "\n".join(lines)


def check_gradient(
    func: Callable[..., Any],
    grad: ArrayLike | Mapping[str, Any] | Callable[..., Any],
    x: PerCoordinate,
    *,
    rtol: float = 1e-2,
    atol: float = 0.0,
    budget: int = 20_000,
    n_directions: int | None = None,
    bounds: Any = None,
    x_scale: PerCoordinate | None = None,
    min_step: PerCoordinate | None = None,
    max_step: PerCoordinate | None = None,
    args: Any = (),
    vectorized: bool = False,
    crn: bool = False,
    n_jobs: int | None = None,
    journal: str | os.PathLike[str] | None = None,
    on_error: str = "raise",
    random_state: RandomStateLike = None,
    verbose: bool = False,
) -> GradientCheck:
    """Tell whether `grad` is the gradient of the mean of a noisy function at `x`.

    It is right if ``norm(grad - true) <= atol + rtol * norm(true)``. The check samples until that
    is clear either way, or the budget is spent. A verdict of "pass" or "fail" is wrong in at most
    5% of runs, the repeated looks included.

    Parameters
    ----------
    func : callable
        The noisy function, as for `PCGradientEstimator`.
    grad : array_like of shape (p,) or (k, p), dict, or callable
        The gradient of the mean, or ``grad(x, *args)`` that returns it without noise. With k
        outputs it has a row for each, by name or in their order, and each is held to the tolerance.
        If `x` has names, it or each row may be a dict of some of them, and only those are checked.
    x : float, array_like of shape (p,), or dict
        With a dict, `func` and `grad` get keywords.
    rtol, atol : float, default 1e-2 and 0
        The tolerances. A gradient that is truly zero needs `atol`.
    budget : int, default 20000
        The most calls of `func` to make.
    n_directions : int or None
        Test along this many random directions, at least 4, and not in every coordinate. By
        default that is done beyond 200 coordinates, or if the budget is too small for them all.
    x_scale : float, array_like of shape (p,) or None
        The typical size of each coordinate. The norms are then of ``x_scale * gradient``.
    bounds, min_step, max_step, args, vectorized, crn
        As for `PCGradientEstimator`.
    n_jobs, journal, on_error, random_state, verbose
        As for `PCGradientEstimator`.

    Returns
    -------
    GradientCheck

    Examples
    --------
    >>> import numpy as np
    >>> def loss(x, rng):
    ...     return np.sum(x**3) + 0.01 * rng.standard_normal()
    >>> check_gradient(loss, lambda x: 3 * x**2, [1.0, 2.0], random_state=0).verdict
    'pass'
    >>> check = check_gradient(loss, [3.0, 11.0], [1.0, 2.0], random_state=0)
    >>> check.verdict, int(check.worst_coordinates[0])
    ('fail', 1)
    """
    names, numbers = Names.read("x", x)
    names.refuse_args(args)
    given = names.options({"bounds": reusable(bounds), "x_scale": x_scale})
    with names.in_errors():
        point = as_point("x", numbers)
        box = Box.from_bounds(given["bounds"], len(point))
        check_form(given["bounds"], point)
        box.require("x", point)
    budget, tolerance = check_count("budget", budget), Tolerance(rtol, atol)
    scale = read_scale(given["x_scale"], point, box)
    scale = np.ones(len(point)) if scale is None else scale
    points = Points(point[None, :], point.shape, names)
    gradient, outputs_named = read_gradient(grad, points, args, tolerance)
    # A coordinate of which grad says nothing is held fixed.
    unclaimed = np.isnan(gradient[0])
    bounds = np.where(unclaimed, point, [box.lower, box.upper]).T
    params = PCGradientEstimator(
        func,
        bounds=bounds,
        x_scale=x_scale,
        min_step=min_step,
        max_step=max_step,
        args=args,
        vectorized=vectorized,
        crn=crn,
        n_jobs=n_jobs,
        on_error=on_error,
        journal=journal,
        random_state=random_state,
        verbose=verbose,
    ).get_params(deep=False)
    free = (box.width > 0) & ~unclaimed
    if not free.any():
        raise ValueError("bounds fix every coordinate, which leaves nothing to check. Widen them.")
    fixed = f"grad has {len(gradient)} row(s), and needs one for each output."
    nfev, earlier = 0, Earlier(outputs=Outputs(len(gradient), outputs_named, fixed))
    params["random_state"] = entropy = Estimation(params, points, earlier).entropy
    signs = _draw_signs(n_directions, len(point), budget, np.random.default_rng(entropy))
    claim = Claim(np.nan_to_num(gradient), scale, signs, free)
    looks, outputs = _look_budgets(budget, claim.claimed.shape[1]), range(len(gradient))
    for number, calls in enumerate(looks):
        earlier.use = number
        estimation = Estimation(params | {"budget": calls}, points, earlier, claim.plan)
        measured = estimation.finish(runs := estimation.start())
        nfev += measured.nfev
        # Half of alpha goes to the last look, a quarter to the one before, and so on.
        alpha = _ALPHA / 2 ** (len(looks) - number)
        lengths = [claim.compare(measured, output, alpha / len(outputs)) for output in outputs]
        ranks = [
            (_VERDICTS.index(tolerance.verdict(e, s)), _ratio(e.value, s.value)) for e, s in lengths
        ]
        worst = max(outputs, key=ranks.__getitem__)
        verdict = _VERDICTS[ranks[worst][0]]
        if verdict != "inconclusive" and not any(map(awaits_rare_events, runs.values())):
            break
    if verdict == "pass" and x_scale is None and signs is None:
        by_size = Claim(np.nan_to_num(gradient), np.abs(point), None, free)
        _warn_of_units(by_size, measured, tolerance, alpha / len(outputs), names)
    error, size = lengths[worst]
    budgets = [
        tolerance.budget(*own, budget) for own, rank in zip(lengths, ranks, strict=True) if rank[0]
    ]
    return GradientCheck(
        verdict=verdict,
        relative_error=_ratio(error.value, size.value),
        interval=(_ratio(error.low, size.high), _ratio(error.high, size.low)),
        worst_coordinates=claim.suspects(measured, worst),
        required_budget=max(filter(None, budgets), default=None)
        if verdict == "inconclusive"
        else None,
        nfev=nfev,
        n_directions=None if signs is None else len(signs),
        claimed=(gradient if signs is None else claim.claimed).reshape(measured.gradient.shape),
        measured=measured,
        worst_output=worst if len(outputs) > 1 else None,
        _names=names,
    )


def _warn_of_units(
    by_size: Claim, measured: GradientResult, tolerance: Tolerance, alpha: float, names: Names
) -> None:
    """Warn if a gradient that has passed would fail with each coordinate in units of its size."""
    for output in range(len(by_size.claimed)):
        if tolerance.verdict(*by_size.compare(measured, output, alpha)) == "fail":
            faulty = ", ".join(map(names.of, by_size.suspects(measured, output)))
            warn(
                "grad passes only because its largest slopes rule the norm. By their effect on "
                f"func, those in the coordinates [{faulty}] are wrong. Pass x_scale=abs(x)."
            )
            return


def _draw_signs(
    wanted: int | None, dim: int, budget: int, rng: np.random.Generator
) -> Array | None:
    """Return the random directions in rows, or None to test every coordinate."""
    if wanted is not None:
        count = check_count("n_directions", wanted, _LEAST_DIRECTIONS)
    else:
        count = min(max(budget // _FIRST_LOOK, _LEAST_DIRECTIONS), _MOST_DIRECTIONS)
        if dim <= count or (dim <= _MOST_COORDINATES and budget >= 2 * LEAST_PAIRS * dim):
            return None
    check_count("budget", budget, 2 * LEAST_PAIRS * count)
    return random_signs((count, dim), rng)


def _look_budgets(budget: int, slopes: int) -> list[int]:
    """Return growing budgets that add up to `budget`."""
    totals = [budget]
    while totals[0] // _GROWTH >= max(_FIRST_LOOK, _CALLS_PER_SLOPE * slopes):
        totals.insert(0, totals[0] // _GROWTH)
    return [int(calls) for calls in np.diff(totals, prepend=0)]


def _ratio(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator else math.inf if numerator else 0.0
