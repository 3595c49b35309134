"""Sensitivities of published engineering models, beside the step that an analyst would guess.

The models and the ranges of their inputs are those that Wicaksono and Hecht collected in
UQTestFuns. Each takes points in rows. Everything is measured in elasticities.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed
from scipy.stats import gmean

from benchmarks.tables import table
from pcgrad import PCGradientEstimator

RUNS, QUICK_RUNS = 576, 3
KINDS = ("one model", "a report of three", "deviations from a design")
# The guess is a central difference at this share of each input.
GUESS = 0.1
# A ratio or a width beyond this is a failure.
BAD = 10


def borehole(x):
    """Return the flow of water through a borehole between two aquifers."""
    radius, influence, upper, upper_head, lower, lower_head, length, conductivity = x.T
    spread = np.log(influence / radius)
    losses = 1 + upper / lower + 2 * length * upper / (spread * radius**2 * conductivity)
    return 2 * np.pi * upper * (upper_head - lower_head) / (spread * losses)


def circuit(x):
    """Return the mid-point voltage of a push-pull circuit. Inputs after the sixth are idle."""
    base_1, base_2, feedback, collector_1, collector_2, gain = x.T[:6]
    bias, load = 12 * base_2 / (base_1 + base_2) + 0.74, gain * (collector_2 + 9)
    mixed = bias * load + 11.35 * feedback + 0.74 * feedback * load / collector_1
    return mixed / (load + feedback)


def piston(x):
    """Return the time of a piston's cycle."""
    mass, area, start, spring, pressure, ambient, gas = x.T
    force = pressure * area + 19.62 * mass - spring * start / area
    work = pressure * start * ambient / gas
    volume = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * work) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * work / volume**2))


