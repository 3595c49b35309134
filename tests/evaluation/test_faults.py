"""Awkward functions, exceptions and workers cost no more than they must."""

import functools
import os
import pickle
import random
import threading
import traceback
from urllib.error import HTTPError

import joblib
import numpy as np
import pandas as pd
import pytest

from pcgrad import PCSPSA, PCGradientEstimator, PCHessianEstimator, PCSPSAOptimizer
from pcgrad._evaluation.evaluator import Evaluator
from tests.support import Recorder, assert_within_error, estimate, q


class Refusal(Exception):
    def __init__(self, code, reason):
        super().__init__(f"{code}: {reason}")
        self.code, self.lock = code, threading.Lock()


ERRORS = {
    HTTPError: lambda: HTTPError("file:///nothing", 503, "busy", {}, None),
    Refusal: lambda: Refusal(503, "busy"),
}


@pytest.mark.parametrize("kind", ERRORS)
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_an_awkward_exception_keeps_its_type_point_and_traceback(kind, n_jobs):
    def service(x, rng):
        if rng.random() < 0.1:
            raise ERRORS[kind]()
        return q(x, rng)

    with pytest.raises(kind) as caught:
        estimate(service, [1.0], n_jobs=n_jobs)
    text = "".join(traceback.format_exception(caught.value))
    assert (caught.value.code, "in service" in text, "at x = [" in text) == (503, True, True)
    with pytest.warns(RuntimeWarning, match="have failed"):
        assert_within_error(estimate(service, [1.0], budget=300, n_jobs=n_jobs, on_error="skip"), 2)


def test_a_call_that_kills_its_worker_is_one_failed_call():
    def run(fail, **params):
        with pytest.warns(RuntimeWarning, match="have failed"):
            return estimate(
                lambda x, rng: fail() if np.array_equal(x, deadly) else q(x, rng),
                [1.0],
                budget=100,
                on_error="skip",
                **params,
            )

    estimate(recorder := Recorder(q), [1.0], budget=100)
    deadly = recorder.points[-20]
    survived, serial = run(lambda: os._exit(1), n_jobs=2), run(lambda: np.nan)
    assert (survived.gradient, survived.n_failed) == (serial.gradient, 1)


@pytest.mark.parametrize("crn", [False, True])
@pytest.mark.parametrize("discrete", [False, True])
def test_a_generator_that_is_reseeded_from_rng_is_not_accused(crn, discrete):
    own = random.Random(0)

    def func(x, rng):
        own.seed(int(rng.integers(2**32)))
        return x @ x + (own.random() < 0.5 if discrete else own.random())

    runs = [estimate(func, [1.0], budget=300, crn=crn, n_jobs=n).gradient for n in (1, 2)]
    assert runs[0] == runs[1]


def test_a_copied_generator_that_leaves_no_trace_in_the_values_is_not_accused():
    own = np.random.default_rng(0)
    result = estimate(lambda x, rng: q(x, rng) + 0 * own.random(), [1.0], budget=300, n_jobs=2)
    assert_within_error(result, 2)


def test_points_are_not_sent_through_files(tmp_path):
    def func(points, rng):
        assert not [path for path in tmp_path.rglob("*") if path.is_file()]
        return q(points, rng)

    with joblib.parallel_config(temp_folder=str(tmp_path)):
        result = estimate(func, np.ones(300), budget=4000, vectorized=True, n_jobs=2)
    assert result.n_failed == 0


@pytest.mark.parametrize("crn", [False, True])
@pytest.mark.parametrize("size", [7, 64])
@pytest.mark.parametrize(
    ("kind", "dim", "params"),
    [
        (PCGradientEstimator, 1, {}),
        (PCGradientEstimator, 12, {}),
        (PCGradientEstimator, 3, {"refine": False}),
        (PCGradientEstimator, 2, {"atol": 0.1}),
        (PCHessianEstimator, 2, {}),
    ],
)
def test_the_estimators_batches_are_multiples_of_batch_size(
    kind, dim, params, size, crn, monkeypatch
):
    sizes, call = [], Evaluator.__call__
    monkeypatch.setattr(
        Evaluator, "__call__", lambda self, b: sizes.append(len(b.points)) or call(self, b)
    )
    model = kind(q, batch_size=size, crn=crn, vectorized=True, random_state=0, **params)
    result = model.fit(np.ones(dim)).estimate()
    assert not np.any(np.mod(sizes[:-1], size))
    assert sum(sizes) == result.nfev <= 2000


