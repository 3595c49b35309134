"""Fits to problems that others have published, beside scipy's `least_squares` and DFO-LS.

They are the nonlinear regressions of NIST's Statistical Reference Datasets, and the problems of
Moré and Wild, "Benchmarking Derivative-Free Optimization Algorithms", as optimagic has them.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from joblib import Parallel, delayed
from scipy.optimize import least_squares

from benchmarks.tables import table
from pcgrad import PCSPSA

# DFO-LS takes much the longest, and gets the first seed alone.
SEEDS = {"pcgrad": 3, "scipy": 3, "DFO-LS": 1}
# Under noise and with at least so many calls for each parameter, DFO-LS averages ten at a point.
AMPLE, AVERAGED = 100, 10
# Seeds after the first move NIST's starts by this share.
MOVED = 0.05
# Moré and Wild's noise on each residual, their tolerance, and the size of their largest problem.
NOISE, TOLERANCE, LARGEST = 0.01, 1e-5, 12


def _decays(b, x):
    return b[::2] @ np.exp(-np.outer(b[1::2], x))


def _peaks(b, x):
    return _decays(b[:2], x) + sum(a * np.exp(-(((x - c) / w) ** 2)) for a, c, w in (b[2:5], b[5:]))


def _ratio(b, x):
    above, below = np.split(b, [(len(b) + 1) // 2])
    return np.polyval(above[::-1], x) / np.polyval([*below[::-1], 1], x)


def _seasons(b, x):
    angles = 2 * np.pi * np.outer(1 / np.array([12, b[3], b[6]]), x)
    return b[0] + b[[1, 4, 7]] @ np.cos(angles) + b[[2, 5, 8]] @ np.sin(angles)


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda b, x: b[0] * (1 - np.exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda b, x: np.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _seasons,
    "Eckerle4": lambda b, x: b[0] / b[1] * np.exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss1 Gauss2 Gauss3": _peaks,
    "Hahn1 Kirby2 Thurber": _ratio,
    "Lanczos1 Lanczos2 Lanczos3": _decays,
    "MGH09": lambda b, x: b[0] * x * (x + b[1]) / (x * (x + b[2]) + b[3]),
    "MGH10": lambda b, x: b[0] * np.exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + _decays(b[[1, 3, 2, 4]], x),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * np.exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + np.exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + np.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - np.arctan(b[2] / (x - b[3])) / np.pi,
}


@dataclass(frozen=True)
class Case:
    """A run is solved if its misfit, without the noise, is within `slack` of the `least`."""

    group: str
    residuals: Callable
    x0: np.ndarray
    budget: int
    least: float
    slack: float
    added: float = 0.0
    relative: float = 0.0

    def excess(self, x):
        return np.nan_to_num(np.sum(self.residuals(x) ** 2) - self.least, nan=np.inf, posinf=np.inf)


def nist(folder, seed):
    """Yield the cases of the files in `folder`, from both of their starts."""
    models = {name: model for names, model in MODELS.items() for name in names.split()}
    for name, model in models.items():
        text = (folder / f"{name}.dat").read_text()
        starts = np.array(re.findall(r"^ *b\d+ *= +(\S+) +(\S+)", text, re.M), float).T
        least = float(re.search(r"Residual Sum of Squares: +(\S+)", text)[1])
        y, *x = np.loadtxt(text.splitlines()[60:]).T
        y, x = np.log(y) if name == "Nelson" else y, np.squeeze(x)
        # Lanczos1 has exact data, and its certified misfit is round-off.
        variance, slack = max(least / (len(y) - len(starts[0])), 1e-12), max(least / 1000, 1e-18)
        for k, start in enumerate(starts):
            moves = MOVED * bool(seed) * np.random.default_rng([seed, k]).normal(size=len(start))
            case = Case(
                "NIST, no noise",
                lambda b, model=model, x=x, y=y: model(b, x) - y,
                start * (1 + moves),
                max(1000, 200 * len(start)),
                least,
                slack,
            )
            yield case
            yield replace(case, group="NIST, noise", slack=variance, added=variance**0.5)


def more_wild():
    from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS

    for own in MORE_WILD_PROBLEMS.values():
        if len(x0 := np.array(own["start_x"], float)) > LARGEST:
            continue
        least = own["solution_criterion"]
        slack = TOLERANCE * (np.sum(own["fun"](x0) ** 2) - least)
        for calls in (20, 200):
            for kind in ("no", "added", "relative"):
                group, noise = f"Moré-Wild, {calls} (n + 1), {kind} noise", {kind: NOISE}
                noise.pop("no", None)
                yield Case(group, own["fun"], x0, calls * (len(x0) + 1), least, slack, **noise)


def _pcgrad(func, case, seed):
    fit = PCSPSA(func, case.x0, observed=0, maxfev=case.budget, random_state=seed)
    return fit.x, fit.status == 0 or "at a minimum" in fit.message


def _scipy(func, case, seed):
    """Its `max_nfev` leaves out the calls for the Jacobian, so the budget is kept from outside."""
    calls = []

    def counted(x):
        if len(calls) == case.budget:
            raise TimeoutError
        calls.append((np.nan_to_num(np.sum((value := func(x)) ** 2), nan=np.inf), x.copy()))
        return value

    with suppress(TimeoutError):
        fit = least_squares(counted, case.x0, x_scale="jac", max_nfev=case.budget)
        return fit.x, fit.success
    return min(calls, key=lambda call: call[0])[1], False


def _dfols(func, case, seed):
    import dfols

    is_noisy = bool(case.added or case.relative)
    count = AVERAGED if is_noisy and case.budget >= AMPLE * len(case.x0) else 1
    options = {"objfun_has_noise": is_noisy, "nsamples": lambda *_: count, "do_logging": False}
    fit = dfols.solve(func, case.x0.copy(), maxfun=case.budget, **options)
    return fit.x, fit.flag == fit.EXIT_SUCCESS


SOLVERS = {"pcgrad": _pcgrad, "scipy": _scipy, "DFO-LS": _dfols}


def run(case, solver, seed):
    """Return whether a run is solved, claims a false minimum, and ends worse than it began."""
    rng = np.random.default_rng([3, seed])

    def func(x):
        exact = case.residuals(x)
        return exact + (case.added + case.relative * exact) * rng.standard_normal(len(exact))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            x, claims = SOLVERS[solver](func, case, seed)
        except (ValueError, RuntimeError, OverflowError):
            return False, False, True
        excess = case.excess(x)
        is_worse = excess + case.least > 1.1 * (case.excess(case.x0) + case.least)
        if excess <= case.slack or not claims or is_worse:
            return excess <= case.slack, claims and is_worse, is_worse
        polished = least_squares(case.residuals, x, x_scale="jac").x
        return False, case.excess(polished) < excess / 2, False


def _cases(quick, folder, seed):
    if quick:
        valley = lambda x: np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])  # noqa: E731
        return [Case("Rosenbrock", valley, np.array([-1.2, 1]), 60, 0.0, 24.2 * TOLERANCE)]
    return [*(nist(folder, seed) if folder else ()), *more_wild()]


def shares(quick, folder, solvers=tuple(SOLVERS), n_jobs=2):
    """Return the table of shares. Without NIST's `folder` it has Moré and Wild's problems alone."""
    solvers, cells = solvers[:2] if quick else solvers, {}
    for solver in solvers:
        jobs = [(c, seed) for seed in range(SEEDS[solver]) for c in _cases(quick, folder, seed)]
        found = Parallel(1 if quick else n_jobs)(delayed(run)(c, solver, s) for c, s in jobs)
        for group in dict.fromkeys(case.group for case, _ in jobs):
            own = [row for (case, _), row in zip(jobs, found, strict=True) if case.group == group]
            solved, false, worse = np.mean(own, axis=0)
            cell = f"{solved:.0%} ({false:.1%})" + f", {worse:.1%} end worse" * bool(worse)
            cells.setdefault(group, []).append(cell)
    return table(["problems", *solvers], [[group, *row] for group, row in cells.items()])
