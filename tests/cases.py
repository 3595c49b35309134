"""Problems that several files of tests share."""

import itertools

import numpy as np

import pcgrad
from tests.support import q

ROUGH = "deterministic but rough.*set max_step"
PILOT_CHANGES = [
    {"delta1": 0.3},
    {"c": 0.3},
    {"gamma": 0.9},
    {"beta": -0.05},
    {"pilot": "regression"},
]


def sphere(points):
    return np.sum(points**2, axis=-1)


def bowl_at(centre, sd=0.05):
    """Return a noisy bowl, plain or vectorized, whose mean is 0 at `centre`."""
    return lambda x, rng: sphere(x - centre) + sd * rng.standard_normal(x.shape[:-1])


def bowl(x, rng):
    """Plain or vectorized. Its mean is 0 at x = 1, and its noise is 0.1."""
    return q(x - 1, rng)


def decay_over(times):
    """Return a model of amplitude, rate and an optional level, plain or vectorized."""

    def decay(x):
        x = np.asarray(x)
        return x[..., :1] * np.exp(-x[..., 1:2] * times) + x[..., 2:].sum(axis=-1, keepdims=True)

    return decay


def raising_at(call, error, func=q):
    """Return `func`, but for an `error` in that one call, counted from 1."""
    calls = itertools.count(1)

    def mortal(x, rng):
        if next(calls) == call:
            raise error
        return func(x, rng)

    return mortal


def minimise(mean, x0, maxfev, sd=0.1, seed=0, **options):
    """Minimise `mean`, a function of points in rows, under normal noise."""

    def func(points, rng):
        return mean(points) + (sd and sd * rng.normal(size=len(points)))

    return pcgrad.PCSPSA(func, x0, maxfev=maxfev, vectorized=True, random_state=seed, **options)
