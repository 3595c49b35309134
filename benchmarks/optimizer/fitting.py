"""Random fits of a simulation to data, beside DFO-LS and the statistical limit.

Each seed draws a model, its true parameters, a start, a noise and a budget. In half of the runs the
data have errors, so that no parameters match them. A run's excess is its misfit over the least.
The limit is the excess of an efficient estimate that spends every call at the truth.
"""

from __future__ import annotations

import warnings

import numpy as np
from joblib import Parallel, delayed
from scipy.optimize import least_squares
from scipy.stats import gmean

from benchmarks.tables import table
from pcgrad import PCSPSA

TIMES = np.linspace(0, 1, 16)
MIXING = np.random.default_rng(0).normal(size=(30, 10))
# Each has its number of parameters, which are all near 1, and gives the outputs' means.
MODELS = {
    "growth": (3, lambda x: 3 * x[0] / (1 + np.exp(8 * x[1] * (0.5 * x[2] - TIMES)))),
    "dose": (3, lambda x: 6 * x[0] * (np.exp(-2 * x[1] * TIMES) - np.exp(-15 * x[2] * TIMES))),
    "wave": (4, lambda x: 2 * x[0] * np.exp(x[3] * 1j - (2 * x[1] - 4j * x[2]) * TIMES).real),
    "network": (10, lambda x: 3 * np.tanh(MIXING @ np.log(x) / 2)),
}
LOW, HIGH = 0.3, 3.0
KINDS = ("exact data", "data with errors")
RUNS, QUICK_RUNS, FIRST_SEED = 160, 2, 300_000
# DFO-LS gets the best in hindsight of these numbers of averaged calls at each point.
AVERAGED = (1, 4, 16)


class Job:
    """A problem, with its minimum `best`."""

    def __init__(self, seed):
        rng, self.name = np.random.default_rng([7, seed]), list(MODELS)[seed % len(MODELS)]
        dim, self.mean = MODELS[self.name]
        self.truth, self.x0 = (
            np.exp(rng.uniform(-0.3, 0.3, dim)),
            np.exp(rng.uniform(-0.7, 0.7, dim)),
        )
        self.budget, self.sd = int(dim * 10 ** rng.uniform(1.5, 2.5)), 10 ** rng.uniform(-1.5, -0.7)
        self.inexact, means = bool(rng.random() < 0.5), self.mean(self.truth)
        self.data = means + self.inexact * self.sd * rng.standard_normal(len(means))
        fit = least_squares(lambda x: self.mean(x) - self.data, self.truth, bounds=(LOW, HIGH))
        weighed = fit.jac / self.noise(means)[:, None]
        self.best = fit.x
        self.limit = (
            np.trace(fit.jac.T @ fit.jac @ np.linalg.inv(weighed.T @ weighed)) / self.budget
        )

    def noise(self, means):
        return self.sd * np.sqrt(0.5 + np.abs(means))

    def simulate(self, x, rng):
        return (means := self.mean(x)) + self.noise(means) * rng.standard_normal(len(means))

    def excess(self, x):
        misfits = [np.sum((self.mean(own) - self.data) ** 2) for own in (x, self.best)]
        return max((misfits[0] - misfits[1]) / self.limit, 1e-3)


def _dfols(job, seed, averaged):
    import dfols

    rng = np.random.default_rng(seed)
    return dfols.solve(
        lambda x: job.simulate(x, rng) - job.data,
        job.x0,
        bounds=(np.full_like(job.x0, LOW), np.full_like(job.x0, HIGH)),
        maxfun=job.budget,
        nsamples=lambda *_: averaged,
        objfun_has_noise=True,
        do_logging=False,
    ).x


def run(seed, peer=True):
    """Return a run's groups, and its figures."""
    job = Job(seed)
    options = {"bounds": (LOW, HIGH), "maxfev": job.budget, "random_state": seed}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = PCSPSA(job.simulate, job.x0, observed=job.data, sigma=job.sd, **options)
        squared = PCSPSA(
            lambda x, rng: np.sum((job.simulate(x, rng) - job.data) ** 2), job.x0, **options
        )
        theirs = [job.excess(_dfols(job, seed, count)) if peer else np.nan for count in AVERAGED]
    known = np.isfinite(fit.x_stderr).all()
    from_noise = np.abs(fit.x - job.best) < 1.96 * fit.x_stderr
    from_data = np.abs(fit.x - job.truth) < 1.96 * np.sqrt(np.diag(fit.x_covariance))
    covers = np.where([known, known and job.inexact], [from_noise.mean(), from_data.mean()], np.nan)
    figures = [job.excess(fit.x), job.excess(squared.x), *theirs, not known, *covers]
    return (job.name, KINDS[job.inexact], "all"), figures


def gaps(quick):
    seeds = range(FIRST_SEED, FIRST_SEED + (QUICK_RUNS if quick else RUNS))
    outcomes = Parallel(n_jobs=1 if quick else 2)(delayed(run)(s, not quick) for s in seeds)
    rows = []
    for group in [*MODELS, *KINDS, "all"]:
        if chosen := [figures for groups, figures in outcomes if group in groups]:
            ours, squared, *theirs, unknown, noise, data = np.transpose(chosen)
            excesses = gmean(ours), np.quantile(ours, 0.9), gmean(squared), min(map(gmean, theirs))
            shares = [own[~np.isnan(own)] for own in (unknown, noise, data)]
            shares = [f"{own.mean():.0%}" if len(own) else "-" for own in shares]
            rows.append([group, len(ours), *(f"{own:.3g}" for own in excesses), *shares])
    header = ["problems", "runs", "`observed`", "its 90th percentile", "sum of squares", "DFO-LS"]
    return table([*header, "left open", "`x_stderr` covers", "`x_covariance` covers"], rows)
