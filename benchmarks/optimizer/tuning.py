"""Random tuning jobs in a box, beside Optuna on the same calls.

Each seed draws a landscape in 2 to 12 parameters, its units, a start and a noise. A run's gap is
its answer's excess over the minimum, divided by that of the box's median.
"""

from __future__ import annotations

import time
import warnings

import numpy as np
from joblib import Parallel, delayed
from scipy.stats import gmean

from benchmarks.tables import table
from pcgrad import PCSPSA


def _squares(z):
    return np.sum(z**2, axis=-1)


def _wells(z, others):
    depths = np.linspace(0.8, 0.4, len(others))
    spread = 0.03 * z.shape[-1]
    rivals = np.max(depths * np.exp(-_squares(z[..., None, :] - others) / spread), axis=-1)
    return 1 - np.maximum(np.exp(-_squares(z) / spread), rivals)


# Each has its least value, 0, at z = 0. The box is a unit cube, in which `others` are more points.
LANDSCAPES = {
    "several wells": _wells,
    "rippled funnel": lambda z, _: np.sqrt(_squares(z)) + 0.15 * np.mean(np.sin(15 * z) ** 2, -1),
    "dip in a plateau": lambda z, _: np.tanh(_squares(z) * 25 / z.shape[-1]),
    "steep valley": lambda z, _: _squares(z) + 300 * _squares(z[..., 1:] - z[..., :-1] ** 2),
    "two parameters matter": lambda z, _: np.log1p(30 * _squares(z[..., :2])) + _squares(z) / 10,
    "beside a cliff": lambda z, _: _squares(z) + 2 * (z[..., 0] > 0.08),
}
DIMENSIONS, BUDGETS = (2, 3, 4, 6, 8, 12), (50, 200, 1000)
# The least gap that counts, and the gap of a bad run.
FLOOR, BAD = 1e-4, 0.2
RUNS, FIRST_SEED = 120, 200_000
# Optuna's GP takes most of a minute for 200 calls, so it has fewer runs and no larger budget.
SLOW_RUNS = {50: 24, 200: 6}


def draw(seed):
    """Return the noisy function, the start, the bounds, and the gap as a function of x."""
    rng = np.random.default_rng([6, seed])
    landscape, dim = [*LANDSCAPES.values()][seed % len(LANDSCAPES)], rng.choice(DIMENSIONS)
    best, others = rng.uniform(0.1, 0.9, dim), rng.uniform(0, 1, (4, dim))
    logs, low = rng.random(dim) < 0.25, 10 ** rng.uniform(-3, 2, dim)
    high = low * np.where(logs, 1e4, rng.uniform(2, 30, dim))

    def mean(x):
        places = np.where(logs, np.log(x / low) / np.log(high / low), (x - low) / (high - low))
        return landscape(places - best, others - best)

    def anywhere(count):
        u = rng.random((count, dim))
        return np.where(logs, low * (high / low) ** u, low + u * (high - low))

    median, share = np.median(mean(anywhere(2000))), 10 ** rng.uniform(-2, -0.8)
    return (
        lambda x: mean(x) + share * median * rng.standard_normal(),
        anywhere(1)[0],
        np.column_stack([low, high]),
        lambda x: max(mean(x) / median, FLOOR),
    )


def _pcspsa(**options):
    def solve(func, x0, bounds, budget, seed):
        return PCSPSA(func, x0, bounds=bounds, maxfev=budget, random_state=seed, **options).x

    return solve


def _optuna(sampler):
    def solve(func, x0, bounds, budget, seed):
        import optuna

        def objective(trial):
            x = [
                trial.suggest_float(str(k), a, b, log=b > 1e3 * a)
                for k, (a, b) in enumerate(bounds)
            ]
            return func(np.array(x))

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        study = optuna.create_study(sampler=getattr(optuna.samplers, sampler)(seed=seed))
        study.enqueue_trial({str(k): value for k, value in enumerate(x0)})
        study.optimize(objective, n_trials=budget)
        return np.array([study.best_params[str(k)] for k in range(len(x0))])

    return solve


SOLVERS = {
    "`explore=True`": _pcspsa(explore=True),
    "the default": _pcspsa(),
    "Optuna's TPE": _optuna("TPESampler"),
    "Optuna's GP": _optuna("GPSampler"),
}


def run(solver, budget, seed):
    """Return a run's gap, and its seconds, which are nearly all the solver's own."""
    func, x0, bounds, gap = draw(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        started = time.process_time()
        return gap(SOLVERS[solver](func, x0, bounds, budget, seed)), time.process_time() - started


def gaps(quick):
    rows = []
    for budget in BUDGETS[:1] if quick else BUDGETS:
        counts = [RUNS, RUNS, RUNS if budget < 1000 else 24, SLOW_RUNS.get(budget, 0)]
        ours = None
        for solver, count in zip(SOLVERS, [2, 2] if quick else counts, strict=False):
            if count:
                jobs = (delayed(run)(solver, budget, FIRST_SEED + k) for k in range(count))
                found = np.array(Parallel(n_jobs=1 if quick else 2)(jobs))
                ours = found if ours is None else ours
                ratios = [f"{own:.2g}" for own in gmean(found / ours[:count])]
                scores = f"{gmean(found[:, 0]):.2g}", f"{np.mean(found[:, 0] > BAD):.0%}"
                rows.append([budget, solver, count, *scores, *ratios, f"{found[:, 1].mean():.2f}"])
    header = ["calls", "solver", "runs", "gap", "bad", "gap / `explore`'s", "time / `explore`'s"]
    return table([*header, "seconds"], rows)
