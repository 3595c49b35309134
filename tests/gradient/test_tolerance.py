"""A run stops once it is precise enough, and says what it would take if it is not."""

import numpy as np
import pytest
from scipy.stats import norm

from pcgrad import PCGradientEstimator, PCHessianEstimator, check_gradient
from tests.support import (
    assert_covers,
    assert_within_error,
    estimate,
    half_widths,
    noisy_sines,
    q,
    replicate,
)


@pytest.mark.parametrize(
    ("dim", "params"),
    [(1, {}), (3, {}), (12, {}), (1, {"refine": False, "rtol": 0.05}), (1, {"crn": True})],
)
def test_it_stops_at_the_tolerance_and_still_covers(dim, params):
    def func(x, rng):
        return noisy_sines(x * (1 + 0.1 * params.get("crn", 0) * rng.normal(size=x.shape)), rng)

    count, params = max(18 // dim, 2), {"rtol": 0.02, **params}
    result = replicate(func, np.zeros(dim), count, budget=10**18, **params)
    assert result.converged is True
    assert np.all(half_widths(result) <= params["rtol"] * np.abs(result.gradient))
    # The paper's estimator cannot correct its bias, and a rare run of it takes millions of calls.
    if params.get("refine", True):
        assert result.nfev < 30_000 * count * dim
    assert_covers(result, 1)


def test_the_papers_estimator_usually_stops_within_a_million_calls():
    params = {"budget": 10**18, "rtol": 0.02, "refine": False, "vectorized": True}
    calls = [estimate(noisy_sines, 0.0, random_state=seed, **params).nfev for seed in range(11)]
    assert np.median(calls) < 10**6


def test_a_hessian_and_a_jacobian_stop_too():
    model = PCHessianEstimator(q, budget=10**6, atol=0.1, vectorized=True, random_state=0)
    jacobian = estimate(
        lambda x, rng: (q(x, rng), noisy_sines(x, rng), 3.0), [1.0, 0.5], budget=10**6, rtol=0.05
    )
    for result in (model.fit([1.0, 2.0]).estimate(), jacobian):
        assert result.converged
        assert result.nfev < 10**5


def test_a_run_that_meets_the_cap_names_a_budget_that_serves():
    needs = []
    for seed in range(9):
        params = {"atol": 0.01, "vectorized": True, "random_state": seed}
        with pytest.warns(RuntimeWarning, match=r"A budget of about [\d,]+ calls"):
            short = estimate(noisy_sines, 1.0, budget=500, **params)
        assert (short.converged, short.nfev) == (False, 500)
        needs.append(
            estimate(noisy_sines, 1.0, budget=10**8, **params).nfev / short.required_budget
        )
    assert max(needs) < 3
    assert np.median(needs) > 0.1


def test_without_a_tolerance_nothing_has_converged():
    assert estimate(q, 1.0, budget=50).converged is None


def test_a_tolerance_below_the_round_off_wastes_no_calls():
    with pytest.warns(RuntimeWarning, match="No budget would meet it.* at input 0"):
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


def claims(x, rng):
    """A 1% event makes half of the slope at 0, which is 2."""
    return np.sin(x[:, 0]) + 100 * (rng.random(len(x)) < 0.01 * np.exp(x[:, 0]))


def test_a_tolerance_is_not_met_before_a_rare_event_has_shown():
    assert_within_error(replicate(claims, [0.0], 6, bounds=(-2, 2), rtol=0.2, budget=10**6), 2)


@pytest.mark.parametrize("seed", range(4))
def test_a_check_does_not_pass_before_a_rare_event_has_shown(seed):
    params = {"bounds": (-2, 2), "budget": 50_000, "vectorized": True, "random_state": seed}
    assert check_gradient(claims, [1.0], [0.0], **params).verdict != "pass"


def test_a_tolerance_is_not_given_up_before_a_path_has_paid():
    def payoff(x, rng):
        return np.maximum(x[:, 0] * rng.lognormal(-(0.125**2) / 2, 0.125, len(x)) - 135, 0)

    params = {"vectorized": True, "crn": True, "rtol": 0.2, "budget": 300_000, "random_state": 0}
    model = PCHessianEstimator(payoff, bounds=(-1e9, None), **params)
    result = model.fit(np.full((8, 1), 100.0)).estimate()
    assert result.converged
    assert_within_error(result, norm.pdf(np.log(100 / 135) / 0.125 + 0.0625) / 12.5)


def test_draws_without_effect_end_in_a_warning():
    with pytest.warns(RuntimeWarning, match="showed no noise in"):
        result = estimate(lambda x, rng: x[0] ** 3 + 0 * rng.normal(), 1.0, rtol=0.1, budget=10**9)
    assert 10_000 <= result.nfev < 40_000
