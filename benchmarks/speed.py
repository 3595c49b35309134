"""What the estimator itself costs, as ratios within one run. Use an idle machine."""

import argparse
import time
import timeit
import tracemalloc

import numpy as np

from benchmarks.tables import table
from pcgrad import PCGradientEstimator

NOISE = np.random.default_rng(0)
# A hand-written difference needs some step; its value does not affect the time.
STEP = 0.1


def cheap(x):
    return np.sin(x[0]) + 0.1 * NOISE.standard_normal()


def cheap_with_rng(x, rng):
    return np.sin(x[0]) + 0.1 * rng.standard_normal()


def cheap_rows(x):
    return np.sin(x[:, 0]) + 0.1 * NOISE.standard_normal(len(x))


def sphere_rows(x):
    return np.einsum("ij,ij->i", x, x) + NOISE.standard_normal(len(x))


def slow(x, rng):
    deadline = time.perf_counter() + 0.01
    while time.perf_counter() < deadline:
        pass
    return cheap_with_rng(x, rng)


def seconds(action, repeats=5):
    """The least of several timings, which is the one that other work disturbed least."""
    return min(timeit.repeat(action, number=1, repeat=repeats))


def estimating(func, x, **params):
    return lambda: PCGradientEstimator(func, random_state=0, **params).fit(x).estimate()


def ratio(ours, theirs):
    return f"{ours / theirs:.2f} ({ours:.3g} s / {theirs:.3g} s)"


def beside_a_loop(calls):
    x = np.ones(1)
    sides = (estimating(cheap, x, budget=calls), lambda: [cheap(x) for _ in range(calls)])
    # Short timings alternate, so that both sides meet the same changes in the machine's speed.
    timings = [[seconds(side, 1) for side in sides] for _ in range(15)]
    return f"{calls:,} plain calls, over a bare loop", ratio(*np.median(timings, axis=0))


def cost_of_rng(calls):
    plain, seeded = (seconds(estimating(f, 1.0, budget=calls)) for f in (cheap, cheap_with_rng))
    return "an `rng` parameter adds, per call", f"{1e6 * (seeded - plain) / calls:.1f} µs"


def beside_numpy(calls):
    def by_hand():
        plus, minus = (cheap_rows(np.full((calls // 2, 1), 1 + step)) for step in (STEP, -STEP))
        return np.mean(plus - minus) / (2 * STEP)

    ours = seconds(estimating(cheap_rows, 1.0, budget=calls, vectorized=True), 3)
    return f"{calls:,} vectorized calls, over a NumPy difference", ratio(ours, seconds(by_hand, 3))


def growth(what, method, *sizes):
    small, large = (
        seconds(
            estimating(sphere_rows, np.ones(shape), budget=calls, method=method, vectorized=True), 2
        )
        for shape, calls in sizes
    )
    return f"ten times the {what}", ratio(large, small)


def memory(dim, calls):
    tracemalloc.start()
    estimating(sphere_rows, np.ones(dim), budget=calls, vectorized=True)()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"peak memory for {calls:,} calls in {dim:,} dimensions", f"{peak / 1e6:.0f} MB"


def two_workers(calls):
    # joblib keeps its workers, so this pays for their start.
    estimating(slow, 1.0, budget=24, n_jobs=2)()
    one, two = (seconds(estimating(slow, 1.0, budget=calls, n_jobs=n), 1) for n in (1, 2))
    return f"speed-up on 2 running workers, {calls:,} calls of 10 ms", ratio(one, two)


def measure(quick):
    """Yield a description and a figure for each measurement."""
    yield beside_a_loop(2000)
    if quick:
        return
    yield beside_a_loop(100_000)
    yield cost_of_rng(100_000)
    yield beside_numpy(10_000_000)
    yield growth("budget, from 1e6 calls", "auto", (10, 10**6), (10, 10**7))
    yield growth("dimension, from 100, simultaneous", "auto", (100, 10**5), (1000, 10**5))
    yield growth("dimension, from 10, coordinate-wise", "coordinate", (10, 10**5), (100, 10**5))
    yield growth("points, from 10", "auto", ((10, 1), 2000), ((100, 1), 2000))
    yield memory(1000, 10**6)
    yield two_workers(2000)


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the first measurement only")
    print(table(["measure", "figure"], measure(parser.parse_args(arguments).quick)))


if __name__ == "__main__":
    main()
