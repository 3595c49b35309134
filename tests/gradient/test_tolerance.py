"""A run stops once it is precise enough, and says what it would take if it is not."""

import numpy as np
import pytest

from pcgrad import PCGradientEstimator, PCHessianEstimator
from tests.support import assert_covers, estimate, noisy_sines, q, replicate


def half_widths(result):
    return np.ptp(result.confidence_interval(), axis=0) / 2


@pytest.mark.parametrize(
    ("dim", "params"), [(1, {}), (3, {}), (12, {}), (1, {"refine": False}), (1, {"crn": True})]
)
def test_it_stops_at_the_tolerance_and_still_covers(dim, params):
    def func(x, rng):
        return noisy_sines(x * (1 + 0.1 * params.get("crn", 0) * rng.normal(size=x.shape)), rng)

    count = 30 // dim
    result = replicate(func, np.zeros(dim), count, budget=10**18, rtol=0.02, **params)
    assert result.converged is True
    assert np.all(half_widths(result) <= 0.02 * np.abs(result.gradient))
    # The paper's estimator cannot correct its bias, and has to start again as its budget grows.
    assert result.nfev < (30_000 if params.get("refine", True) else 10**6) * count * dim
    assert_covers(result, 1)


def test_a_hessian_and_a_jacobian_stop_too():
    model = PCHessianEstimator(q, budget=10**6, atol=0.1, vectorized=True, random_state=0)
    jacobian = estimate(
        lambda x, rng: (q(x, rng), noisy_sines(x, rng), 3.0), [1.0, 0.5], budget=10**6, rtol=0.05
    )
    for result in (model.fit([1.0, 2.0]).estimate(), jacobian):
        assert result.converged
        assert result.nfev < 10**5


def test_a_run_that_meets_the_cap_names_a_budget_that_serves():
    with pytest.warns(RuntimeWarning, match=r"A budget of about [\d,]+ calls"):
        short = estimate(noisy_sines, 1.0, budget=500, atol=0.01, vectorized=True)
    assert (short.converged, short.nfev) == (False, 500)
    budget = short.required_budget
    met = estimate(noisy_sines, 1.0, budget=3 * budget, atol=0.01, vectorized=True)
    assert met.converged
    assert met.nfev > budget / 10


def test_without_a_tolerance_nothing_has_converged():
    assert estimate(q, 1.0, budget=50).converged is None


def test_a_tolerance_below_the_round_off_wastes_no_calls():
    with pytest.warns(RuntimeWarning, match="No budget would meet it"):
        result = estimate(lambda x: np.sin(x[0]), 1.0, rtol=1e-18)
    assert (result.converged, result.nfev < 100) == (False, True)


@pytest.mark.parametrize(
    "tolerance", [{"rtol": 0}, {"atol": -1}, {"rtol": "1e-3"}, {"atol": np.nan}]
)
def test_a_bad_tolerance_is_refused(tolerance):
    with pytest.raises(ValueError, match="tol must be"):
        PCGradientEstimator(q, **tolerance).fit(1.0)


@pytest.mark.parametrize("dim", [1, 3, 20])
@pytest.mark.parametrize("func", [lambda x: np.sin(x).sum(), lambda x, rng: np.sin(x).sum()])
def test_a_smooth_function_without_noise_stops_by_itself(dim, func):
    result = estimate(func, np.linspace(0.5, 1, dim))
    assert result.nfev <= 60 * dim
    np.testing.assert_allclose(result.gradient, np.cos(np.linspace(0.5, 1, dim)), rtol=1e-9)


def test_a_function_that_draws_is_not_taken_for_noiseless_too_soon():
    def insured(x, rng):
        return x[:, 0] ** 2 + 100 * (rng.random(len(x)) < 0.002 * np.exp(x[:, 0]))

    assert replicate(insured, [0.0], 5, budget=20_000).nfev == 5 * 20_000
