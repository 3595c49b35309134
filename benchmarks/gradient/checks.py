"""How often check_gradient is wrong."""

from collections import Counter

import numpy as np

from benchmarks import queues
from benchmarks.tables import table
from pcgrad import check_gradient

RUNS = 500


def _sines(x, rng):
    return np.sin(x).sum(axis=1) + 0.01 * rng.standard_normal(len(x))


def _heavy(x, rng):
    return np.exp(x).sum(axis=1) + 0.02 * rng.standard_t(3, len(x))


# Name: the function, x, its gradient, and options. The budgets leave the verdict in some doubt,
# which is where mistakes are made.
PROBLEMS = {
    "sines in 2 dimensions": (_sines, [0.3, 1.0], np.cos([0.3, 1.0]), {"budget": 3200}),
    "exp(x) with t noise": (_heavy, [0.5], np.exp([0.5]), {"budget": 20_000}),
    "M/M/1 queue, `rtol=0.25`": (
        queues.mm1,
        [4.0],
        [queues.mm1_slope(4.0)],
        {"budget": 20_000, "rtol": 0.25, "bounds": queues.RATE_BOUNDS},
    ),
}


def error_rates(options):
    """Check a right gradient, and ones wrong by three times `rtol` in a random direction."""
    runs, rows = (1 if options.quick else RUNS), []
    for name, (func, x, true, settings) in PROBLEMS.items():
        for multiple in (0, 3):
            error, checks = multiple * settings.get("rtol", 0.01), []
            for seed in range(runs):
                rng = np.random.default_rng([multiple, seed])
                away = rng.standard_normal(len(x))
                grad = true + error * np.linalg.norm(true) * away / np.linalg.norm(away)
                checks.append(
                    check_gradient(func, grad, x, vectorized=True, random_state=rng, **settings)
                )
            verdicts = Counter(check.verdict for check in checks)
            covered = sum(check.interval[0] <= error <= check.interval[1] for check in checks)
            counts = [verdicts["pass"], verdicts["fail"], verdicts["inconclusive"], covered]
            calls = f"{np.mean([check.nfev for check in checks]):.0f} of {settings['budget']}"
            rows.append([name, "wrong" if multiple else "right", *counts, calls])
    header = ["problem", "gradient", "pass", "fail", "inconclusive", "interval holds", "mean calls"]
    return f"{runs} runs a row.\n\n{table(header, rows)}"
