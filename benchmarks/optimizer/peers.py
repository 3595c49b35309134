"""Peer optimizers at their documented settings, under a hard evaluation cap.

A peer maps ``(f, x0, bounds, budget, seed)`` to the point it recommends. Those with
a scaling option get it from the bounds. The two SPSAs have none, so each also has
a ``_box`` variant that is handed the problem rescaled to the unit box.
Each imports its library when it runs, so only those asked for need be installed.
"""

from __future__ import annotations

import traceback
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import minimize

import pcgrad
from benchmarks.optimizer.problems import Array, Bounds, Objective

Peer = Callable[[Objective, Array, Bounds | None, int, int], Array]


class BudgetSpent(Exception):
    """Raised in place of the first evaluation beyond the budget."""


class Capped:
    """Count evaluations, refuse those beyond the budget, clip points to the bounds."""

    def __init__(self, f: Objective, bounds: Bounds | None, budget: int) -> None:
        self.f, self.budget, self.nfev = f, budget, 0
        self.box = None if bounds is None else tuple(np.transpose(bounds))

    def __call__(self, x: Array) -> float:
        if self.nfev >= self.budget:
            raise BudgetSpent
        self.nfev += 1
        if self.box is not None:
            x = np.minimum(np.maximum(x, self.box[0]), self.box[1])
        return self.f(x)


def _seed_globally(seed: int) -> None:
    np.random.seed(seed)  # noqa: NPY002 - these peers draw from numpy's global state


def pcspsa(f: Objective, x0: Array, bounds: Bounds | None, budget: int, seed: int) -> Array:
    """At its defaults."""
    options = {"maxfev": budget, "random_state": seed}
    return minimize(f, x0, method=pcgrad.PCSPSA, bounds=bounds, options=options).x


def qiskit_spsa(f: Objective, x0: Array, bounds: Bounds | None, budget: int, seed: int) -> Array:
    """Auto-calibrated (50 evaluations, and 1 at the end). It ignores bounds."""
    from qiskit_algorithms.optimizers import SPSA
    from qiskit_algorithms.utils import algorithm_globals

    algorithm_globals.random_seed = seed
    return SPSA(maxiter=(budget - 51) // 2).minimize(f, x0).x


def noisyopt_spsa(f: Objective, x0: Array, bounds: Bounds | None, budget: int, seed: int) -> Array:
    import noisyopt

    _seed_globally(seed)
    return noisyopt.minimizeSPSA(f, x0, bounds=bounds, niter=(budget - 1) // 2, paired=False).x


def compass(f: Objective, x0: Array, bounds: Bounds | None, budget: int, seed: int) -> Array:
    """It has no budget option, so its incumbent is read from its frame at the cap.

    Its callback fires only after a whole sweep, which would lose accepted moves.
    """
    import noisyopt

    _seed_globally(seed)
    scaling = None if bounds is None else np.ptp(bounds, axis=1) / 4
    try:
        return noisyopt.minimizeCompass(f, x0, bounds=bounds, scaling=scaling, paired=False).x
    except BudgetSpent as stop:
        frames = (frame for frame, _ in traceback.walk_tb(stop.__traceback__))
        return next(fr for fr in frames if fr.f_code.co_name == "minimizeCompass").f_locals["x"]


def pycma(
    f: Objective, x0: Array, bounds: Bounds | None, budget: int, seed: int, handle_noise: bool
) -> Array:
    """The distribution mean. Sigma0 is a quarter of the box, or 1 without bounds.

    The stops on flat or stagnating values, which noise can trip, are switched off.
    The noise handler is the one in the noisy example of its docstring.
    """
    import cma

    options = {
        "seed": seed + 1,
        "verbose": -9,
        "maxiter": np.inf,
        "tolflatfitness": np.inf,
        "tolfun": 0,
        "tolfunhist": 0,
        "tolstagnation": 0,
    }
    if bounds is not None:
        options |= {"bounds": np.transpose(bounds).tolist(), "CMA_stds": np.ptp(bounds, axis=1)}
    es = cma.CMAEvolutionStrategy(x0, 1.0 if bounds is None else 0.25, options)
    handler = cma.NoiseHandler(es.N, maxevals=[1, 1, 30]) if handle_noise else None
    try:
        while not es.stop():
            if handler is None:
                points = es.ask()
                es.tell(points, [f(x) for x in points])
            else:
                points, values = es.ask_and_eval(f, evaluations=handler.evaluations)
                es.tell(points, values)
                es.sigma *= handler(points, values, f, es.ask)
    except BudgetSpent:
        pass
    return es.result.xfavorite


def bobyqa(f: Objective, x0: Array, bounds: Bounds | None, budget: int, seed: int) -> Array:
    import pybobyqa

    _seed_globally(seed)
    box = None if bounds is None else tuple(np.transpose(bounds))
    return pybobyqa.solve(
        f,
        x0,
        bounds=box,
        maxfun=budget,
        objfun_has_noise=True,
        scaling_within_bounds=box is not None,
        do_logging=False,
    ).x


def nelder_mead(f: Objective, x0: Array, bounds: Bounds | None, budget: int, seed: int) -> Array:
    return minimize(f, x0, method="Nelder-Mead", bounds=bounds, options={"maxfev": budget}).x


def cobyqa(f: Objective, x0: Array, bounds: Bounds | None, budget: int, seed: int) -> Array:
    options = {"maxfev": budget, "scale": bounds is not None}
    return minimize(f, x0, method="COBYQA", bounds=bounds, options=options).x


def bads(f: Objective, x0: Array, bounds: Bounds | None, budget: int, seed: int) -> Array:
    """The plausible box is the middle 80% of the bounds, or ``x0 +- 2`` without them."""
    from pybads import BADS

    if bounds is None:
        hard, plausible = (None, None), (x0 - 2.0, x0 + 2.0)
    else:
        lo, hi = np.transpose(bounds)
        hard, plausible = (lo, hi), (lo + 0.1 * (hi - lo), hi - 0.1 * (hi - lo))
    options = {
        "uncertainty_handling": True,
        "max_fun_evals": budget,
        "random_seed": seed,
        "display": "off",
    }
    return np.ravel(BADS(f, x0, *hard, *plausible, options=options).optimize().x)


def in_unit_box(peer: Peer) -> Peer:
    """Rescale a bounded problem to [0, 1]^d first, as a careful user would."""

    def scaled(f: Objective, x0: Array, bounds: Bounds | None, budget: int, seed: int) -> Array:
        if bounds is None:
            return peer(f, x0, None, budget, seed)
        lo, width = np.min(bounds, axis=1), np.ptp(bounds, axis=1)
        box = [(0.0, 1.0)] * x0.size
        return lo + width * peer(lambda u: f(lo + width * u), (x0 - lo) / width, box, budget, seed)

    return scaled


SOLVERS: dict[str, Peer] = {
    "pcspsa": pcspsa,
    "qiskit_spsa": qiskit_spsa,
    "qiskit_spsa_box": in_unit_box(qiskit_spsa),
    "noisyopt_spsa": noisyopt_spsa,
    "noisyopt_spsa_box": in_unit_box(noisyopt_spsa),
    "compass": compass,
    "cma": partial(pycma, handle_noise=False),
    "cma_noisehandler": partial(pycma, handle_noise=True),
    "pybobyqa": bobyqa,
    "nelder_mead": nelder_mead,
    "cobyqa": cobyqa,
    "pybads": bads,
}
