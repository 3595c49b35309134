"""Ten problems from Hock and Schittkowski, "Test Examples for Nonlinear Programming Codes".

The objective is noisy and the constraints are exact. The gap is ``(f(x) - f*) / |f(x0) - f*|``. A
peer's answer is first moved to the nearest feasible point.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize
from scipy.stats import gmean

from benchmarks.optimizer.runner import Cache
from benchmarks.tables import table
from pcgrad import PCSPSA

# The noise of a call as a share of the start's distance from the minimum, and calls per coordinate.
NOISE, CALLS, SEEDS = 0.05, 500, 7
# COBYQA gets the best, in hindsight, of these numbers of calls averaged at each point.
AVERAGED = (5, 20, 60)
LEAST_GAP, INF = 1e-6, np.inf


class Problem(NamedTuple):
    """`above` must be at least 0, and `equal` 0."""

    mean: Callable
    x0: list
    minimum: float
    above: Callable | None = None
    equal: Callable | None = None
    linear: LinearConstraint | None = None
    bounds: tuple = (-INF, INF)

    def constraints(self):
        """Return them in scipy's forms."""
        curves = [(self.above, INF), (self.equal, 0)]
        found = [NonlinearConstraint(fun, 0, upper) for fun, upper in curves if fun]
        return found + [self.linear] * (self.linear is not None)

    def box(self):
        """Return the bounds."""
        return Bounds(*(np.broadcast_to(end, len(self.x0)).astype(float) for end in self.bounds))


PROBLEMS = {
    6: Problem(lambda x: (1 - x[0]) ** 2, [-1.2, 1], 0, equal=lambda x: 10 * (x[1] - x[0] ** 2)),
    12: Problem(
        lambda x: x[0] ** 2 / 2 + x[1] ** 2 - x[0] * x[1] - 7 * x[0] - 7 * x[1],
        [0, 0],
        -30,
        above=lambda x: 25 - 4 * x[0] ** 2 - x[1] ** 2,
    ),
    22: Problem(
        lambda x: (x[0] - 2) ** 2 + (x[1] - 1) ** 2,
        [-1, 2],
        1,
        above=lambda x: x[1] - x[0] ** 2,
        linear=LinearConstraint([1, 1], -INF, 2),
    ),
    28: Problem(
        lambda x: (x[0] + x[1]) ** 2 + (x[1] + x[2]) ** 2,
        [-4, 1, 1],
        0,
        linear=LinearConstraint([1, 2, 3], 1, 1),
    ),
    29: Problem(
        lambda x: -np.prod(x), [1, 1, 1], -16 * 2**0.5, above=lambda x: 48 - x**2 @ [1, 2, 4]
    ),
    35: Problem(
        lambda x: 9 - x @ [8, 6, 4] + x**2 @ [2, 2, 1] + 2 * x[0] * (x[1] + x[2]),
        [0.5, 0.5, 0.5],
        1 / 9,
        linear=LinearConstraint([1, 1, 2], -INF, 3),
        bounds=(0, INF),
    ),
    43: Problem(
        lambda x: x**2 @ [1, 1, 2, 1] - x @ [5, 5, 21, -7],
        [0, 0, 0, 0],
        -44,
        above=lambda x: [
            8 - x @ x - x @ [1, -1, 1, -1],
            10 - x**2 @ [1, 2, 1, 2] + x[0] + x[3],
            5 - x**2 @ [2, 1, 1, 0] - x @ [2, -1, 0, -1],
        ],
    ),
    65: Problem(
        lambda x: (x[0] - x[1]) ** 2 + (x[0] + x[1] - 10) ** 2 / 9 + (x[2] - 5) ** 2,
        [-4.5, 4.5, 0],
        0.9535288567,
        above=lambda x: 48 - x @ x,
        bounds=([-4.5, -4.5, -5], [4.5, 4.5, 5]),
    ),
    71: Problem(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        [3, 3, 3, 13**0.5],
        17.0140173,
        above=lambda x: np.prod(x) - 25,
        equal=lambda x: x @ x - 40,
        bounds=(1, 5),
    ),
    76: Problem(
        lambda x: x**2 @ [1, 0.5, 1, 0.5] + x[2] * (x[3] - x[0]) + x @ [-1, -3, 1, -1],
        [0.5] * 4,
        -4.681818181,
        linear=LinearConstraint([[1, 2, 1, 1], [3, 1, 2, -1], [0, -1, -4, 0]], -INF, [5, 4, -1.5]),
        bounds=(0, INF),
    ),
}


