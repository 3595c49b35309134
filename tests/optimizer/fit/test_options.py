"""A fit to data is accurate with every other option, and its errors can be trusted."""

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, NonlinearConstraint, curve_fit, minimize

from pcgrad import PCSPSA, PCSPSAOptimizer
from tests.cases import decay_over
from tests.support import Recorder, Z

TIMES, TRUTH, START = np.linspace(0, 4, 12), np.array([3.0, 0.8, 1.0]), [1.5, 1.5, 0.3]
decay = decay_over(TIMES)
CALLS = 240
NAMES = [f"t{k}" for k in range(len(TIMES))]


def simulate(x, rng):
    # The noise grows with the parameters, so the least mean square lies elsewhere.
    return decay(x) * (1 + 0.1 * rng.standard_normal(decay(x).shape))


def named(x, rng):
    return dict(zip(NAMES, simulate(x, rng), strict=True))


def run(func=simulate, x0=START, **options):
    return PCSPSA(
        func, x0, **{"observed": decay(TRUTH), "maxfev": CALLS, "random_state": 0} | options
    )


def assert_accurate(result, best=TRUTH):
    assert result.success
    assert np.all(np.abs(result.x - best) <= Z * result.x_stderr + 1e-9)
    # All calls at the truth would give errors of up to 0.32 over the root of their number.
    assert result.x_stderr.max() < 2.5 * 0.32 / np.sqrt(result.nfev)
    assert np.all(np.abs(result.outputs - decay(result.x)) <= Z * result.outputs_stderr)


OPTIONS = {
    "plain": {},
    "bounds": {"bounds": [(0, 10), (0.1, 5), (0, 3)]},
    "logarithms": {"bounds": (1e-3, 100)},
    "fixed": {"bounds": [(0, 10), (0.1, 5), (1, 1)], "x0": [1.5, 1.5, 1]},
    "vectorized": {"vectorized": True},
    # Fewer calls have too few streams for these errors.
    "crn": {"crn": True, "maxfev": 400},
    "batch_size": {"batch_size": 32},
    "explore": {"bounds": [(0, 10), (0.1, 5), (0, 3)], "explore": True},
    "names": {"func": named, "observed": pd.Series(decay(TRUTH), NAMES)[::-1]},
    "some names": {"func": named, "observed": dict(zip(NAMES[:-1], decay(TRUTH), strict=False))},
    "missing datum": {"observed": np.where(TIMES == 4, np.nan, decay(TRUTH))},
    "standard errors": {"sigma": decay(TRUTH)},
}


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_the_parameters_are_recovered(options):
    result = run(**options)
    assert_accurate(result)
    assert result.nfev == options.get("maxfev", CALLS)
    assert 0 <= result.fun < Z * result.fun_stderr < 0.01 * result.improvement


@pytest.mark.parametrize(
    "limits",
    [
        {"bounds": [(0, 2.5), (0, 5), (0, 3)]},
        {"constraints": LinearConstraint([1, 0, -1], 1.2, 1.2)},
        {"constraints": LinearConstraint([1, 0, 1], 0, 3.5)},
        {"constraints": NonlinearConstraint(lambda x: x @ x, 0, 8)},
    ],
)
def test_a_limit_that_binds_gives_the_constrained_minimum(limits):
    best = minimize(lambda x: np.sum((decay(x) - decay(TRUTH)) ** 2), START, tol=1e-12, **limits).x
    result = run(**limits)
    assert np.all(np.abs(result.x - best) <= Z * result.x_stderr + 1e-9)
    assert result.x_stderr.max() < 0.1
    assert result.maxcv < 1e-9


def test_explore_finds_a_frequency_that_the_default_misses():
    def wave(x, rng):
        return np.sin(x[0] * TIMES) + 0.1 * rng.normal(size=len(TIMES))

    options = {"observed": np.sin(6 * TIMES), "bounds": (0.5, 8), "maxfev": 200}
    assert abs(run(wave, [1.0], **options).x[0] - 6) > 1
    result = run(wave, [1.0], explore=True, **options)
    assert result.x[0] == pytest.approx(6, abs=0.01)
    start = np.sum((np.sin(TIMES) - np.sin(6 * TIMES)) ** 2)
    assert abs(result.improvement - start) < Z * result.improvement_stderr


@pytest.mark.parametrize("fails", [lambda x, rng: rng.random() < 0.1, lambda x, rng: x[1] < 0.7])
def test_failed_calls_are_dropped(fails):
    with pytest.warns(RuntimeWarning, match="have failed"):
        assert_accurate(run(lambda x, rng: np.nan if fails(x, rng) else simulate(x, rng)))


def test_the_search_of_the_box_survives_a_batch_that_fails_as_a_whole():
    calls = []

    def func(x, rng):
        calls.append(x)
        return np.nan if 30 < len(calls) <= 40 else simulate(x, rng)

    with pytest.warns(RuntimeWarning, match="have failed"):
        assert_accurate(run(func, **OPTIONS["explore"]))


def test_workers_and_ask_and_tell_take_the_same_path(tmp_path):
    expected = run(recorder := Recorder(simulate))
    with joblib.parallel_config(backend="threading"):
        assert_array_equal(run(n_jobs=2).x, expected.x)
    table = pd.DataFrame(recorder.values.reshape(CALLS, -1), columns=NAMES)
    observed = pd.Series(decay(TRUTH), NAMES)
    optimizer = PCSPSAOptimizer(START, observed=observed, maxfev=CALLS, random_state=0)
    while not optimizer.done:
        count, told = len(optimizer.ask()), optimizer.result().nfev
        optimizer.save(tmp_path / "run.npz")
        optimizer = PCSPSAOptimizer.load(tmp_path / "run.npz")
        optimizer.tell(table.iloc[told : told + count, :: -1 if told else 1])
    assert_allclose(optimizer.result().x, expected.x, rtol=1e-9)
    assert_accurate(optimizer.result())


