"""Second derivatives are accurate and covered, in any units, beside bounds and on kinked paths."""

import sys

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from sklearn.utils import estimator_checks as checks

from pcgrad import PCHessianEstimator
from tests.support import Recorder, assert_covers, hessian, q

X = np.array([0.3, 1.2])
SHARED = np.exp(X[0]) * np.array([np.sin(X[1]), np.cos(X[1])])
EXACT = np.array([SHARED, [SHARED[1], -SHARED[0]]])


def mean(x):
    return np.exp(x[..., 0]) * np.sin(x[..., 1])


def noisy(x, rng):
    return mean(x) + 0.003 * rng.standard_normal(x.shape[:-1])


@pytest.mark.parametrize("unit", [[1, 1], [1e-4, 1e3]])
def test_it_is_accurate_and_covered_in_any_units(unit):
    # The best step in the first coordinate is beyond zero, which these bounds allow.
    options = {"bounds": (-1e9, None), "vectorized": True}
    result = hessian(lambda x, rng: noisy(x / unit, rng), [X * unit] * 12, **options)
    assert_covers(result, EXACT / np.outer(unit, unit))
    assert_covers(result.gradient, SHARED / unit)
    assert np.sqrt(np.mean((result.hessian * np.outer(unit, unit) - EXACT) ** 2)) < 0.02
    np.testing.assert_array_equal(result.hessian, result.hessian.swapaxes(1, 2))


@pytest.mark.parametrize(
    "bounds", [[(0.3, 9), (-9, 9)], [(-9, 0.3), (1.2, 9)], [(0.29, 9), (0, 1.25)]]
)
def test_no_call_leaves_the_bounds(bounds):
    recorder = Recorder(noisy)
    result = hessian(recorder, [X] * 6, bounds=bounds, vectorized=True)
    low, high = np.transpose(bounds)
    assert np.all((low <= recorder.points) & (recorder.points <= high))
    assert result.nfev == recorder.calls <= 6 * 2000
    assert_covers(result, EXACT)
    assert_covers(result.gradient, SHARED)
    assert np.sqrt(np.mean((result.hessian - EXACT) ** 2)) < 0.3


def test_a_faint_bend_beside_a_small_x_is_not_leapt_over():
    def saturating(x, rng):
        return 0.5 * x[:, 0] / (x[:, 0] + 0.002) + 0.03 * rng.standard_normal(len(x))

    result = hessian(saturating, [[0.02]] * 10, bounds=(0, None), vectorized=True)
    assert_covers(result, -0.002 / 0.022**3)


def test_the_gamma_of_a_call_under_common_random_numbers():
    def payoff(x, rng):
        return np.maximum(x[:, 0] * np.exp(0.2 * rng.standard_normal(len(x)) - 0.02) - 100, 0)

    result = hessian(payoff, [[100.0]] * 24, budget=10_000, crn=True, vectorized=True)
    gamma = norm.pdf(0.1) / 20
    assert_covers(result, gamma)
    assert_covers(result.gradient, norm.cdf(0.1))
    assert np.sqrt(np.mean((result.hessian / gamma - 1) ** 2)) < 0.08


def test_without_noise_it_is_exact_and_stops_early():
    result = hessian(mean, X, budget=10**6)
    np.testing.assert_allclose(result.hessian, EXACT, rtol=1e-7)
    assert result.nfev < 600


def test_the_diagonal_a_fixed_coordinate_and_names():
    x, bounds = pd.Series([*X, 5.0], ["a", "b", "c"]), [(None, None)] * 2 + [(5, 5)]
    diagonal, whole = (hessian(noisy, x, diagonal=own, bounds=bounds) for own in (True, False))
    np.testing.assert_allclose(diagonal.hessian, [*np.diag(EXACT), np.nan], atol=0.05)
    table = whole.to_frame().pivot(index="input", columns="second_input", values="estimate")
    np.testing.assert_allclose(table.loc[["a", "b"], ["a", "b"]], EXACT, atol=0.05)
    assert table["c"].isna().all()


def test_what_cannot_work_is_refused():
    with pytest.raises(ValueError, match=r"at least \d+ calls for 55 .* diagonal=True"):
        hessian(q, np.ones(10))
    with pytest.raises(ValueError, match="A Hessian needs one"):
        hessian(lambda x: x, X)


@pytest.mark.filterwarnings("ignore:y must hold the true")
def test_it_is_a_scikit_learn_estimator():
    # The checks pass hundreds of points, so only those with few are run.
    model = PCHessianEstimator(q, diagonal=True, budget=400, vectorized=True, random_state=0)
    for check in (
        checks.check_estimator_cloneable,
        checks.check_no_attributes_set_in_init,
        checks.check_set_params,
        checks.check_dict_unchanged,
        checks.check_estimators_unfitted,
        checks.check_n_features_in_after_fitting,
    ):
        check("PCHessianEstimator", model)
    assert -0.1 < model.fit(X).score(X, [2, 2]) <= 0


@pytest.mark.skipif(sys.platform == "win32", reason="It does not tell its memory.")
def test_a_hessian_that_cannot_fit_in_memory_is_refused_before_any_call():
    calls = []
    with pytest.raises(ValueError, match=r"GB of memory.*diagonal=True"):
        PCHessianEstimator(calls.append, budget=10**12).fit(np.zeros(100_000))
    assert not calls
