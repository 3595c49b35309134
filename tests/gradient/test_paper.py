"""With refine=False, the results are the paper's formulas applied to the recorded calls."""

import numpy as np
import pytest

from pcgrad import PCGradientEstimator, theory
from tests.support import Recorder, Z, assert_covers, mse_with_error, noisy_sines, replicate

DESIGN = {"delta1": 1.5, "c": 0.4, "gamma": 0.7, "beta": -0.12}


def run(func, x, pairs, **params):
    recorder = Recorder(func)
    model = PCGradientEstimator(
        recorder, budget=2 * pairs, refine=False, random_state=1, **(DESIGN | params)
    )
    result = model.fit(x).estimate()
    moves = (recorder.points[0::2] - recorder.points[1::2]) / 2
    y = (recorder.values[0::2] - recorder.values[1::2]) / 2
    # The two calls of a pair along an axis come in either order.
    turns = np.where(np.count_nonzero(moves, axis=1) == 1, np.sign(moves.sum(axis=1)), 1)
    return model, result, moves * turns[:, None], y * turns


def pilot_size(n):
    return 2 * int(n ** DESIGN["gamma"] / 2)


def pilot_steps(n1):
    wide = DESIGN["delta1"] * n1 ** DESIGN["beta"]
    return wide, DESIGN["c"] * wide


def algorithm_1(steps, y):
    """Return B, the variance, the step and the estimate, checking the steps that were taken."""
    n1 = pilot_size(len(y))
    m, n2, (d1, d2) = n1 // 2, len(y) - n1, pilot_steps(n1)
    y1, y2 = y[:m], y[m:n1]
    b = sum((d2 * y1[k] - d1 * y2[k]) / (d2 * d1**3 - d1 * d2**3) for k in range(m)) / m
    variance = 2 * sum((value - y1.mean()) ** 2 for value in y1) / (m - 1)
    delta = (variance / (4 * n2 * b**2)) ** (1 / 6)
    np.testing.assert_allclose(steps, [d1] * m + [d2] * m + [delta] * n2)
    return b, variance, delta, sum(y[n1:] / delta) / n2


def reported(model, result):
    return [model.curvature_, model.noise_variance_, model.delta_, result.gradient]


def test_one_coordinate_is_algorithm_1():
    model, result, moves, y = run(noisy_sines, [0.3], 500)
    np.testing.assert_allclose(np.ravel(reported(model, result)), algorithm_1(moves[:, 0], y))
    assert result.nfev == 1000


def test_common_random_numbers_calibrate_on_the_variance_of_the_pair():
    def shifted(x, rng):
        return np.sin(x[0] + 0.1 * rng.standard_normal()) + 100 * rng.standard_normal()

    model, result, moves, y = run(shifted, [0.3], 500, crn=True)
    np.testing.assert_allclose(np.ravel(reported(model, result)), algorithm_1(moves[:, 0], y))
    assert model.noise_variance_ < 0.01


def test_regression_pilot():
    model, _, moves, y = run(noisy_sines, [0.3], 500, pilot="regression")
    n1 = pilot_size(500)
    d, y = moves[:n1, 0], y[:n1]
    numerator = sum(d**2) * sum(d**3 * y) - sum(d**4) * sum(d * y)
    assert model.curvature_ == pytest.approx(numerator / (sum(d**2) * sum(d**6) - sum(d**4) ** 2))
    assert len(np.unique(d.round(12))) > 2
    assert (d.max(), d.min()) == pytest.approx(pilot_steps(n1))


def test_coordinate_wise_is_algorithm_4():
    model, result, moves, y = run(noisy_sines, [0.3, -1.0, 2.5], 900, method="coordinate")
    assert np.all(np.count_nonzero(moves, axis=1) == 1)
    expected = [algorithm_1(column[column != 0], y[column != 0]) for column in moves.T]
    np.testing.assert_allclose(reported(model, result), np.transpose(expected))


def test_simultaneous_is_algorithm_5():
    n, p = 800, 3
    model, result, moves, y = run(noisy_sines, [0.3, -1.0, 2.5], n, method="simultaneous")
    n1, signs = pilot_size(n), np.sign(moves)
    m, n2, (h1, h2) = n1 // 2, n - n1, pilot_steps(n1)
    terms = [6 * (h2 * y[j] - h1 * y[m + j]) * signs[j] for j in range(m)]
    g = sum(terms) / m / (h2 * h1**3 - h1 * h2**3)
    variance = 2 * y[:m].var(ddof=1)
    h = (p * variance / (4 * n2 * (np.linalg.norm(g) / 6) ** 2)) ** (1 / 6)
    quotients = y[n1:, None] / h / signs[n1:]
    np.testing.assert_array_equal(signs[:m], signs[m:n1])
    np.testing.assert_allclose(np.abs(moves.T), [[h1] * m + [h2] * m + [h] * n2] * p)
    expected = [g / 6, [variance] * p, [h] * p, quotients.mean(axis=0)]
    np.testing.assert_allclose(reported(model, result), expected)
    np.testing.assert_allclose(result.stderr, quotients.std(axis=0, ddof=1) / np.sqrt(n2))
    assert np.all(np.abs(signs[n1:].T @ signs[n1:] / n2 - np.eye(p)) < Z / np.sqrt(n2))


@pytest.mark.filterwarnings("ignore:func returned the same value")
@pytest.mark.parametrize(
    ("func", "multiple"),
    [(lambda x, rng: 0.0, 10), (lambda x, rng: x[0] ** 3, 1e-3)],
    ids=["no curvature", "no noise"],
)
def test_the_step_is_truncated(func, multiple):
    model, *_ = run(func, [0.0], 100)
    assert model.delta_ == pytest.approx(multiple * pilot_steps(pilot_size(100))[0])


def test_forward_step_follows_its_own_rule():
    model, result, moves, _ = run(noisy_sines, [1.0], 500, scheme="forward", delta1=0.5)
    n2 = 500 - pilot_size(500)
    step = (2 * model.noise_variance_ / (n2 * model.curvature_**2)) ** (1 / 4)
    assert result.step == pytest.approx(step)
    assert 2 * moves[-1] == pytest.approx(step)


@pytest.mark.parametrize(("method", "dim"), [("coordinate", 1), ("simultaneous", 3)])
def test_mse_approaches_the_oracles(method, dim):
    # At a stationary point the random directions add no variance, as the theory assumes.
    def cubic(x, rng):
        return np.sum(x**3, axis=1) + rng.standard_normal(len(x))

    def ratio(budget):
        params = {"budget": budget, "refine": False, "delta1": 1.5, "method": method}
        result = replicate(cubic, np.zeros(dim), 100, **params)
        oracle = theory.oracle_mse(np.ones(dim), 1.0, budget, method=method)
        return np.array(mse_with_error(result, 0.0)) / oracle

    (small, _), (large, error) = ratio(60), ratio(40_000)
    assert abs(large - 1) < Z * error
    assert small > 1 + Z * error


@pytest.mark.parametrize("delta1", [1.0, "auto"])
def test_intervals_cover(delta1):
    assert_covers(replicate(noisy_sines, [1.0], 120, refine=False, delta1=delta1), np.cos(1.0))
