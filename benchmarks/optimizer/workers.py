"""Tuning on eight workers with calls of unequal length: how busy they are, and what that costs."""

from __future__ import annotations

import heapq
import time
import warnings

import joblib
import numpy as np
from joblib import Parallel, delayed

from benchmarks.optimizer.tuning import FIRST_SEED, draw
from benchmarks.tables import table
from pcgrad import Tuner, tune

WORKERS, CALLS, SECONDS = 8, 200, (0.1, 1.0)
RUNS, TIMED_RUNS = 240, 3
MODES = {
    "the default": {},
    "`batch_size=24`": {"batch_size": 24},
    "`asynchronous=True`": {"asynchronous": True},
}


def _by_name(seed):
    """Return a job of the `tuning` benchmark as a space, its start, a function and its gap."""
    func, x0, bounds, gap = draw(seed)
    names = [f"x{k}" for k in range(len(x0))]
    space = dict(zip(names, map(tuple, bounds), strict=True))

    def of_params(own):
        return lambda params: own(np.array([params[name] for name in names]))

    return space, dict(zip(names, x0, strict=True)), of_params(func), of_params(gap)


def busy_share(seed, scale, **options):
    """Threads that sleep stand in for a cluster."""
    space, start, func, _ = _by_name(seed)

    def call(rng, **params):
        time.sleep(scale * rng.uniform(*SECONDS))
        return func(params)

    began = time.perf_counter()
    with joblib.parallel_config(backend="threading"):
        result = tune(call, space, start=start, n_jobs=WORKERS, random_state=seed, **options)
    return sum(result.trials["duration"]) / WORKERS / (time.perf_counter() - began)


def gap_on(workers, seed, calls=CALLS):
    """Return the gap of a `Tuner` whose trials end as they would on so many `workers`."""
    space, start, func, gap = _by_name(seed)
    tuner = Tuner(space, start=start, maxfev=calls, random_state=seed)
    rng, running, now = np.random.default_rng(seed), [], 0.0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        while not tuner.done:
            while len(running) < workers and (trial := tuner.ask()):
                heapq.heappush(running, (now + rng.uniform(*SECONDS), trial))
            now, trial = heapq.heappop(running)
            tuner.tell(trial, func(trial.params))
        return gap(tuner.result().params)


def report(quick):
    seeds, scale, calls = (
        (range(1), 0.01, 30) if quick else (range(FIRST_SEED, FIRST_SEED + TIMED_RUNS), 1, CALLS)
    )
    shares = [
        [name, f"{np.mean([busy_share(seed, scale, maxfev=calls, **own) for seed in seeds]):.0%}"]
        for name, own in MODES.items()
    ]
    counts, runs = ((1, WORKERS), 2) if quick else ((1, WORKERS, 4 * WORKERS), RUNS)
    jobs = (delayed(gap_on)(count, FIRST_SEED + k, calls) for count in counts for k in range(runs))
    logs = np.log(Parallel(n_jobs=1 if quick else 2)(jobs)).reshape(len(counts), runs)
    gaps = [
        [count, f"{np.exp(own.mean()):.2g}", _ratio(own - logs[0])]
        for count, own in zip(counts, logs, strict=True)
    ]
    tables = table(["run", "busy"], shares), table(["workers", "gap", "over one worker's"], gaps)
    return "\n\n".join(tables)


def _ratio(logs):
    ratio = np.exp(logs.mean())
    return f"{ratio:.2f} ± {ratio * logs.std() / np.sqrt(len(logs)):.2f}"
