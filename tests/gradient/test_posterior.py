"""The fast linear algebra agrees with textbook Gaussian-process formulas."""

import numpy as np
import pytest

from pcgrad._gradient.kernel import remainder_covariances
from pcgrad._gradient.moments import Moments
from pcgrad._gradient.regression import regress

STEPS = np.array([0.1, 0.4, 1.0, 2.5])
U, V = STEPS[None, :, None], STEPS[None, None, :]


def cauchy(distance):
    return 1 / (1 + distance**2)


def test_the_first_family_is_the_cauchy_kernel_less_its_tangent():
    odd, even = remainder_covariances(U, V)

    def with_slope(step):
        return 2 * step * cauchy(step) ** 2

    plain_odd = (cauchy(U - V) - cauchy(U + V)) / 2 - U * with_slope(V) - V * with_slope(U)
    plain_even = (cauchy(U - V) + cauchy(U + V)) / 2 - cauchy(U) - cauchy(V) + 1
    np.testing.assert_allclose(odd[:1], plain_odd + 2 * U * V)
    np.testing.assert_allclose(even[:1], plain_even)


def test_the_regression_is_generalised_least_squares():
    kernels, powers = remainder_covariances(U, V)[0], np.array([0.5, 40.0])
    means, errors = np.sin(STEPS), np.array([0.3, 0.1, 0.2, 0.05])
    fit = regress(kernels, STEPS, means[:, None], errors, powers)
    for family, power in np.ndindex(fit.precision.shape):
        covariance = powers[power] * kernels[family] + np.diag(errors**2)
        inverse = np.linalg.inv(covariance)
        precision = STEPS @ inverse @ STEPS
        slope = STEPS @ inverse @ means / precision
        residuals = means - slope * STEPS
        volume = np.linalg.det(covariance) / np.prod(errors**2) * precision
        evidence = -(residuals @ inverse @ residuals + np.log(volume)) / 2
        found = (fit.slope[family, power, 0], fit.precision[family, power])
        assert found == pytest.approx((slope, precision))
        assert fit.log_evidence[family, power, 0] == pytest.approx(evidence)


def test_streamed_moments_keep_a_faint_spread_beside_a_large_mean():
    values = 1e9 + np.random.default_rng(0).standard_normal(100)
    moments = Moments()
    for part in np.split(values, [1, 1, 30]):
        moments.add(part)
    assert moments.variance == pytest.approx(np.var(values - 1e9, ddof=1))
