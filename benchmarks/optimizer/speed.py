"""What the optimizer itself costs, as ratios within one run."""

from __future__ import annotations

import subprocess
import sys
import time
import tracemalloc
from collections.abc import Iterator

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.optimizer.problems import Array
from benchmarks.optimizer.runner import own_seconds_per_call
from pcgrad import PCSPSA, tune

Row = tuple[str, str]


def measure(quick: bool) -> Iterator[Row]:
    """Yield a description and a figure for each measurement."""
    if quick:
        yield _scaling((10, 100), (10, 1000))
        return
    yield from map(_beside_pycma, (2, 5, 8, 20, 30, 100))
    yield _scaling((10, 10_000), (10, 100_000))
    yield _scaling((100, 100_000), (1000, 100_000))
    yield _scaling((1000, 100_000), (1000, 1_000_000))
    yield "peak memory for 1000 dimensions and 1,000,000 calls", f"{_megabytes():.0f} MB"
    yield from searches()
    yield _two_workers()
    yield from threads()


def searches() -> Iterator[Row]:
    """Yield the time and the peak memory of `tune`, on spaces of several sizes."""
    spaces = {
        "10 parameters": {f"x{k}": (0.0, 1.0) for k in range(10)},
        "200 parameters": {f"x{k}": (0.0, 1.0) for k in range(200)},
        "100 categories of two choices": {f"x{k}": ["0", "1"] for k in range(100)},
        "a parameter and 200 choices": {"x": (0.0, 1.0), "y": [str(k / 200) for k in range(200)]},
    }
    for name, space in spaces.items():
        started = time.perf_counter()
        tune(_named_sphere, space, maxfev=300, random_state=0)
        seconds = time.perf_counter() - started
        tracemalloc.start()
        tune(_named_sphere, space, maxfev=300, random_state=0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        yield f"`tune` with 300 calls and {name}", f"{seconds:.1f} s, {peak / 1e6:.0f} MB"


def threads() -> Iterator[Row]:
    """Yield the time with BLAS at its default threads over that with one, idle and under load."""
    yield from (_over_one_thread(name, "idle") for name in _THREADED)
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            yield from (_over_one_thread(name, "beside a busy core") for name in _THREADED)
        finally:
            busy.kill()


def _over_one_thread(name: str, load: str) -> Row:
    def seconds(limit: int | None) -> float:
        with threadpool_limits(limit):
            started = time.perf_counter()
            PCSPSA(**_THREADED[name], vectorized=True, random_state=0)
            return time.perf_counter() - started

    many, one = np.median([[seconds(None), seconds(1)] for _ in range(5)], axis=0)
    what = f"time of {name} on the default threads over one, {load}"
    return what, f"{many / one:.2f} ({many:.2f} s / {one:.2f} s)"


def _scaling(small: tuple[int, int], large: tuple[int, int]) -> Row:
    first, second = _seconds(*small), _seconds(*large)
    what = "time for {} dimensions and {:,} calls, over {} and {:,}".format(*large, *small)
    return what, f"{second / first:.1f} ({second:.2f} s / {first:.2f} s)"


def _sphere(points: Array, rng: np.random.Generator) -> Array:
    return np.einsum("ij,ij->i", points, points) + rng.standard_normal(len(points))


def _named_sphere(rng: np.random.Generator, **params: float | str) -> float:
    return sum((float(x) - 0.3) ** 2 for x in params.values()) + 0.1 * rng.standard_normal()


def _lines(points: Array, rng: np.random.Generator) -> Array:
    return np.repeat(points, 10, axis=1) + rng.standard_normal((len(points), 10 * points.shape[1]))


_THREADED = {
    "a descent in 8 dimensions": {"fun": _sphere, "x0": np.ones(8), "maxfev": 1600},
    "a search of a box": {
        "fun": _sphere,
        "x0": np.ones(5),
        "maxfev": 300,
        "bounds": (-3, 3),
        "explore": True,
    },
    "a fit": {"fun": _lines, "x0": np.ones(3), "maxfev": 300, "observed": 0},
}


def _slow_sphere(x: Array, rng: np.random.Generator) -> float:
    time.sleep(0.01)
    return float(x @ x + rng.standard_normal())


def _seconds(dim: int, calls: int) -> float:
    started = time.perf_counter()
    PCSPSA(_sphere, np.ones(dim), maxfev=calls, vectorized=True, random_state=0)
    return time.perf_counter() - started


def _megabytes() -> float:
    tracemalloc.start()
    _seconds(1000, 1_000_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def _beside_pycma(dim: int) -> Row:
    runs = [[own_seconds_per_call(s, dim, seed) for s in ("pcspsa", "cma")] for seed in range(5)]
    ours, theirs = 1e6 * np.median(runs, axis=0)
    what = f"own time per call in {dim} dimensions, over pycma's"
    return what, f"{ours / theirs:.2f} ({ours:.0f} µs / {theirs:.0f} µs)"


def _two_workers() -> Row:
    def seconds(n_jobs: int, calls: int) -> float:
        started = time.perf_counter()
        PCSPSA(_slow_sphere, np.ones(10), maxfev=calls, n_jobs=n_jobs, random_state=0)
        return time.perf_counter() - started

    # joblib keeps its workers, so this pays for their start.
    seconds(2, 20)
    one, two = seconds(1, 2000), seconds(2, 2000)
    what = "speed-up on 2 running workers: 2,000 calls of 10 ms in 10 dimensions"
    return what, f"{one / two:.2f} ({one:.1f} s / {two:.1f} s)"
