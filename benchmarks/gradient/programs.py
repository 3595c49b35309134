"""Random programs without randomness: smooth formulas with the blemishes of real code.

Each seed draws a formula, its units and origin, a blemish, a budget, and what is asked for. The
truth is the formula's derivative, by a complex step.
"""

import zlib
from typing import NamedTuple

import numpy as np

from benchmarks.gradient.derivatives import misses, over_seeds, trust
from benchmarks.gradient.population import place, ridges, slopes
from benchmarks.tables import table
from pcgrad import PCGradientEstimator, PCHessianEstimator

TASKS = ("gradient", "gradient", "Jacobian", "Hessian")
# The steps among which the best in hindsight is chosen, in the function's own units.
STEPS = np.geomspace(1e-7, 1, 43)
# An answer is wrong beyond this many times that step's error, and beyond these relative errors.
WORSE, ENOUGH = 10, {1: 1e-6, 2: 1e-4}
RUNS = 1100


def _cancellation(formula, rng):
    large = 10 ** rng.uniform(2, 8)
    return lambda z: (formula(z) + large) - large


def _printed(formula, rng):
    digits = rng.integers(4, 11)
    return lambda z: round(formula(z), digits)


def _bisection(formula, rng):
    """The output is that of a root finder, which stops at a tolerance."""
    tolerance = 10 ** rng.uniform(-10, -4)

    def solve(z):
        target, low, high = np.arcsinh(formula(z)), -40.0, 41.0
        while high - low > tolerance:
            middle = (low + high) / 2
            low, high = (middle, high) if middle < target else (low, middle)
        return np.sinh((low + high) / 2)

    return solve


def _table(formula, rng):
    """Each input goes through a table of sinh, and back through the exact inverse."""
    gap, shift = 10 ** rng.uniform(-3.5, -2), rng.uniform(0.5, 1)

    def looked_up(z):
        left, share = np.divmod((z + shift) / gap, 1)
        value = (1 - share) * np.sinh(left * gap) + share * np.sinh((left + 1) * gap)
        return formula(np.arcsinh(value) - shift)

    return looked_up


def _beyond(effect):
    """Return a blemish that adds `effect` of the distance past a nearby plane."""

    def blemish(formula, rng):
        way, distance = rng.choice([-1, 1]), 10 ** rng.uniform(-3, -0.5)
        return lambda z: formula(z) + (effect(past) if (past := way * z[0] - distance) > 0 else 0)

    return blemish


def _glitches(formula, rng):
    """One input in 50, but not the point itself, gives a value that is far off."""
    salt = int(rng.integers(2**31))
    return lambda z: formula(z) + 0.1 * (zlib.crc32(z.tobytes(), salt) % 50 == 0 and z.any())


BLEMISHES = {
    "none": lambda formula, rng: formula,
    "on a bound": lambda formula, rng: formula,
    "cancellation": _cancellation,
    "single precision": lambda formula, rng: lambda z: float(np.float32(formula(z))),
    "printed digits": _printed,
    "bisection": _bisection,
    "table": _table,
    "a kink nearby": _beyond(lambda past: past),
    "a jump nearby": _beyond(lambda past: 0.3),
    "an edge nearby": _beyond(lambda past: np.nan),
    "glitches": _glitches,
}


class Outcome(NamedTuple):
    """One run, with the groups that it counts in. Errors are relative, in the worst output."""

    groups: tuple[str, ...]
    error: float
    wrong: bool
    plain_is_wrong: bool
    missed: np.ndarray
    calls_per_entry: float


def plain(program, x, steps, order):
    """Return central differences at x, with one of the `steps` for each coordinate."""
    moves = np.diag(steps := (x + steps) - x)
    if order == 1:
        return np.array([program(x + a) - program(x - a) for a in moves]) / (2 * steps)
    corners = [
        [
            program(x + a + b) - program(x + a - b) - program(x - a + b) + program(x - a - b)
            for a in moves
        ]
        for b in moves
    ]
    return np.array(corners) / (4 * np.outer(steps, steps))


