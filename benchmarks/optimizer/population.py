"""Random minimisation problems, judged by their tails.

Each seed draws a landscape, its units, a start, a noise and a budget. A third of the starts are
good already, and the noise ranges from slight to nearly hiding all that there is to gain.
"""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed
from scipy.stats import gmean

from benchmarks.gradient.population import DRAWS, place
from benchmarks.tables import table
from pcgrad import PCSPSA

# Each has its only minimum, 0, at z = 0, and bends over a distance of about 1.
LANDSCAPES = {
    "bowl": lambda z: np.sum(z**2, axis=1),
    "lopsided": lambda z: np.sum(np.logaddexp(3 * z, -z + np.log(3)) - np.log(4), axis=1),
    "cone": lambda z: np.sqrt(1 + 2 * np.sum(z**2, axis=1)) - 1,
    "dip": lambda z: 3 - 3 / (1 + np.sum(z**2, axis=1) / 4),
    "kinked": lambda z: np.sum(np.maximum(z, -0.4 * z), axis=1),
    "valley": lambda z: z[:, 0] ** 2 + 2 * np.sum((z[:, 1:] - z[:, :-1] ** 2 / 2) ** 2, axis=1),
    "pole at a bound": lambda z: np.sum(z**2 / (1 + z), axis=1),
}
DIMENSIONS, MANY = (2, 2, 3, 5, 8, 13, 20, 40, 80), "40 and 80 dimensions"
STARTS, NOISES = ("good start", "far start"), ("independent noise", "`crn`")
# These limits keep one run from carrying the geometric mean.
GAP_LIMITS = (1e-4, 100)
# A run is worse beyond this gap. It is ruined if a tenth of its calls would have shown that.
WORSE = 1.5
RUNS, QUICK_RUNS, FIRST_SEED = 700, 3, 100_000


class Outcome(NamedTuple):
    """One run, with the groups that it counts in."""

    groups: tuple[str, ...]
    gap: float
    ruined: bool
    # Whether the reported improvement is more than two standard errors above the true one.
    overstated: bool
    # The share of the coordinates whose band holds the minimum, and its half-width over their RMSE.
    coverage: float
    width: float


def run(seed, dimensions=DIMENSIONS, most_calls=12_000):
    rng = np.random.default_rng([4, seed])
    name, dim = list(LANDSCAPES)[seed % len(LANDSCAPES)], int(rng.choice(dimensions))
    _, x0, unit = place(rng, dim)
    budget = int(min(dim * 30 * (1000 / 30) ** rng.random(), most_calls))
    far, crn = bool(rng.random() > 1 / 3), bool(rng.random() < 0.3)
    z0, mix, bounds = _geometry(rng, name, far, x0, unit)

    def mean(points):
        return LANDSCAPES[name](z0 + (points - x0) / unit @ mix)

    start = mean(x0[None])[0]
    sd = start * np.sqrt(budget) / 10 ** rng.uniform(0, 2.5)
    draw, grows = DRAWS[rng.choice(list(DRAWS))], rng.random() < 0.3

    def func(points, rng):
        level, noise = mean(points), draw(rng, len(points))
        if crn:
            slopes = draw(rng, points.shape) / (3 * np.sqrt(dim))
            return level + sd * (noise + np.sum((points - x0) / unit * slopes, axis=1))
        return level + sd * noise * np.sqrt(1 + grows * level)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        options = {"bounds": bounds, "maxfev": budget, "crn": crn, "vectorized": True}
        result = PCSPSA(func, x0, random_state=seed, **options)
    end = mean(result.x[None])[0]
    errors = (result.x - x0) / unit + np.linalg.solve(mix.T, z0)
    half_widths = 1.96 * result.x_stderr / unit
    return Outcome(
        groups=(name, STARTS[far], NOISES[crn], "all", *[MANY] * (dim >= 40)),
        gap=np.clip(end / start, *GAP_LIMITS),
        ruined=end > max(WORSE * start, start + 3 * sd * np.sqrt(40 / budget)),
        overstated=result.improvement - 2 * result.improvement_stderr > start - end,
        coverage=np.mean(np.abs(errors) <= half_widths),
        width=np.median(half_widths) / np.sqrt(np.mean(errors**2)),
    )


def tails(quick):
    seeds = range(FIRST_SEED, FIRST_SEED + (QUICK_RUNS if quick else RUNS))
    outcomes = Parallel(n_jobs=1 if quick else 2)(delayed(run)(seed) for seed in seeds)
    rows = []
    for group in [*LANDSCAPES, *STARTS, *NOISES, MANY, "all"]:
        if chosen := [outcome[1:] for outcome in outcomes if group in outcome.groups]:
            gaps, ruined, overstated, coverage, width = np.transpose(chosen)
            shares = (f"{share.mean():.1%}" for share in (gaps > WORSE, ruined, overstated))
            bands = f"{coverage.mean():.2f}", f"{np.median(width):.1f}"
            rows.append([group, len(chosen), f"{gmean(gaps):.2g}", *shares, *bands])
    header = ["problems", "runs", "gap", "worse", "ruined", "improvement overstated"]
    return table([*header, "`x_stderr` covers", "its half-width / RMSE"], rows)


def _geometry(rng, name, far, x0, unit):
    """Return the start in the landscape's own coordinates, the map to those, and the bounds."""
    dim = len(x0)
    z0 = rng.normal(size=dim)
    z0 *= (rng.uniform(1, 3) if far else rng.uniform(0.1, 0.4)) / np.linalg.norm(z0)
    if name == "pole at a bound":
        z0 = np.clip(np.expm1(z0 * np.sqrt(dim) / 2), -0.9, 20)
        return z0, np.eye(dim), [(low, None) for low in x0 - (0.995 + z0) * unit]
    stretch = np.geomspace(1, rng.uniform(1, 5), dim)[:, None]
    mix = np.linalg.qr(rng.normal(size=(dim, dim)))[0] * stretch
    return z0, mix, np.column_stack([x0 - 6 * unit, x0 + 6 * unit]) if rng.random() < 0.4 else None
