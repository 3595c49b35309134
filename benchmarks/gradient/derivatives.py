"""Jacobians, Hessians and tolerances, on random problems."""

import time
import warnings

import numpy as np
from joblib import Parallel, delayed
from scipy.stats import gmean

from benchmarks.gradient import population
from benchmarks.gradient.population import (
    DRAWS,
    FIRST_SEED,
    GROSS,
    RATIO_LIMITS,
    place,
    ridges,
    slopes,
)
from benchmarks.tables import table
from pcgrad import PCGradientEstimator, PCHessianEstimator

OUTPUTS, CALLS_PER_ENTRY = 10, 500
# The second differences among which the best in hindsight is chosen, in the function's own units.
STEPS = np.geomspace(1e-3, 3, 60)
# A tolerance is met by a fixed budget on a grid with this ratio, from so many calls per coordinate.
BUDGET_RATIO, LEAST_CALLS = 2**0.25, 24


def over_seeds(run, count, options):
    """Return the outcomes of `count` runs as columns, without their warnings."""

    def quietly(seed):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return run(seed)

    seeds = range(FIRST_SEED, FIRST_SEED + (1 if options.quick else count))
    return [*zip(*Parallel(1 if options.quick else 2)(map(delayed(quietly), seeds)), strict=True)]


def misses(result, truth):
    """Return each error in half-widths of the 95% interval."""
    low, high = result.confidence_interval()
    return np.ravel(np.abs(np.asarray(result) - truth) / np.maximum((high - low) / 2, 1e-300))


def trust(runs):
    """Return the coverage, and the share of runs with a gross miss."""
    gross = np.mean([not np.all(own <= GROSS) for own in runs])
    return [f"{np.mean([np.mean(own <= 1) for own in runs]):.3f}", f"{gross:.1%}"]


def system(rng, dim, count, spread=1.0):
    """Return a function of `count` outputs whose scales differ by `spread`, x and the Jacobian."""
    _, x, unit = place(rng, dim)
    means, fineness = [ridges(rng, dim) for _ in range(count)], np.geomspace(1, spread, count)
    heights, sds = 10 ** rng.uniform(-6, 6, count), 10 ** rng.uniform(-3, -1, count)

    def func(points, rng, chosen=range(count)):
        z = (points - x) / unit
        values = np.column_stack([means[k](z * fineness[k]) for k in chosen])
        return heights[chosen] * (values + sds[chosen] * rng.standard_normal(values.shape))

    exact = np.array([slopes(mean, 0 * x) for mean in means]) * (heights * fineness)[:, None]
    return func, x, exact / unit, unit


def jacobian_run(seed, spread):
    rng = np.random.default_rng([5, seed])
    dim = int(rng.choice([1, 2, 3, 5, 8]))
    func, x, exact, unit = system(rng, dim, OUTPUTS, spread)
    params = {"budget": int(dim * 10 ** rng.uniform(2.3, 3.3)), "vectorized": True}

    def estimate(chosen):
        model = PCGradientEstimator(func, random_state=seed, **params)
        return model.set_params(func=lambda p, rng: func(p, rng, chosen)).fit(x).estimate()

    together = estimate(range(OUTPUTS))
    alone = np.array([estimate([k]).gradient for k in range(OUTPUTS)])
    errors = [np.sum(((own - exact) * unit) ** 2, axis=1) for own in (together.gradient, alone)]
    return np.clip(errors[0] / errors[1], 1 / RATIO_LIMITS[1], RATIO_LIMITS[1]), misses(
        together, exact
    )


def own_time(dim, count, repeats):
    """Return the least of a few times that an estimate takes outside the function."""
    weights, inside = np.random.default_rng(0).normal(size=(dim, count)) / np.sqrt(dim), []

    def func(x, rng):
        start = time.perf_counter()
        values = np.sin(x @ weights) + 0.01 * rng.standard_normal(count)
        inside.append(time.perf_counter() - start)
        return values

    times = []
    for seed in range(repeats):
        inside.clear()
        start = time.perf_counter()
        PCGradientEstimator(func, random_state=seed).fit(np.ones(dim)).estimate()
        times.append(time.perf_counter() - start - sum(inside))
    return min(times)


def jacobians(options):
    rows = []
    for name, spread in {"alike": 1, "a hundredfold apart": 100}.items():
        ratios, missed = over_seeds(lambda seed, s=spread: jacobian_run(seed, s), 80, options)
        each = gmean(ratios)
        rows.append([name, f"{gmean(each):.2f}", f"{each.max():.2f}", *trust(missed)])
    header = ["length scales", "MSE over a run alone", "worst output", "coverage", "gross misses"]
    dims, repeats = ((1,), 1) if options.quick else ((1, 3, 10), 3)
    times = [[d, f"{own_time(d, 100, repeats) / own_time(d, 1, repeats):.1f}"] for d in dims]
    return table(header, rows) + "\n" + table(["coordinates", "time, 100 outputs over 1"], times)