def _output(blemish, dim, order, rng):
    """Return a program and its exact derivatives at z = 0."""
    mean = ridges(rng, dim)
    exact = slopes(mean, np.zeros(dim))
    if order == 2:
        # Each row is a difference of exact gradients, extrapolated to a step of zero.
        rows = [[slopes(mean, k * h) for k in (1, -1, 2, -2)] for h in 5e-4 * np.eye(dim)]
        exact = np.array([8, -8, -1, 1]) @ np.array(rows) / (12 * 5e-4)
    return BLEMISHES[blemish](lambda z: mean(z[None])[0], rng), exact


def run(seed):
    rng = np.random.default_rng([8, seed])
    blemish, task = list(BLEMISHES)[seed % len(BLEMISHES)], str(rng.choice(TASKS))
    order = 1 + (task == "Hessian")
    dim = int(rng.choice([1, 1, 2, 3] if order == 2 else [1, 1, 2, 3, 6]))
    _, x, unit = place(rng, dim)
    # A Jacobian's other outputs have no blemish, or printed digits.
    kinds = [blemish, "none", "printed digits"][: 3 if task == "Jacobian" else 1]
    formulas, exact = zip(*(_output(kind, dim, order, rng) for kind in kinds), strict=True)
    programs = [lambda point, own=own: own((point - x) / unit) for own in formulas]
    entries = dim if order == 1 else dim * (dim + 1) // 2
    model = (PCGradientEstimator, PCHessianEstimator)[order - 1](
        lambda point: [program(point) for program in programs],
        budget=int(rng.choice([100, 500])) * order * entries,
        bounds=[(own, None) for own in x] if blemish == "on a bound" else None,
        random_state=seed,
    )
    result, units = model.fit(x).estimate(), unit if order == 1 else np.outer(unit, unit)
    found = np.reshape(result, np.shape(exact)) * units
    # This is the textbook's step for a function that is exact to the last digit.
    usual = np.finfo(float).eps ** (1 / (order + 2)) * np.maximum(np.abs(x), 1)
    errors, limits = [], []
    for program, truth, own in zip(programs, exact, found, strict=True):
        with np.errstate(all="ignore"):
            fixed = [plain(program, x, h, order) * units for h in (usual, *np.outer(STEPS, unit))]
        sizes = [np.linalg.norm(answer - truth) for answer in (own, *fixed)] / np.linalg.norm(truth)
        sizes = np.nan_to_num(sizes, nan=np.inf)
        # Five neighbouring steps are pooled, so that none wins by luck.
        best = np.convolve(sizes[2:], np.ones(5) / 5, "valid").min()
        errors.append(sizes[:2])
        limits.append([max(WORSE * best, ENOUGH[order])])
    wrong = np.greater(errors, limits).any(axis=0)
    missed = misses(result, np.reshape(exact / units, np.shape(result)))
    return Outcome(
        (blemish, task, "all"), np.max(errors, axis=0)[0], *wrong, missed, result.nfev / entries
    )


def tails(options):
    outcomes = [Outcome(*row) for row in zip(*over_seeds(run, RUNS, options), strict=True)]
    rows = []
    for group in dict.fromkeys([*BLEMISHES, *TASKS, "all"]):
        if chosen := [outcome for outcome in outcomes if group in outcome.groups]:
            _, error, wrong, plain_is_wrong, missed, calls = zip(*chosen, strict=True)
            shares = [f"{np.mean(own):.1%}" for own in (wrong, plain_is_wrong)]
            rows.append(
                [
                    group,
                    f"{np.median(error):.0e}",
                    *shares,
                    *trust(missed),
                    f"{np.median(calls):.0f}",
                ]
            )
    header = ["problems", "relative error", "wrong", "wrong at the usual step", "coverage"]
    return table([*header, "gross misses", "calls per entry"], rows)
