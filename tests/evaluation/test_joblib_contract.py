"""Parallel runs give the serial result, or say why they cannot."""

import itertools
import os
import random
import threading
from concurrent.futures import BrokenExecutor

import joblib
import numpy as np
import pytest
from scipy import stats

from pcgrad import PCSPSA
from tests.evaluation import seeded_module
from tests.support import assert_within_error, estimate, noisy_sines, q


@pytest.mark.parametrize("backend", ["loky", "threading"])
@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("crn", [False, True])
def test_results_do_not_depend_on_the_workers(backend, vectorized, crn):
    def func(x, rng):
        return noisy_sines(x * (1 + 0.1 * rng.standard_normal(x.shape)), rng)

    params = {"vectorized": vectorized, "crn": crn, "budget": 1500}
    X = [[0.5, 1.0], [2.0, 3.0]]
    with joblib.parallel_config(backend=backend):
        parallel = estimate(func, X, n_jobs=2, **params)
    np.testing.assert_array_equal(parallel.gradient, estimate(func, X, **params).gradient)


def test_calls_run_in_other_processes():
    home = os.getpid()
    result = estimate(lambda x: x[0] * (os.getpid() != home), [1.0], budget=50, n_jobs=2)
    assert result.gradient == pytest.approx(1)


def closure():
    rng = np.random.default_rng(0)
    return lambda x: q(x, rng)


def coin():
    rng = random.Random(0)
    return lambda x: x[0] + (rng.random() < 0.5)


def frozen_distribution():
    noise = stats.norm()
    noise.random_state = np.random.RandomState(0)
    return lambda x: x @ x + noise.rvs()


class Simulator:
    def __init__(self):
        self.parts = {"rng": np.random.default_rng(0)}

    def __call__(self, x):
        return q(x, self.parts["rng"])


class HiddenGenerator:
    """Stands for a generator in another language, which only its values give away."""

    state = 0.3

    def __call__(self, x):
        self.state = 3.99 * self.state * (1 - self.state)
        return x @ x + self.state


RUNNERS = {
    "estimator": lambda func: estimate(func, [1.0], n_jobs=2),
    "optimizer": lambda func: PCSPSA(func, [1.0, 2.0], maxfev=600, n_jobs=2, random_state=0),
}
REPLAYERS = [closure, coin, frozen_distribution, Simulator, lambda: seeded_module.simulate]


@pytest.mark.parametrize("runner", RUNNERS)
@pytest.mark.parametrize("make", [*REPLAYERS, HiddenGenerator])
def test_replayed_noise_is_an_error_that_names_the_cure(runner, make):
    with pytest.raises(RuntimeError, match="parameter named rng"):
        RUNNERS[runner](make())


def test_a_deterministic_function_is_not_accused():
    rng = np.random.default_rng(0)
    for func in (lambda x: x @ x, lambda x: x @ x + 0 * rng.random()):
        assert RUNNERS["estimator"](func).gradient == pytest.approx(2)
        assert RUNNERS["optimizer"](func).fun == pytest.approx(0, abs=1e-9)


def test_fresh_entropy_in_each_call_is_not_accused():
    result = RUNNERS["estimator"](lambda x: x @ x + 1e-6 * np.random.default_rng().random())
    assert result.gradient == pytest.approx(2, abs=1e-3)


def test_threads_share_a_generator_and_replay_nothing():
    rng = np.random.default_rng(0)
    with joblib.parallel_config(backend="threading"):
        result = RUNNERS["estimator"](lambda x: x @ x + 1e-6 * rng.random())
    assert result.gradient == pytest.approx(2, abs=1e-3)


def test_the_first_batch_keeps_every_thread_busy():
    count, meeting = itertools.count(), threading.Barrier(16, timeout=30)

    def func(x, rng):
        if next(count) < meeting.parties:
            meeting.wait()
        return q(x, rng)

    with joblib.parallel_config(backend="threading"):
        PCSPSA(func, [1.0], maxfev=160, n_jobs=16, batch_size=16, random_state=0)
    assert not meeting.broken


def test_an_exception_in_a_worker_keeps_its_type_and_note():
    with pytest.raises(KeyError) as caught:
        estimate(lambda x: {}["missing"], [1.0], n_jobs=2)
    assert "func raised this at x" in caught.value.__notes__[0]


def test_a_dead_worker_gives_a_clear_error_and_the_next_run_works():
    home = os.getpid()
    with pytest.raises(BrokenExecutor) as caught:
        estimate(lambda x: os.getpid() == home or os._exit(1), [1.0], n_jobs=2)
    assert "A worker died" in caught.value.__notes__[0]
    assert_within_error(estimate(q, [1.0], budget=100, n_jobs=2), 2.0)