def pcspsa(problem, noisy, budget, seed):
    options = {"bounds": problem.box(), "constraints": problem.constraints(), "maxfev": budget}
    return PCSPSA(noisy, problem.x0, random_state=seed, **options).x


def cobyqa(problem, noisy, budget, seed, repeats):
    found = minimize(
        lambda x: np.mean([noisy(x) for _ in range(repeats)]),
        problem.x0,
        method="COBYQA",
        bounds=problem.box(),
        constraints=problem.constraints(),
        options={"maxfev": budget // repeats},
    )
    return found.x


def augmented_lagrangian(problem, noisy, budget, seed):
    import cma

    def violations(x):
        parts = []
        for own in problem.constraints():
            values = np.ravel(own.A @ x if isinstance(own, LinearConstraint) else own.fun(x))
            parts += [*(own.lb - values), *(values - own.ub)]
        return [part for part in parts if np.isfinite(part)]

    box = problem.box()
    options = {"maxfevals": budget, "seed": seed + 1, "verbose": -9, "bounds": [box.lb, box.ub]}
    found = cma.fmin_con2(noisy, problem.x0, 1.0, violations, options=options | {"verb_log": 0})
    return found[1].result.xfavorite


def median_gap(problem, solve, seeds):
    """Return the median gap of a solver's answers, once they are feasible."""
    size, gaps = abs(problem.mean(np.array(problem.x0, dtype=float)) - problem.minimum), []
    limits = {"bounds": problem.box(), "constraints": problem.constraints(), "tol": 1e-12}
    for seed in range(seeds):
        rng = np.random.default_rng([8, seed])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            x = solve(
                problem,
                lambda x, own=rng: problem.mean(np.asarray(x)) + NOISE * size * own.normal(),
                CALLS * len(problem.x0),
                seed,
            )
            x = minimize(lambda y, x=x: np.sum((y - x) ** 2), x, method="SLSQP", **limits).x
        gaps.append(max(abs(problem.mean(x) - problem.minimum) / size, LEAST_GAP))
    return float(np.median(gaps))


def gaps(quick: bool, cache: Cache) -> str:
    """Return a table of the gaps, and of PCSPSA's over the better peer's."""
    if quick:
        return table(["problem", "pcspsa"], [[12, f"{median_gap(PROBLEMS[12], pcspsa, 1):.2g}"]])
    peers = {f"cobyqa {n}": lambda *args, n=n: cobyqa(*args, n) for n in AVERAGED}
    rows = []
    for number, problem in PROBLEMS.items():
        *averaged, cma = (
            cache.get(f"{name}/hs{number}", lambda s=solve, p=problem: median_gap(p, s, SEEDS))
            for name, solve in {**peers, "cma": augmented_lagrangian}.items()
        )
        ours = median_gap(problem, pcspsa, SEEDS)
        rows.append([ours, min(averaged), cma, ours / min(*averaged, cma)])
    names, rows = [*PROBLEMS, "geometric mean"], [*rows, gmean(rows)]
    header = ["problem", "pcspsa", "COBYQA, averaged", "pycma", "pcspsa over the better"]
    return table(
        header, [[n, *(f"{v:.2g}" for v in row)] for n, row in zip(names, rows, strict=True)]
    )