@pytest.mark.parametrize("crn", [False, True])
@pytest.mark.parametrize(
    ("dim", "size", "maxfev"),
    [(2, 64, 2000), (3, 7, 500), (30, 50, 3000), (2, 64, 300), (2, 10, 30000)],
)
def test_the_optimizers_batches_are_multiples_of_batch_size(dim, size, maxfev, crn):
    optimizer = PCSPSAOptimizer(
        np.ones(dim), bounds=(-3, 3), maxfev=maxfev, batch_size=size, crn=crn, random_state=0
    )
    rng, sizes = np.random.default_rng(0), []
    while not optimizer.done:
        sizes.append(len(points := optimizer.ask()))
        noise = 0.1 * rng.standard_normal(len(points))[optimizer.streams()]
        optimizer.tell(np.sum(points**2, axis=1) + noise)
    assert not np.any(np.mod(sizes[:-1], size))
    assert sum(sizes) <= maxfev
    assert np.sum(optimizer.result().x ** 2) < 0.05 * dim


def test_rng_is_the_generator_that_numpy_makes_from_its_seed():
    def func(x, rng):
        sequence = rng.bit_generator.seed_seq
        assert isinstance(sequence, np.random.SeedSequence)
        twin = np.random.default_rng(np.random.SeedSequence(sequence.entropy))
        assert rng.spawn(1)[0].random() == twin.spawn(1)[0].random()
        assert pickle.loads(pickle.dumps(rng)).random() == twin.random()
        return q(x, rng)

    assert estimate(func, 1.0, budget=24).nfev == 24


def plain(x, rng, factor=1):
    assert isinstance(rng, np.random.Generator)
    return factor * q(x, rng)


@pytest.mark.parametrize("func", [plain, lambda x, rng, factor: plain(x, rng, factor)])
def test_args_go_around_rng(func):
    assert estimate(func, 1.0, args=(2,)).gradient == pytest.approx(2 * estimate(q, 1.0).gradient)


def test_a_function_with_its_own_rng_keeps_it():
    own = np.random.default_rng(0)

    def func(x, rng):
        assert rng is own
        return q(x, rng)

    bound = functools.partial(func, rng=own)
    for given in (bound, functools.wraps(func)(lambda x: func(x, own))):
        assert_within_error(estimate(given, 1.0, budget=100), 2)
    assert_within_error(estimate(func, 1.0, budget=100, args=(own,)), 2)
    with pytest.raises(ValueError, match="leave it for pcgrad to fill"):
        estimate(bound, 1.0, crn=True)
    wrapper = functools.wraps(func)(lambda *args, **keywords: func(*args, rng=own, **keywords))
    with pytest.raises(TypeError, match="Take it out of the wrapper"):
        estimate(wrapper, 1.0, on_error="skip")


@pytest.mark.parametrize("missing", [None, pd.NA])
def test_a_missing_value_is_a_failed_call_when_skipping(missing):
    def func(x, rng):
        return q(x, rng) if rng.random() < 0.9 else missing

    with pytest.warns(RuntimeWarning, match="failed"):
        assert estimate(func, 1.0, on_error="skip").n_failed > 100
    with pytest.warns(RuntimeWarning, match="dropped"):
        assert PCSPSA(func, [1.0], on_error="skip", random_state=0).n_failed > 50


def test_none_is_a_mistake_unless_skipping():
    with pytest.raises(TypeError, match="returned None"):
        estimate(lambda x: None, 1.0)
