"""Random problems, judged by their tails.

Each seed draws a function, its units and origin, a kind and level of noise, and a budget. Nothing
can be fitted to a list, since every figure can be measured again on new seeds.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed
from scipy.stats import gmean

from benchmarks.tables import table
from pcgrad import PCGradientEstimator

# Each bends over a distance of about 1, and accepts complex arguments.
SHAPES = (
    np.cos,
    lambda t: t / np.sqrt(1 + t**2),
    lambda t: np.exp(0.6 * t),
    lambda t: 1 / (1 + t**2 / 2),
    lambda t: np.log(2 + t**2),
    lambda t: t - t**2 / 3 + t**3 / 5,
)
# Independent draws with a mean of 0 and a variance of 1.
DRAWS = {
    "normal": lambda rng, size: rng.standard_normal(size),
    "skewed": lambda rng, size: (rng.gamma(0.25, size=size) - 0.25) * 2,
    "heavy": lambda rng, size: rng.standard_t(4, size) / np.sqrt(2),
    "rare": lambda rng, size: ((rng.random(size) < 0.1) - 0.1) / 0.3,
}
KINDS = (*DRAWS, "uneven", "drift", "rough", "crn, skewed slopes", "crn, jumps")
ORIGINS = ("usual", "usual", "mixed units", "zero", "nearly zero", "offset")
DIMENSIONS = (1, 1, 2, 3, 5, 8, 15, 40)
# The steps among which the best in hindsight is chosen, in the function's own units.
STEPS = np.geomspace(1e-6, 3, 300)
# A run is gross if some error exceeds this many half-widths, and poor beyond this MSE ratio.
GROSS, POOR = 3, 30
# These limits keep one run from carrying the geometric mean.
RATIO_LIMITS = (1e-2, 1e6)
# So many simulated runs of the best step give its score to 2%.
PAR_DRAWS = 5000
FEW_CALLS = 60
TIGHT = f"under {FEW_CALLS} calls per coordinate"
RUNS, QUICK_RUNS, FIRST_SEED = 1800, 4, 100_000


@dataclass(frozen=True)
class Problem:
    """`func` is vectorized. `gradient` and `best_mse` are per `unit` of each coordinate."""

    kind: str
    origin: str
    func: Callable
    x: np.ndarray
    unit: np.ndarray
    budget: int
    gradient: np.ndarray
    best_mse: np.ndarray


class Outcome(NamedTuple):
    """One run, with the groups that it counts in."""

    groups: tuple[str, ...]
    coverage: float
    gross: bool
    ratio: float
    # What the best fixed step itself scores by that ratio, in the geometric mean over runs.
    par: float
    width: float
    warned: bool


def draw(seed, dimensions=DIMENSIONS):
    rng = np.random.default_rng([3, seed])
    dim, kind = int(rng.choice(dimensions)), KINDS[seed % len(KINDS)]
    origin, x, unit = place(rng, dim)
    calls = int(np.exp(rng.uniform(np.log(16 if dim > 2 else 32), np.log(2000))))
    sd, height = 10 ** rng.uniform(-4, 0), 10 ** rng.uniform(-3, 3)
    mean = ridges(rng, dim)
    noise, pair_variance = _noise(kind, rng, dim, calls * dim)

    def func(points, rng):
        z = (points - x) / unit
        return height * (mean(z) + sd * noise(z, rng))

    gradient = slopes(mean, np.zeros(dim))
    best = np.empty(dim)
    for k, moves in enumerate(np.eye(dim)[:, None] * STEPS[:, None]):
        bias = (mean(moves) - mean(-moves)) / (2 * STEPS) - gradient[k]
        best[k] = np.min(bias**2 + sd**2 * pair_variance(k) / (calls / 2))
    return Problem(kind, origin, func, x, unit, calls * dim, height * gradient, height**2 * best)


def run(seed, dimensions=DIMENSIONS):
    problem = draw(seed, dimensions)
    options = {"budget": problem.budget, "vectorized": True, "crn": "crn" in problem.kind}
    few = problem.budget < FEW_CALLS * len(problem.x)
    groups = (problem.kind, problem.origin, "all", *[TIGHT] * few)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        model = PCGradientEstimator(problem.func, random_state=seed, **options)
        try:
            result = model.fit(problem.x).estimate()
        except RuntimeError:
            return Outcome(groups, 0, True, RATIO_LIMITS[1], 1, np.inf, True)
    error = np.abs(result.gradient * problem.unit - problem.gradient)
    half_width = (result.confidence_interval(0.95)[1] - result.gradient) * problem.unit
    return Outcome(
        groups=groups,
        coverage=np.mean(error <= half_width),
        gross=not np.all(error <= GROSS * half_width),
        ratio=np.clip(np.sum(error**2) / np.sum(problem.best_mse), *RATIO_LIMITS),
        par=par(problem.best_mse),
        width=np.median(half_width / np.sqrt(problem.best_mse)),
        warned=bool(said),
    )


def par(best_mse):
    """Return the geometric mean of the best step's own squared error, over its MSE.

    It is below 1, since most errors are less than their root mean square. At that step a third of
    each MSE is squared bias.
    """
    noise = np.random.default_rng(0).standard_normal((PAR_DRAWS, len(best_mse)))
    squares = (1 + np.sqrt(2) * noise) ** 2 / 3 @ best_mse
    return gmean(np.clip(squares / np.sum(best_mse), *RATIO_LIMITS))


def tails(options):
    seeds = range(FIRST_SEED, FIRST_SEED + (QUICK_RUNS if options.quick else RUNS))
    outcomes = Parallel(n_jobs=1 if options.quick else 2)(delayed(run)(seed) for seed in seeds)
    rows = []
    for group in dict.fromkeys([*KINDS, *ORIGINS, TIGHT, "all"]):
        if chosen := [outcome[1:] for outcome in outcomes if group in outcome.groups]:
            coverage, gross, ratio, pars, width, warned = np.transpose(chosen)
            figures = [
                f"{coverage.mean():.3f}",
                f"{gross.mean():.1%}",
                f"{gmean(ratio / pars):.2f}",
            ]
            figures += [f"{np.mean(ratio > POOR):.1%}", f"{np.median(width):.1f}"]
            rows.append([group, len(chosen), *figures, f"{warned.mean():.0%}"])
    header = ["problems", "runs", "coverage", "gross misses", "MSE ratio", f"ratio above {POOR}"]
    return table([*header, "half-width", "warned"], rows)


def place(rng, dim):
    """Return how the problem is placed, its point, and the distances over which it bends."""
    origin = str(rng.choice(ORIGINS))
    unit = 10 ** (rng.uniform(-4, 4, dim) if origin == "mixed units" else rng.uniform(-1, 1))
    x = unit * rng.uniform(0.5, 5, dim) * rng.choice([-1, 1], dim)
    moved = {"zero": 0, "nearly zero": 1e-15, "offset": x[0] * 10 ** rng.uniform(2, 6)}
    x[0] = moved.get(origin, x[0])
    return origin, x, unit * np.ones(dim)


def slopes(mean, z):
    """Return the exact gradient at z, by complex steps."""
    return mean(z + 1e-30j * np.eye(len(z))).imag / 1e-30


def ridges(rng, dim):
    """Return a sum of shapes, each along one coordinate and a little along two others."""
    weights = np.eye(dim)
    for row in weights:
        row[rng.choice(dim, 2)] += rng.uniform(-0.4, 0.4, 2)
    phases, picks = rng.uniform(-1.5, 1.5, dim), rng.integers(len(SHAPES), size=dim)

    def mean(z):
        t = z @ weights.T + phases
        with np.errstate(all="ignore"):
            return sum(shape(t[:, picks == k]).sum(axis=1) for k, shape in enumerate(SHAPES))

    return mean


def _noise(kind, rng, dim, budget):
    """Return noise of unit size, and the variance that it gives a quotient in coordinate k."""
    tilt = rng.normal(size=dim) / np.sqrt(dim)
    teeth, shifts = rng.normal(size=(dim, 12)) * np.geomspace(300, 30_000, 12), rng.random(12)
    stairs, calls = np.copysign(10 ** rng.uniform(0.5, 2, dim), tilt), 0

    def drift(z, rng):
        # The level creeps by 20 standard deviations over the run.
        nonlocal calls
        calls += len(z)
        return rng.standard_normal(len(z)) + 20 * np.arange(calls - len(z), calls) / budget

    def slopes(z, rng):
        return 5 * rng.standard_normal(len(z)) + (z * DRAWS["skewed"](rng, z.shape)).sum(axis=1)

    def jumps(z, rng):
        # Each path is a staircase, shifted at random, less its mean.
        level = z @ stairs
        return 5 * rng.standard_normal(len(z)) + np.floor(level + rng.random(len(z))) - level

    if kind == "crn, skewed slopes":
        return slopes, lambda k: 1.0
    if kind == "crn, jumps":
        return jumps, lambda k: np.minimum(2 * abs(stairs[k]) * STEPS, 1 / 6) / (2 * STEPS) ** 2
    others = {
        "uneven": lambda z, rng: rng.standard_normal(len(z)) * np.exp(np.tanh(z @ tilt)),
        "drift": drift,
        # Fine sawteeth without any randomness, like the error of an adaptive solver.
        "rough": lambda z, rng: ((z @ teeth + shifts) % 1 - 0.5).sum(axis=1),
    }
    return others.get(kind, lambda z, rng: DRAWS[kind](rng, len(z))), lambda k: 0.5 / STEPS**2
