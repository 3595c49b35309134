"""The importances of `tune` beside the true shares, and beside Optuna's from the same calls.

Each function takes rows in a unit cube. A seed shuffles and mirrors its inputs, and odd seeds add
noise. A run's error is the share of the whole that is given to the wrong parameters.
"""

from __future__ import annotations

import warnings
from functools import cache

import numpy as np
from scipy.stats import qmc

from benchmarks.tables import table
from pcgrad import tune


def _ishigami(u):
    x = np.pi * (2 * u.T - 1)
    return np.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * np.sin(x[1]) ** 2


def _sobol_g(u):
    a = np.array([0, 1, 4.5, 9, 99, 99, 99, 99])
    return np.prod((np.abs(4 * u - 2) + a) / (1 + a), axis=1)


def _borehole(u):
    low = np.array([0.05, 100, 63070, 990, 63.1, 700, 1120, 9855])
    high = np.array([0.15, 50000, 115600, 1110, 116, 820, 1680, 12045])
    well, reach, upper, head, lower, foot, length, conductivity = (low + u * (high - low)).T
    logs = np.log(reach / well)
    drag = 1 + 2 * length * upper / (logs * well**2 * conductivity) + upper / lower
    return 2 * np.pi * upper * (head - foot) / (logs * drag)


def _friedman(u):
    x = u.T
    return 10 * np.sin(np.pi * x[0] * x[1]) + 20 * (x[2] - 0.5) ** 2 + 10 * x[3] + 5 * x[4]


# Each with its number of inputs.
FUNCTIONS = {
    "Ishigami": (_ishigami, 3),
    "Sobol's g": (_sobol_g, 8),
    "borehole": (_borehole, 8),
    "Friedman": (_friedman, 10),
    "bowl": (lambda u: (u - 0.3) ** 2 @ 0.6 ** np.arange(10), 10),
    "product": (lambda u: (u[:, 0] - 0.5) * (u[:, 1] - 0.5) + 0.15 * u[:, 2], 5),
    "cliff": (lambda u: 1.0 * (u[:, 0] + 0.3 * u[:, 1] > 0.9) + (u[:, 2] - 0.2) ** 2, 6),
}
BUDGETS, SEEDS, FIRST_SEED = (30, 100, 300), 6, 100
# The noise's standard deviation, as a share of the function's.
NOISE = 0.3


@cache
def truth(name):
    """Return the Shapley effects by Goda's estimator, and the function's standard deviation."""
    (func, dim), rng = FUNCTIONS[name], np.random.default_rng(0)
    x, other = np.hsplit(qmc.Sobol(2 * dim, seed=rng).random_base2(17), 2)
    order, effects = rng.random(x.shape).argsort(axis=1), np.zeros(dim)
    first = before = func(x)
    for step in range(dim):
        after = func(np.where(order <= step, other, x))
        effects += (first - (before + after) / 2) * (before - after) @ (order == step)
        before = after
    return effects / effects.sum(), first.std()


def tuned(name, budget, seed):
    """Return a run's result, and the true shares in the order of its parameters."""
    (func, dim), (shares, sd) = FUNCTIONS[name], truth(name)
    draw = np.random.default_rng([7, seed])
    order, mirrored = draw.permutation(dim), draw.random(dim) < 0.5

    def noisy(rng, **params):
        u = np.abs(mirrored - np.array([params[f"x{k}"] for k in range(dim)]))
        return func(u[None])[0] + (NOISE * sd * rng.normal() if seed % 2 else 0)

    space = {f"x{k}": (0.0, 1.0) for k in order}
    return tune(noisy, space, maxfev=budget, random_state=seed), shares[order]


def optunas(result):
    """Return Optuna's importances from a result's calls: its default ones, and fANOVA's."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study()
    laws = dict.fromkeys(result.params, optuna.distributions.FloatDistribution(0, 1))
    for row, value in enumerate(result.trials["value"]):
        params = {name: result.trials[f"param_{name}"][row] for name in laws}
        study.add_trial(optuna.trial.create_trial(params=params, distributions=laws, value=value))
    with warnings.catch_warnings(action="ignore"):
        evaluators = None, optuna.importance.FanovaImportanceEvaluator(seed=0)
        found = [
            optuna.importance.get_param_importances(study, evaluator=own) for own in evaluators
        ]
    return np.array([[own[name] for name in laws] for own in found])


def errors(quick):
    """Return a table of the mean errors, and of how often 1.96 errors hold the true share."""
    rows, budgets = [], BUDGETS[: 1 if quick else None]
    for name in list(FUNCTIONS)[: 1 if quick else None]:
        cells = []
        for budget in budgets:
            scores = []
            for seed in range(FIRST_SEED, FIRST_SEED + (1 if quick else SEEDS)):
                result, true = tuned(name, budget, seed)
                misses = np.abs([*result.importance.values()] - true)
                held = misses <= 1.96 * np.array([*result.importance_stderr.values()])
                peers = [np.nan] * 2 if quick else np.abs(optunas(result) - true).sum(axis=1) / 2
                scores.append([misses.sum() / 2, held.mean(), *peers])
            cells.append("{:.2f} ({:.0%}), {:.2f}, {:.2f}".format(*np.mean(scores, axis=0)))
        rows.append([name, *cells])
    header = [f"{budget} calls: error (held), Optuna's, fANOVA's" for budget in budgets]
    return table(["function", *header], rows)
