"""Standard errors of a simulated-moments estimate, from the Jacobian of the simulated moments.

Incomes are lognormal, so every figure has a closed form to stand beside.
"""

import numpy as np

from pcgrad import PCSPSA, PCGradientEstimator

data = np.random.default_rng(0).lognormal(mean=1.0, sigma=0.5, size=2000)
observed = np.column_stack([data, data**2])
covariance = np.cov(observed.T) / len(data)
weights = np.linalg.inv(covariance)


def moments(theta, rng):
    """Return the mean income and its mean square in one simulated sample."""
    incomes = np.exp(theta[0] + theta[1] * rng.standard_normal(len(data)))
    return np.array([incomes.mean(), np.mean(incomes**2)])


def distance(theta, rng):
    # Two independent samples keep the simulation's own variance out of the mean of the product.
    first, second = (moments(theta, rng) - observed.mean(axis=0) for _ in range(2))
    return first @ weights @ second


def standard_errors(jacobian):
    return np.sqrt(np.diag(np.linalg.inv(jacobian.T @ weights @ jacobian)))


options = {"bounds": [(0, 2), (0.1, 0.8)], "crn": True, "random_state": 0}
theta = PCSPSA(distance, [0.8, 0.4], maxfev=2000, **options).x
jacobian = PCGradientEstimator(moments, rtol=0.01, **options).fit(theta).estimate()
stderr = standard_errors(jacobian.gradient)

mu, sigma = theta
first, second = np.exp(mu + sigma**2 / 2), np.exp(2 * mu + 2 * sigma**2)
exact_stderr = standard_errors(np.array([[first, sigma * first], [2 * second, 4 * sigma * second]]))
print(jacobian)
for name, *figures in zip(("mu", "sigma"), theta, stderr, exact_stderr, (1.0, 0.5), strict=True):
    print(name, "{:.3f} ± {:.4f}; by the closed form ± {:.4f}; true value {}".format(*figures))
