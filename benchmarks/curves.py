"""Functions of one variable with exact derivatives. Each accepts complex arguments."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

PAPER_NOISE_VARIANCE = 0.05
PAPER_FUNCTIONS = {
    1: lambda x: 1 - 6 * x + 36 * x**2 - 53 * x**3 + 22 * x**5,
    2: lambda x: np.sin(2 * np.pi * x),
    3: lambda x: 1 + x * np.sin(x**2),
    4: lambda x: x + 2 * np.exp(-16 * x**2),
    5: lambda x: np.sin(2 * x**3) ** 3,
    6: lambda x: 0.5 + 0.5 * np.tanh(10 * (x - 0.5)),
}
# Points on a circle this small give Taylor coefficients of these functions to ten digits.
CIRCLE = 0.02 * np.exp(2j * np.pi * np.arange(32) / 32)


@dataclass(frozen=True)
class Case:
    """`f` at `x` under Gaussian noise. Estimators may see both axes in other units."""

    f: Callable
    x: float
    sd: float = PAPER_NOISE_VARIANCE**0.5
    x_unit: float = 1.0
    f_unit: float = 1.0

    @property
    def slope(self):
        return float(np.imag(self.f(self.x + 1e-30j)) / 1e-30)

    @property
    def curvature(self):
        """B, a sixth of the third derivative."""
        return float(np.mean(self.f(self.x + CIRCLE) / CIRCLE**3).real)

    def odd(self, step):
        return (self.f(self.x + step) - self.f(self.x - step)) / 2

    def fixed_step_mse(self, step, pairs):
        """The exact MSE of a plain central difference."""
        return (self.odd(step) / step - self.slope) ** 2 + self.sd**2 / (2 * pairs * step**2)

    def best_fixed_mse(self, pairs):
        """The same at the best step in hindsight. A lucky zero of the bias does not count."""
        step = np.geomspace(1e-4, 1e2, 4000)
        with np.errstate(all="ignore"):
            bias = np.maximum.accumulate(np.abs(self.odd(step) / step - self.slope))
            return float(np.nanmin(bias**2 + self.sd**2 / (2 * pairs * step**2)))

    def sample(self, points, rng):
        noise = self.sd * rng.standard_normal(len(points))
        return self.f_unit * (self.f(points[:, 0] / self.x_unit) + noise)
