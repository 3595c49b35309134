"""A small tuning job with a known best, and ways to run it."""

import heapq

import numpy as np

SPACE = {"share": (0.0, 1.0), "rate": (1e-5, 1.0), "kind": ["a", "b", "c"]}
BEST, SD = {"share": 0.2, "rate": 0.05, "kind": "c"}, 0.02


def mean(share, rate, kind):
    return (share - 0.2) ** 2 + 0.1 * np.log10(rate / 0.05) ** 2 + 0.2 * (kind != "c")


def noisy(rng, **params):
    return mean(**params) + SD * rng.standard_normal()


def value_of(trial):
    return noisy(np.random.default_rng(trial.seed), **trial.params)


def work(tuner, workers, calls=np.inf, func=value_of, seed=0):
    """Tell up to so many `calls` as they end on the `workers`. Return the trials that are out."""
    rng, running, now = np.random.default_rng(seed), [], 0.0
    while True:
        while len(running) < workers and (trial := tuner.ask()):
            heapq.heappush(running, (now + rng.uniform(0.1, 1), trial))
        if not (running and calls):
            return [trial for _, trial in running]
        (now, trial), calls = heapq.heappop(running), calls - 1
        tuner.tell(trial, func(trial))
