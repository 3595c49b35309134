"""Random problems whose minimum lies on the limit of a noisy output."""

from __future__ import annotations

import warnings

import numpy as np
from joblib import Parallel, delayed
from scipy.optimize import minimize
from scipy.special import ndtr

from benchmarks.gradient.population import DRAWS, FIRST_SEED, place
from benchmarks.optimizer.population import LANDSCAPES
from benchmarks.tables import table
from pcgrad import PCSPSA

# Each is at most 0 where t is, and t is about the distance beyond the limit.
LIMITS = {
    "straight": lambda t: t,
    "steep, like a queue": lambda t: np.expm1(np.minimum(2 * t, 20)) / 2,
    "a chance of at most 10%": lambda t: ndtr(2 * t - 1.2816) - 0.1,
}
RUNS, QUICK_RUNS = 180, 2


def run(seed):
    rng = np.random.default_rng([9, seed])
    dim, kind = int(rng.choice([1, 2, 2, 3, 5, 8])), list(LIMITS)[seed % len(LIMITS)]
    (_, x0, unit), landscape = place(rng, dim), LANDSCAPES[rng.choice(["bowl", "lopsided", "cone"])]
    normal = rng.normal(size=dim)
    normal /= np.linalg.norm(normal)
    # A quarter of the starts are infeasible, and a third of the objectives exact.
    z0 = rng.normal(size=dim) / np.sqrt(dim)
    z0 += normal * (rng.uniform(-3, -0.5) - z0 @ normal)
    sds, curvature = 10 ** rng.uniform(-2, 0, 2) * [rng.random() > 1 / 3, 1], rng.uniform(0, 0.1)
    draw, crn = DRAWS[rng.choice(list(DRAWS))], bool(rng.random() < 0.3)

    def beyond(z):
        return z @ normal + 1 + curvature * (np.sum(z**2, axis=1) - (z @ normal) ** 2)

    def func(points, rng):
        z, count = z0 + (points - x0) / unit, len(points)
        level = LIMITS[kind](beyond(z))
        chance = (rng.random(count) < level + 0.1) - 0.1
        noisy = chance if "chance" in kind else level + sds[1] * draw(rng, count)
        return landscape(z) + sds[0] * draw(rng, count), noisy

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        options = {"maxfev": int(dim * 10 ** rng.uniform(2.3, 3.2)), "crn": crn, "vectorized": True}
        result = PCSPSA(func, x0, output_bounds=[(None, 0)], random_state=seed, **options)
    limit = {"type": "ineq", "fun": lambda z: -beyond(z[None])}
    best = minimize(lambda z: landscape(z[None])[0], z0, constraints=limit).fun
    z = (z0 + (result.x - x0) / unit)[None]
    return kind, beyond(z)[0] <= 0, result.success, landscape(z)[0] / best - 1


def shares(quick):
    """Return a table of how often the limit truly holds, and what its margin costs."""
    seeds = range(FIRST_SEED, FIRST_SEED + (QUICK_RUNS if quick else RUNS))
    outcomes, rows = Parallel(n_jobs=1 if quick else 2)(delayed(run)(seed) for seed in seeds), []
    for group in [*LIMITS, "all"]:
        if chosen := [outcome[1:] for outcome in outcomes if group in (outcome[0], "all")]:
            holds, success, excess = np.transpose(chosen)
            figures = holds.mean(), success.mean(), *np.quantile(excess, [0.5, 0.9])
            rows.append([group, len(chosen), *(f"{figure:.0%}" for figure in figures)])
    header = ["limited output", "runs", "truly holds", "success"]
    return table([*header, "cost above the minimum, median", "90th percentile"], rows)