def wing(x):
    """Return the weight of a light aircraft's wing."""
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = x.T
    cosine = np.cos(np.radians(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    service = fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * area**0.758 * shape * service + area * paint


def sulfur(x):
    """Return the radiative forcing by sulfate aerosols, but for a constant factor."""
    return -x.prod(axis=1)


def friedman(x):
    """Return Friedman's function, in which five of ten inputs are idle."""
    a, b, c, d, e = x.T[:5]
    return 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


def dette(x):
    """Return Dette and Pepelyshev's exponential function."""
    return 100 * np.exp(-2 / x ** np.array([1.75, 1.5, 1.25])).sum(axis=1)


class Model(NamedTuple):
    """A formula, and the middle 60% of each input's published distribution."""

    func: Callable
    low: list
    high: list


_CIRCUIT = [70, 34, 1, 1.46, 0.44, 100], [130, 61, 2.5, 2.24, 1.01, 250]
MODELS = (
    Model(
        borehole,
        [0.086, 957, 73_600, 1012, 73.7, 724, 1232, 10_400],
        [0.114, 5200, 105_100, 1078, 105.4, 796, 1568, 11_630],
    ),
    Model(circuit, *_CIRCUIT),
    Model(
        piston,
        [36, 0.008, 0.0036, 1800, 94_000, 291.2, 344],
        [54, 0.017, 0.0084, 4200, 106_000, 294.8, 356],
    ),
    Model(
        wing,
        [160, 236, 6.8, -6, 21.8, 0.6, 0.1, 3.2, 1860, 0.036],
        [190, 284, 9.2, 6, 39.2, 0.9, 0.16, 5.3, 2340, 0.069],
    ),
    Model(
        sulfur,
        [63, 0.36, 3.9, 3.8, 0.24, 1.46, 0.44, 0.36, 0.62],
        [80, 0.7, 7.7, 6.6, 0.37, 1.98, 0.77, 0.42, 0.84],
    ),
    Model(friedman, [0.2] * 10, [0.8] * 10),
    Model(dette, [0.2] * 3, [0.8] * 3),
    Model(circuit, _CIRCUIT[0] + [120] * 14, _CIRCUIT[1] + [180] * 14),
)


class Job(NamedTuple):
    """A `mean` with a column for each output, around the design `nominal`.

    The estimator is given the point `x`, where a move of `unit` doubles an input.
    """

    mean: Callable
    nominal: np.ndarray
    x: np.ndarray
    unit: np.ndarray
    noise: float
    budget: int


class Score(NamedTuple):
    """The summed squared error and the widest interval, each over the guess's; and two checks."""

    ratio: float
    width: float
    coverage: float
    crossed: bool


def report(models, rng):
    """Return a mean in which each of the `models` has inputs of its own, and a design for it."""
    designs = [rng.uniform(model.low, model.high) for model in models]
    cuts = np.cumsum([len(own) for own in designs])[:-1]

    def mean(points):
        parts = zip(models, np.split(points, cuts, axis=1), strict=True)
        return np.column_stack([model.func(own) for model, own in parts])

    return mean, np.concatenate(designs)


def job(mean, nominal, rng, deviations=False):
    """Draw a noise of 0.1% to 10%, and 40 to 400 calls per input."""
    x, unit = nominal, nominal
    if deviations:
        x, unit = rng.normal(size=len(x)) * 10 ** rng.uniform(-3, -1), np.ones(len(x))
    budget = len(x) * int(40 * 10 ** rng.random())
    return Job(mean, nominal, x, unit, 10 ** rng.uniform(-3, -1), budget)


def published(seed):
    """Return a job of the kind ``KINDS[seed % 3]``."""
    rng, kind = np.random.default_rng([31, seed]), seed % len(KINDS)
    picks = [seed // len(KINDS) % len(MODELS)]
    if kind == 1:
        picks = rng.choice(len(MODELS) - 1, 3, replace=False)
    return job(*report([MODELS[k] for k in picks], rng), rng, deviations=kind == 2)


def score(problem, seed):
    """Run pcgrad at its defaults, without bounds, and set it beside the guess."""
    mean, nominal, x, unit, noise, budget = problem
    level, crossings = mean(nominal[None]), []

    def relative(moves):
        with np.errstate(all="ignore"):
            return mean(nominal * (1 + moves)) / level

    def func(points, rng):
        crossings.append(np.any((points - x) / unit < -1))
        values = relative((points - x) / unit)
        return values * (1 + noise * rng.standard_normal(values.shape))

    def difference(step):
        moves = step * np.eye(len(x))
        return (relative(moves) - relative(-moves)).T / (2 * step)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        estimator = PCGradientEstimator(func, budget=budget, vectorized=True, random_state=seed)
        result = estimator.fit(x).estimate()
    truth, spread = difference(1e-6), noise / GUESS / np.sqrt(budget / len(x))
    bias = difference(GUESS) - truth
    guessed = bias + spread * np.random.default_rng(seed).standard_normal(truth.shape)
    errors = np.abs(result.gradient * unit - truth)
    halves = (result.confidence_interval()[1] - result.gradient) * np.abs(unit)
    return Score(
        np.sum(errors**2) / np.sum(guessed**2),
        halves.max() / (1.96 * np.hypot(bias, spread).max()),
        np.mean(errors <= halves),
        any(crossings),
    )


def sensitivities(options):
    seeds = range(QUICK_RUNS if options.quick else RUNS)
    scores = Parallel(n_jobs=1 if options.quick else -1)(
        delayed(score)(published(seed), seed) for seed in seeds
    )
    rows = []
    for k, kind in enumerate(KINDS):
        ratio, width, coverage, crossed = np.array(scores[k :: len(KINDS)]).T
        shares = (f"{np.mean(own):.1%}" for own in (ratio > BAD, width > BAD, coverage, crossed))
        rows.append([kind, f"{gmean(ratio):.2f}", f"{gmean(width):.1f}", *shares])
    header = ["MSE ratio", "half-width", "ratio above 10", "half-width above 10", "coverage"]
    return table(["job", *header, "an input changed its sign"], rows)
