"""The pooled fit and the running sums agree with naive references."""

import numpy as np
import pytest
from scipy.stats import norm

from pcgrad._calibration import posterior
from pcgrad._calibration.posterior import matched_error, regress, whiten
from pcgrad._calibration.sums import Moments

STEPS = np.geomspace(0.05, 2, 6)


@pytest.mark.parametrize("order", [1.0, 2.0])
def test_the_prior_is_a_covariance_whose_spread_starts_as_the_taylor_term(order):
    steps = np.append(1e-6, STEPS)
    covariance = posterior.covariance(steps, steps, np.array(order))
    assert np.linalg.eigvalsh(covariance).min() > -1e-12
    assert np.sqrt(covariance[0, 0]) == pytest.approx(1e-6 ** (order + 1), rel=1e-5)


@pytest.mark.parametrize("power", [1e-4, 1.0, 1e4])
def test_the_regression_is_generalised_least_squares_on_the_used_steps(power):
    rng = np.random.default_rng(0)
    used, values = np.arange(6) < 5, STEPS + 0.1 * rng.normal(size=6)
    noise = np.diag(rng.uniform(0.01, 0.02, 6)) + 0.005
    kernel = posterior.covariance(STEPS, STEPS, np.array(2.0))
    whitening, _ = whiten(noise[None], used[None])
    fit = regress(
        kernel[None, None], whitening, STEPS[None], values[None, :, None], np.array([[power]])
    )

    total, steps, values = (noise + power * kernel)[:5, :5], STEPS[:5], values[:5]
    precision = steps @ np.linalg.solve(total, steps)
    slope = steps @ np.linalg.solve(total, values) / precision
    misfit = (values - slope * steps) @ np.linalg.solve(total, values - slope * steps)
    volume = np.log(precision * np.linalg.det(total) / np.linalg.det(noise[:5, :5]))
    found = [part.item() for part in fit[:4]]
    np.testing.assert_allclose(found, [slope, precision, misfit, volume], rtol=1e-8)


def test_the_matched_interval_holds_as_much_as_the_mixture():
    weights, offsets, errors = np.array([[0.9, 0.1], [0.0, 3.0], [1.0, 10.0]])
    error = matched_error(*(a[None, :, None] for a in (weights, offsets, errors))).item()
    width = norm.ppf(0.975) * error
    held = weights @ (norm.cdf(width, offsets, errors) - norm.cdf(-width, offsets, errors))
    assert held == pytest.approx(0.95, abs=1e-3)


def test_moments_merge_batches_far_from_zero():
    values, moments = 1e9 + np.random.default_rng(0).normal(size=100), Moments()
    for batch in np.split(values, [1, 1, 40]):
        moments.add(batch[:, None])
    assert moments.mean == pytest.approx(values.mean(), abs=1e-6)
    assert moments.variance == pytest.approx(values.var(ddof=1), rel=1e-6)
