"""Functions to test on, and tolerances that follow from standard errors."""

import numpy as np

import pcgrad

# A correct statistical test fails at this many standard errors about once in 15,000 seeds.
Z = 4.0


def noisy_sines(x, rng):
    """Plain or vectorized. The gradient of its mean is cos(x)."""
    total = np.sin(x).sum(axis=-1)
    return total + 0.1 * rng.standard_normal(np.shape(total))


def q(x, rng):
    """Plain or vectorized. The gradient of its mean is 2x."""
    total = np.square(x).sum(axis=-1)
    return total + 0.1 * rng.standard_normal(np.shape(total))


class Recorder:
    """Wraps func(x, rng), and keeps every point and value, and the size of each batch."""

    def __init__(self, func):
        self.func, self.sizes, self._points, self._values = func, [], [], []

    def __call__(self, x, rng):
        self._points.append(np.array(x, ndmin=2))
        self.sizes.append(len(self._points[-1]))
        value = self.func(x, rng)
        self._values.append(np.ravel(value))
        return value

    @property
    def points(self):
        return np.concatenate(self._points)

    @property
    def values(self):
        return np.concatenate(self._values)

    @property
    def calls(self):
        return sum(self.sizes)


def estimate(func, x, **params):
    return pcgrad.PCGradientEstimator(func, **{"random_state": 0, **params}).fit(x).estimate()


def hessian(func, x, **params):
    return pcgrad.PCHessianEstimator(func, **{"random_state": 0, **params}).fit(x).estimate()


def replicate(func, x, count, **params):
    """Estimate at `count` copies of x, each of which has random streams of its own."""
    return estimate(func, np.tile(x, (count, 1)), vectorized=True, **params)


def half_widths(result):
    return np.ptp(result.confidence_interval(), axis=0) / 2


def assert_within_error(result, truth):
    np.testing.assert_array_less(
        np.abs(np.asarray(result) - truth), Z * np.hypot(result.stderr, result.bias) + 1e-300
    )


def assert_covers(result, truth, level=0.95):
    """Coverage over the replicates in rows is not below `level` beyond chance."""
    low, high = result.confidence_interval(level)
    coverage = np.mean((low <= truth) & (truth <= high))
    assert coverage >= level - Z * np.sqrt(level * (1 - level) / len(low))


def mse_with_error(result, truth):
    squares = np.sum((result.gradient - truth) ** 2, axis=1)
    return squares.mean(), squares.std(ddof=1) / np.sqrt(len(squares))


def assert_mse_below(result, truth, limit):
    """The MSE is not above `limit` beyond chance, were the errors normal with that MSE."""
    assert mse_with_error(result, truth)[0] < limit * (1 + Z * np.sqrt(2 / len(result.gradient)))
