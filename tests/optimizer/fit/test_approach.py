"""A fit reaches the least squares from poor starts, and says that it has only where it has."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, least_squares

from pcgrad import PCSPSA
from pcgrad._optimizer.fit.regression import OutputRegression, PooledPairs
from tests.cases import decay_over
from tests.support import Recorder, Z

T = np.linspace(0.2, 6, 20)
decay = decay_over(T)
S = 1j * np.geomspace(0.02, 8000, 15)


def circuit(x):
    z = x[0] + 1 / (1 / x[1] + S * x[2]) + 1 / (1 / x[3] + S * x[4])
    return np.append(z.real, z.imag)


def data_of(model, truth, share=0.01):
    means = model(np.array(truth, float))
    return means + share * means.std() * np.random.default_rng(0).normal(size=len(means))


def least(model, data, truth):
    fit = least_squares(lambda x: model(x) - data, truth, x_scale=np.abs(truth), gtol=None)
    return fit.x, 2 * fit.cost


# The model, its true parameters, the start, and options.
PROBLEMS = {
    "curved valley": (lambda x: -x[0] * np.expm1(-x[1] * T), [900, 0.07], [1800, 0.014], {}),
    "saturation": (lambda x: -x[0] * np.expm1(-x[1] * T), [214, 0.55], [1, 1], {}),
    "a tiny amplitude": (decay, [1e5, 0.8, 2e4], [1, 1, 1], {}),
    "a saddle": (lambda x: -x[0] * np.expm1(-x[1] * T), [5, 0.55], [0, 0], {}),
    "a square": (lambda x: x[0] ** 2 * T, [2], [0], {}),
    "a diode": (lambda x: x[0] * np.expm1(5 * T / x[1]), [2e-14, 1.1], [1e-14, 1], {}),
    "a zero with round-off": (decay, [3, 0.8, 1], [1, 1, 1e-17], {"bounds": (0, 10)}),
    "a timestamp": (
        lambda x: x[0] * np.exp(-(((1.7e9 + 100 * T - x[1]) / x[2]) ** 2)),
        [4, 1.7e9 + 300, 80],
        [3, 1.7e9 + 250, 100],
        {},
    ),
    "zeros": (decay, [3, 0.8, 1], [0, 0, 0], {}),
    "a narrow peak far out": (
        lambda x: x[0] * np.exp(-(((4 * T + 438 - x[1]) / x[2]) ** 2)),
        [2, 451, 4],
        [1, 448, 6],
        {},
    ),
    "a division by a bound of zero": (
        circuit,
        [0.02, 0.006, 0.25, 0.009, 3],
        [0.01, 0.01, 1, 0.01, 100],
        {"bounds": (0, None)},
    ),
    "single precision": (lambda x: decay(x).astype(np.float32), [3, 0.8, 1], [1, 2, 0.3], {}),
    "a least step": (decay, [3, 0.8, 1], [1, 2, 0.3], {"min_step": 0.01}),
}


@pytest.mark.parametrize(("model", "truth", "x0", "options"), PROBLEMS.values(), ids=PROBLEMS)
def test_a_function_without_noise_converges_to_the_least_squares(model, truth, x0, options):
    data = data_of(model, truth).astype(float)
    result = PCSPSA(model, x0, observed=data, random_state=0, **options)
    assert result.fun <= 1.001 * least(model, data, truth)[1]
    assert (result.status, result.fun_stderr) == (0, 0)
    assert result.nfev < 400


def test_a_run_that_is_cut_short_claims_nothing():
    model, truth, x0, _ = PROBLEMS["a tiny amplitude"]
    result = PCSPSA(model, x0, observed=data_of(model, truth), maxfev=40, random_state=0)
    assert (result.status, "ran out" in result.message) == (1, True)
    assert result.improvement > 0


@pytest.mark.parametrize("digits", [2, 4])
def test_rounded_outputs_are_fitted_by_their_trend(digits):
    data = data_of(decay, [3, 0.8, 1], 0.1)
    # With this seed a call that is 0.6 errors away has the lowest misfit, by the luck of rounding.
    options = {"observed": data, "random_state": 2}
    result = PCSPSA(lambda x: decay(x).round(digits), [1, 2, 0.3], maxfev=300, **options)
    best, errors = least(decay, data, [3, 0.8, 1])[0], np.sqrt(np.diag(result.x_covariance))
    # Over 40 seeds with two digits, x scatters by 0.025 errors, and the errors by 0.8%.
    assert np.all(np.abs(result.x - best) < Z * 0.025 * errors)
    exact = PCSPSA(decay, best, **options).x_covariance
    assert_allclose(errors, np.sqrt(np.diag(exact)), rtol=Z * 0.008)


def test_the_position_of_a_step_is_found():
    t = np.arange(200.0)
    data = np.where(t < 55.5, -6, 1) + 0.3 * np.random.default_rng(1).normal(size=200)
    result = PCSPSA(
        lambda x: np.where(t < x[0], x[1], x[2]),
        [100, 0, 0],
        observed=data,
        maxfev=400,
        random_state=0,
    )
    assert result.fun < 1.05 * (56 * data[:56].var() + 144 * data[56:].var())


def noisy(x, rng):
    return decay(x) + 0.1 * rng.normal(size=len(T))


def guarded(beyond):
    def func(x, rng):
        return noisy(x, rng) if x[1] > 0.65 else beyond()

    return func


def outside():
    raise ValueError("The rate is too low.")


def gaps(x, rng):
    return np.where(rng.random(len(T)) < 0.2, np.nan, noisy(x, rng))


BOX = {"bounds": [(0, 100), (0, 3), (0, 100)], "explore": True}
# The function, and options.
HINDERED = {
    "an edge": (guarded(lambda: np.nan), {}),
    "an exception": (guarded(outside), {}),
    "a penalty": (guarded(lambda: np.full(len(T), 1e20)), {}),
    "gaps": (gaps, {}),
    "gaps under crn": (gaps, {"crn": True}),
    "a start near zero": (noisy, {"x0": [1e-4, 1, 1e-5]}),
    "all at once": (
        noisy,
        BOX | {"x0": [90, 2, 90], "crn": True, "constraints": LinearConstraint([1, 0, 1], 0, 200)},
    ),
}


@pytest.mark.filterwarnings("ignore:func (gave|raised)")
@pytest.mark.parametrize(("func", "options"), HINDERED.values(), ids=HINDERED)
def test_a_noisy_fit_gets_past_what_hinders_it(func, options):
    truth, options = np.array([3, 0.8, 1]), {"x0": [1.5, 1.5, 0.3]} | options
    result = PCSPSA(func, observed=decay(truth), maxfev=300, random_state=0, **options)
    assert np.all(np.abs(result.x - truth) < Z * result.x_stderr)
    # All calls at the truth would give errors of up to 0.006, and twice that with crn and gaps.
    assert result.x_stderr.max() < 0.025


def test_an_output_that_never_has_a_value_is_left_out_and_named():
    def func(x):
        return {"level": x[0], "twice": 2 * x[0], "never": np.nan}

    with pytest.warns(RuntimeWarning, match="have failed"):
        result = PCSPSA(
            func, [1.0], observed={"level": 3, "twice": 6, "never": 1}, sigma=1, random_state=0
        )
    assert (result.x[0], result.dof) == (pytest.approx(3), 1)
    assert "ignores output 'never'" in result.message


def test_a_move_is_not_rewarded_for_losing_an_output():
    def func(x):
        return [x[0], x[0] + 10 if x[0] < 2 else np.nan]

    with pytest.warns(RuntimeWarning, match="have failed"):
        result = PCSPSA(func, [1.0], observed=[5, 10], sigma=1, maxfev=200, random_state=0)
    assert 1.9 < result.x[0] < 2
    assert result.status == 1


def test_a_bound_is_called_only_once_the_answer_is_near_it():
    func = Recorder(lambda x, rng: np.array([x[0] + 1, x[1] - 2]))
    result = PCSPSA(func, [5.0, 5.0], observed=0, sigma=1, bounds=(0, None), random_state=0)
    assert_allclose(result.x, [0, 2], atol=1e-9)
    assert result.active_mask.tolist() == [-1, 0]
    first = func.points[:, 0].argmin()
    assert 0 < func.points[:first, 0].min() < 0.05


def test_an_exception_beyond_a_minimum_on_the_edge_ends_no_run():
    def func(x, rng):
        return math.sqrt(x[0]) * T + x[1] + 0.1 * rng.normal(size=len(T))

    with pytest.warns(RuntimeWarning):
        result = PCSPSA(func, [1.0, 1.0], observed=2 - 0.1 * T, maxfev=400, random_state=0)
    assert 0 <= result.x[0] < 0.01


def test_an_equality_gives_the_same_errors_in_either_form():
    options = {"observed": data_of(decay, [3, 0.8, 1]), "sigma": 0.01}
    forms = LinearConstraint([1, 0, 1], 4, 4), {"type": "eq", "fun": lambda x: x[0] + x[2] - 4}
    linear, general = (
        PCSPSA(decay, [2, 1, 2], constraints=own, random_state=0, **options) for own in forms
    )
    assert_allclose(general.x_covariance, linear.x_covariance, rtol=1e-3)
    assert general.dof == linear.dof == len(T) - 2


def test_a_large_batch_tries_long_moves_too():
    options = {"observed": data_of(decay, [30, 0.8, 10]), "batch_size": 32, "maxfev": 500}
    assert_allclose(PCSPSA(decay, [1, 1, 1], random_state=0, **options).x, [30, 0.8, 10], rtol=0.02)


def test_filling_gaps_gives_the_regression_of_the_values_that_there_are():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(60, 2, 2)) / 3
    values = (z @ [1, 2] + z[..., 0] ** 2 + 0.05 * rng.normal(size=(60, 2)))[..., None]
    holed = np.where(np.arange(60)[:, None, None] < 20, np.nan, values)
    fits = [
        OutputRegression(z[rows], PooledPairs(z[rows], own[rows], np.ones(60)[rows]), 2.0, 1.0)
        for own, rows in ((holed, slice(60)), (values, slice(20, 60)))
    ]
    error = np.sqrt(fits[1].mean_variance[0])
    assert_allclose(*(np.append(*fit.at(np.zeros(2))) for fit in fits), atol=error)
    assert_allclose(fits[0].noise, fits[1].noise, rtol=0.1)
    assert_allclose(fits[0].mean_variance, fits[1].mean_variance, rtol=0.3)


def test_a_peak_that_has_vanished_does_not_stall_a_fit():
    def spectrum(x):
        peaks = x[[0, 2]] @ np.exp(-0.5 * ((energies - x[[1, 3], None]) / x[4]) ** 2)
        return peaks + x[5] * np.exp((600 - energies) / x[6])

    energies, truth = np.linspace(600, 720, 60), np.array([80, 650, 35, 668, 5, 12, 70])
    means = spectrum(truth)
    bounds = [(0, 1000), (600, 720)] * 2 + [(0.5, 30), (0, 200), (5, 1000)]
    options = {"observed": np.random.default_rng(2025).poisson(means), "sigma": np.sqrt(means)}
    rng = np.random.default_rng(25)
    x0 = [rng.uniform(630, 690) if x > 600 else x * np.exp(rng.uniform(-1.7, 1.7)) for x in truth]
    # One height falls to 0, which leaves its place without effect until a probe finds a use for it.
    assert PCSPSA(spectrum, x0, bounds=bounds, random_state=25, **options).status == 0