def best_fixed_mse(mean, exact, sd):
    """Return each entry's least MSE of plain second differences."""
    least, dim = [], len(exact)
    for i, j in zip(*np.triu_indices(dim), strict=True):
        a, b = (grid.reshape(-1, 1) for grid in np.meshgrid(STEPS, STEPS))
        u, v = a * np.eye(dim)[i], b * np.eye(dim)[j]
        if i == j:
            # Half of the calls go to the centre, which is the best share.
            quotient, variance = (mean(u) + mean(-u) - 2 * mean(0 * u)) / a[:, 0] ** 2, 16 / a**4
        else:
            corners = mean(u + v) - mean(u - v) - mean(v - u) + mean(-u - v)
            quotient, variance = corners / (4 * a * b)[:, 0], 1 / (a * b) ** 2
        errors = (quotient - exact[i, j]) ** 2 + sd**2 * variance[:, 0] / CALLS_PER_ENTRY
        least.append(errors.min())
    return np.array(least)


def hessian_run(seed, peer=False):
    rng = np.random.default_rng([6, seed])
    dim = int(rng.choice([1, 1, 2, 2, 3, 4, 6]))
    (_, x, unit), mean = place(rng, dim), ridges(rng, dim)
    sd, draw = 10 ** rng.uniform(-5, -0.5), DRAWS[rng.choice(list(DRAWS))]
    exact = np.array([slopes(mean, h) - slopes(mean, -h) for h in 1e-5 * np.eye(dim)]) / 2e-5
    upper, budget = np.triu_indices(dim), CALLS_PER_ENTRY * dim * (dim + 1) // 2

    def func(points, rng):
        return mean((points - x) / unit) + sd * draw(rng, len(points))

    def ratio(hessian):
        errors = (hessian * np.outer(unit, unit) - exact)[upper] ** 2
        return np.clip(np.nan_to_num(errors.sum(), nan=np.inf) / best.sum(), *RATIO_LIMITS)

    best = best_fixed_mse(mean, exact, sd)
    model = PCHessianEstimator(func, budget=budget, vectorized=True, random_state=seed)
    result = model.fit(x).estimate()
    theirs = ratio(_numdifftools(func, x, budget, rng)) if peer else np.nan
    gradient = misses(result.gradient, slopes(mean, 0 * x) / unit)
    missed = misses(result, exact / np.outer(unit, unit))
    return ratio(result.hessian), missed, gradient, theirs, population.par(best)


def _numdifftools(func, x, budget, rng):
    """Return its Hessian of the function averaged over as many calls as the budget allows."""
    import numdifftools

    calls = []
    numdifftools.Hessian(lambda point: calls.append(1) or 0.0)(x)
    repeats = max(budget // len(calls), 1)
    return numdifftools.Hessian(lambda point: func(np.tile(point, (repeats, 1)), rng).mean())(x)


def hessians(options):
    ratios, missed, gradients, theirs, pars = over_seeds(
        lambda seed: hessian_run(seed, peer=not options.quick), 400, options
    )
    rows = [
        [
            name,
            f"{gmean(own) / gmean(pars):.3g}",
            f"{np.mean(np.greater(own, population.POOR)):.1%}",
            *rest,
        ]
        for name, own, rest in (("pcgrad", ratios, trust(missed)), ("numdifftools", theirs, "--"))
    ]
    rows.append(["pcgrad's gradient from the same calls", "-", "-", *trust(gradients)])
    header = [
        "estimator",
        "MSE ratio",
        f"ratio above {population.POOR}",
        "coverage",
        "gross misses",
    ]
    return table(header, rows)


def tolerance_run(seed):
    problem = population.draw(seed, (1, 1, 2, 3, 5, 8, 15))
    params = {"vectorized": True, "crn": "crn" in problem.kind, "random_state": seed}
    # In its own units each coordinate has about this error at the problem's budget.
    atol = 4 * np.sqrt(problem.best_mse.max())

    def estimate(**more):
        # Drift is drawn anew, so that each run starts at the same level.
        func = population.draw(seed, (1, 1, 2, 3, 5, 8, 15)).func
        model = PCGradientEstimator(lambda z, rng: func(z * problem.unit, rng), **params, **more)
        return model.fit(problem.x / problem.unit).estimate()

    cap = 30 * problem.budget
    stopped, budget = estimate(budget=cap, atol=atol), LEAST_CALLS * len(problem.x)
    while (
        budget < cap
        and np.ptp(estimate(budget=budget).confidence_interval(), axis=0).max() > 2 * atol
    ):
        budget = int(budget * BUDGET_RATIO)
    return stopped.nfev / min(budget, cap), misses(stopped, problem.gradient), stopped.converged


def tolerances(options):
    ratios, missed, converged = over_seeds(tolerance_run, 270, options)
    figures = [f"{np.quantile(ratios, level):.2f}" for level in (0.5, 0.9)]
    stopped = [own for own, met in zip(missed, converged, strict=True) if met]
    header = ["calls over the least fixed budget, median", "90th percentile", "met"]
    row = [*figures, f"{np.mean(converged):.0%}", *trust(stopped)]
    return table([*header, "coverage where met", "gross misses"], [row])