@pytest.mark.parametrize("kept", ["checkpoint", "journal"])
def test_a_run_that_was_stopped_goes_on_to_the_same_bits(kept, tmp_path):
    options = {kept: tmp_path / kept, "observed": np.where(TIMES == 4, np.nan, decay(TRUTH))}
    paid = run(Recorder(simulate), maxiter=4, **options).nfev
    result = run(rest := Recorder(simulate), **options)
    assert_array_equal(result.x, run(observed=options["observed"]).x)
    assert paid + rest.calls == CALLS
    assert_accurate(result)


def test_a_tolerance_ends_it_and_a_larger_budget_reopens_it(tmp_path):
    assert run(tol=0.01, maxfev=10**5).nfev < 5000
    with pytest.warns(RuntimeWarning, match="too few to determine.*Raise maxfev"):
        run(maxfev=40, checkpoint=tmp_path / "run.npz")
    assert_accurate(run(checkpoint=tmp_path / "run.npz"))


CORRELATED = 0.01 * 0.5 ** np.abs(TIMES - TIMES[:, None])


@pytest.mark.parametrize("sigma", [None, 0.1 + TIMES / 20, CORRELATED], ids=["none", "sd", "cov"])
def test_without_noise_it_agrees_with_curve_fit(sigma):
    data = decay(TRUTH) + 0.1 * np.random.default_rng(0).normal(size=len(TIMES))
    weights = {"sigma": sigma, "absolute_sigma": sigma is not None}
    best, covariance = curve_fit(lambda _, *x: decay(np.array(x)), TIMES, data, START, **weights)
    result = run(decay, observed=data, sigma=sigma)
    assert (result.status, result.nfev < CALLS) == (0, True)
    assert_allclose(result.x, best, rtol=1e-5)
    assert_allclose(result.x_covariance, covariance, rtol=1e-3)
    assert_allclose(result.outputs_jac[:, 0], np.exp(-best[1] * TIMES), rtol=1e-4)


def test_the_errors_cover_where_the_data_cannot_be_matched():
    scores = []
    for seed in range(12):
        data = decay(TRUTH) + 0.2 * np.random.default_rng(seed).normal(size=len(TIMES))
        best = curve_fit(lambda _, *x: decay(np.array(x)), TIMES, data, TRUTH)[0]
        result = run(observed=data, sigma=0.2, vectorized=True, random_state=seed)
        misfit = np.sum((decay(result.x) - data) ** 2) / 0.2**2
        from_data = (result.x - TRUTH) / np.sqrt(np.diag(result.x_covariance))
        from_noise = (result.x - best) / result.x_stderr
        scores.append([from_data[0], from_noise[0], (result.fun - misfit) / result.fun_stderr])
    # The root mean square of 12 normal scores has a standard error of 0.2.
    assert_allclose(np.sqrt(np.mean(np.square(scores), axis=0)), 1, atol=3 * 0.2)


@pytest.mark.parametrize("outputs", [2, 12])
@pytest.mark.parametrize("sd", [0, 0.05])
def test_parameters_that_the_data_cannot_separate_get_a_warning(outputs, sd):
    times = TIMES[-outputs:]

    def func(x, rng):
        return x[0] * x[1] * times + x[2] + sd * rng.normal(size=outputs)

    with pytest.warns(RuntimeWarning, match="cannot separate"):
        result = run(func, observed=2 * times + 1, sigma=0.1, maxfev=400)
    assert np.isinf(result.x_stderr[:2]).all()
    assert np.isinf(np.diag(result.x_covariance)[:2]).all()
    assert_allclose(result.x[0] * result.x[1] * times + result.x[2], 2 * times + 1, atol=0.02)


def test_a_thousand_outputs():
    times = np.linspace(0, 4, 1000)

    def func(x, rng):
        return x[0] * np.exp(-x[1] * times) + 0.3 * rng.normal(size=1000)

    result = run(func, [1.0, 2.0], observed=3 * np.exp(-times), maxfev=100)
    assert np.all(np.abs(result.x - [3, 1]) < Z * result.x_stderr)
    assert result.x_stderr.max() < 0.015


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"observed": np.zeros(5)}, "12 outputs"),
        ({"observed": np.zeros((3, 4))}, "flat sequence"),
        ({"observed": {"t0": 1.0, "cases": 2.0}, "func": named}, r"names \['cases'\]"),
        ({"observed": {"a": 1.0, "b": 2.0}}, "have no names"),
        ({"sigma": np.ones(5)}, "sigma has shape"),
        ({"sigma": 0.0}, "positive"),
        ({"sigma": np.ones((12, 12))}, "positive definite"),
        ({"observed": None, "sigma": 1.0}, "give observed"),
        ({"output_bounds": [(0, 1)]}, "cannot be combined"),
        ({"integrality": True}, "cannot be combined"),
        ({"constraints": LinearConstraint(np.eye(3), START, START)}, "fix every coordinate"),
    ],
)
def test_a_mistake_is_refused_by_the_first_call(options, cause):
    calls, func = [], options.get("func", simulate)
    with pytest.raises(ValueError, match=cause):
        run(**options | {"func": lambda x, rng: calls.append(x) or func(x, rng)})
    assert len(calls) <= 1
