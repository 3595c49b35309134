"""COCO's bbob-noisy suite: 30 functions under Gaussian, uniform and Cauchy noise."""

from __future__ import annotations

import contextlib
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.optimizer.runner import Cache, solve

_NAMES = (
    "sphere, moderate",
    "Rosenbrock, moderate",
    "sphere",
    "Rosenbrock",
    "step ellipsoid",
    "ellipsoid",
    "different powers",
    "Schaffer F7",
    "Griewank-Rosenbrock",
    "Gallagher",
)
# Each function's name and noise. The noise is severe unless the name says moderate.
FUNCTIONS = {
    101 + 3 * row + column: (name, noise)
    for row, name in enumerate(_NAMES)
    for column, noise in enumerate(("Gaussian", "uniform", "Cauchy"))
}
CALLS_PER_DIMENSION = 500
# COCO's final target: smaller errors count as this.
ERROR_FLOOR = 1e-8


def median_error(solver: str, function: int, dim: int, instances: int, cache: Cache) -> float:
    """Return the median over instances of the noise-free error at the recommended point."""
    errors = [
        cache.get(f"{solver}/f{function}/{dim}/{i}", lambda i=i: _error(solver, function, dim, i))
        for i in range(1, instances + 1)
    ]
    return float(np.median(errors))


def _error(solver: str, function: int, dim: int, instance: int) -> float:
    import cocoex

    cocoex.log_level("warning")
    suite = cocoex.Suite("bbob-noisy", "", f"dimensions:{dim} instance_indices:{instance}")
    problem = suite[function - min(FUNCTIONS)]
    start, low, high = problem.initial_solution, problem.lower_bounds, problem.upper_bounds
    bounds = list(zip(low, high, strict=True))
    x = solve(
        solver, lambda x: float(problem(x)), start, bounds, CALLS_PER_DIMENSION * dim, instance
    )
    problem.free()
    x = start if x is None or not np.isfinite(x).all() else np.clip(x, low, high)
    # COCO reveals noise-free values only in its log, so x is shown to a fresh, observed problem.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        observer = cocoex.Observer("bbob-noisy", "result_folder: log")
        problem = suite[function - min(FUNCTIONS)].observe_with(observer)
        problem(x)
        problem.free()
        last_line = next(Path().rglob("*.tdat")).read_text().splitlines()[-1]
    return max(float(last_line.split()[2]), ERROR_FLOOR)
