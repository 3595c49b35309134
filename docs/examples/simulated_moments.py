"""A simulated-moments estimate, with its standard errors.

Incomes are lognormal, so every figure has a closed form to stand beside.
"""

import numpy as np

from pcgrad import PCSPSA

data = np.random.default_rng(0).lognormal(mean=1.0, sigma=0.5, size=2000)
observed = np.column_stack([data, data**2])
covariance = np.cov(observed.T) / len(data)


def moments(theta, rng):
    """Return the mean income and its mean square in one simulated sample."""
    incomes = np.exp(theta[0] + theta[1] * rng.standard_normal(len(data)))
    return np.array([incomes.mean(), np.mean(incomes**2)])


fit = PCSPSA(
    moments,
    [0.8, 0.4],
    bounds=[(0, 2), (0.1, 0.8)],
    observed=observed.mean(axis=0),
    sigma=covariance,
    maxfev=400,
    random_state=0,
)
stderr = np.sqrt(np.diag(fit.x_covariance))

mu, sigma = fit.x
first, second = np.exp(mu + sigma**2 / 2), np.exp(2 * mu + 2 * sigma**2)
jacobian = np.array([[first, sigma * first], [2 * second, 4 * sigma * second]])
exact_stderr = np.sqrt(np.diag(np.linalg.inv(jacobian.T @ np.linalg.solve(covariance, jacobian))))
for name, *figures in zip(("mu", "sigma"), fit.x, stderr, exact_stderr, (1.0, 0.5), strict=True):
    print(name, "{:.3f} ± {:.4f}; by the closed form ± {:.4f}; true value {}".format(*figures))
