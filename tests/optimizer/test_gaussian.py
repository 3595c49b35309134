"""The Gaussian process of the search, against differences and a plain implementation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime
from sklearn.gaussian_process.kernels import Matern

from pcgrad._optimizer.explore.damping import Damping
from pcgrad._optimizer.explore.gaussian import Means, Process, _matern, unwarped, warped
from tests.support import Z


def fitted(rng, size=40):
    features, counts = rng.uniform(-0.1, 1.1, (size, 4)), rng.integers(1, 5, size) * 1.0
    values = np.sin(4 * features[:, 0]) + features[:, 1] + 0.1 * rng.normal(size=size) / counts**0.5
    squares = 0.01 * rng.chisquare(counts - 1 + 1e-9)
    return Process(Means(features, values, counts, squares, ordered=3, dim=4))


def test_the_gradient_of_the_cost_is_that_of_differences():
    process = fitted(rng := np.random.default_rng(0))
    theta = 0.5 * rng.normal(size=len(process.theta))
    expected = approx_fprime(theta, lambda own: process._cost(own)[0], 1e-7)
    assert_allclose(process._cost(theta)[1], expected, rtol=1e-4, atol=1e-4)


def test_the_kernel_is_scikit_learns():
    first, second = np.random.default_rng(0).normal(size=(2, 6, 3))
    assert_allclose(_matern(first, second, 2.0)[0], 2 * Matern(nu=2.5)(first, second))


def test_it_learns_the_noise_and_the_idle_input_and_its_draws_cover_the_truth():
    process = fitted(rng := np.random.default_rng(1), size=100)
    # About 200 degrees of freedom give the noise to 5%.
    assert process.noise**0.5 * process.spread == pytest.approx(0.1, rel=Z * 0.05)
    assert process.lengths[2] > 3 * process.lengths[0]
    features = rng.random((30, 4))
    draws, truth = process.draws(features, 2000, rng), np.sin(4 * features[:, 0]) + features[:, 1]
    errors = process.spread * np.sqrt(process.predict(features).variance)
    assert_allclose(draws.std(axis=0), errors, rtol=Z / np.sqrt(2 * 2000))
    assert np.all((np.abs(draws.mean(axis=0) - truth) < Z * errors) & (errors < 0.1))


def test_a_value_left_out_is_forecast_from_the_others():
    process = fitted(np.random.default_rng(2))
    kernel = process._root @ process._root.T
    others = np.linalg.solve(kernel[1:, 1:], process._values[1:])
    expected = process.level + process.spread * kernel[0, 1:] @ others
    assert process.left_out()[0] == pytest.approx(expected)


def test_a_damping_has_its_slopes_and_its_inverse():
    damping, values = Damping(knee=2.0, span=0.5, top=1e9), np.array([-1, 1.9, 2.1, 40, 1e8])
    assert_allclose(damping(values)[:2], values[:2])
    assert_allclose(damping.undone(damping(values)), values)
    differences = (damping(values * (1 + 1e-6)) - damping(values)) / (1e-6 * values)
    assert_allclose(damping.slopes(values), differences, rtol=1e-4)
    assert damping.undone(np.array([1e3])) == pytest.approx(1e9)


def test_an_explosion_is_damped_and_a_slope_is_not():
    rng = np.random.default_rng(0)
    features = rng.random((60, 2))
    slope = features.sum(axis=1) + 0.1 * rng.normal(size=60)

    def share_kept(values):
        data = Means(features, values, np.ones(60), np.zeros(60), ordered=2, dim=2)
        return np.mean(values <= Damping.likeliest(data, None).knee)

    assert share_kept(slope) == 1
    assert share_kept(np.exp(10 * slope)) <= 0.2


def test_a_warp_is_the_place_in_logarithms():
    places, warps = np.linspace(0, 1, 5)[:, None] * np.ones(3), np.log([100, 1, 0.01])
    found = warped(places, warps)
    assert_allclose(found[:, 0], np.log10(1 + 99 * places[:, 0]) / 2)
    assert_allclose(found[:, 1], places[:, 1], atol=1e-4)
    assert_allclose(found[:, 2], 1 - found[::-1, 0], atol=1e-12)
    assert_allclose(unwarped(found, warps), places)
