"""What `batch_size` and a journal gain and cost. Use an idle machine."""

import tempfile
import time
from pathlib import Path

import joblib
import numpy as np
from scipy.stats import gmean

from benchmarks import command, speed
from benchmarks.gradient.derivatives import over_seeds
from benchmarks.gradient.population import RATIO_LIMITS, place, ridges, slopes
from benchmarks.optimizer.population import GAP_LIMITS, LANDSCAPES
from benchmarks.tables import table
from pcgrad import PCSPSA, PCGradientEstimator

WORKERS, CALLS, SECONDS = 64, 2000, 0.2
DIMENSIONS, SMOOTH = (1, 2, 3, 5, 10, 20), ("bowl", "lopsided", "cone", "dip", "valley")


def sleeper(x, rng):
    time.sleep(SECONDS)
    return np.sum(np.cosh(x - 1)) + 0.1 * rng.standard_normal()


def speed_ups(options):
    """Threads that sleep stand in for a cluster. One worker would take the sum of their naps."""
    calls, rows = 4 * WORKERS if options.quick else CALLS, []
    runs = {
        "estimator": lambda x, **kw: (
            PCGradientEstimator(sleeper, budget=calls, **kw).fit(x).estimate()
        ),
        "PCSPSA": lambda x, **kw: PCSPSA(sleeper, x, maxfev=calls, **kw),
    }
    for name, run in runs.items():
        for dim in (2,) if options.quick else (2, 10):
            row = [name, dim]
            for size in (WORKERS,) if options.quick else (None, WORKERS):
                with joblib.parallel_config(backend="threading"):
                    start = time.perf_counter()
                    result = run(np.zeros(dim), n_jobs=WORKERS, batch_size=size, random_state=0)
                row.append(f"{result.nfev * SECONDS / (time.perf_counter() - start):.0f}")
            rows.append(row)
    sizes = ["default"] * (not options.quick) + [f"`batch_size={WORKERS}`"]
    return table(["speed-up of", "coordinates", *sizes], rows)


def losses(seed):
    """Return the squared error of a gradient and the gap of a minimum, without and with batches."""
    rng = np.random.default_rng([10, seed])
    dim, sd = int(rng.choice(DIMENSIONS)), 10 ** rng.uniform(-3, -0.3)
    (_, x, unit), mean, landscape = (
        place(rng, dim),
        ridges(rng, dim),
        LANDSCAPES[rng.choice(SMOOTH)],
    )
    z0 = 2 * rng.normal(size=dim) / np.sqrt(dim)

    def noisy(shape, start=0):
        return lambda p, rng: shape(start + (p - x) / unit) + sd * rng.standard_normal(len(p))

    found = []
    for size in (None, WORKERS):
        params = {"vectorized": True, "batch_size": size, "random_state": seed}
        gradient = PCGradientEstimator(noisy(mean), budget=CALLS, **params).fit(x).predict(x)
        best = PCSPSA(noisy(landscape, z0), x, maxfev=CALLS, **params).x
        gap = np.divide(*landscape(z0 + np.array([best - x, 0 * x]) / unit))
        found.append(
            [np.sum((gradient * unit - slopes(mean, 0 * x)) ** 2), np.clip(gap, *GAP_LIMITS)]
        )
    return dim, *np.clip(np.divide(found[1], found[0]), 1 / RATIO_LIMITS[1], RATIO_LIMITS[1])


def accuracy(options):
    dims, *ratios = map(np.array, over_seeds(losses, 180, options))
    groups = {"up to 3": dims <= 3, "5 to 20": dims > 3, "all": dims > 0}
    rows = [
        [name, *(f"{gmean(r[own]):.2f}" for r in ratios)]
        for name, own in groups.items()
        if own.any()
    ]
    return table(["coordinates", "MSE over the default's", "gap over the default's"], rows)


def journal(options):
    calls, rows = 2000 if options.quick else 50_000, []
    for dim in (1, 10):
        with tempfile.TemporaryDirectory() as folder:
            plain, kept = (
                speed.seconds(
                    speed.estimating(
                        speed.cheap_with_rng, np.ones(dim), budget=calls, journal=path
                    ),
                    1,
                )
                for path in (None, Path(folder, "calls.jsonl"))
            )
        rows.append([dim, f"{1e6 * (kept - plain) / calls:.0f} µs"])
    return table(["coordinates", "a journal adds, per call"], rows)


def main(arguments=None):
    parts = {"speed": speed_ups, "accuracy": accuracy, "journal": journal}
    command.run("clusters", __doc__, parts, arguments)


if __name__ == "__main__":
    main()
