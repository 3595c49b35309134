"""Monte Carlo Greeks under common random numbers, beside the Black-Scholes formulas."""

import numpy as np
from scipy.stats import norm

from pcgrad import PCGradientEstimator

SPOT, VOLATILITY, RATE, STRIKE, YEARS = 100.0, 0.2, 0.03, 115.0, 1.0


def discounted_payoffs(x, payoff, rng):
    """Simulate one path for each row of (spot, volatility, rate)."""
    spot, volatility, rate = x.T
    shock = volatility * np.sqrt(YEARS) * rng.standard_normal(len(x))
    return np.exp(-rate * YEARS) * payoff(spot * np.exp((rate - volatility**2 / 2) * YEARS + shock))


def call(price):
    return np.maximum(price - STRIKE, 0)


def digital(price):
    return price > STRIKE


spread, discount = VOLATILITY * np.sqrt(YEARS), np.exp(-RATE * YEARS)
d1 = (np.log(SPOT / STRIKE) + RATE * YEARS) / spread + spread / 2
d2 = d1 - spread
density, chance = discount * norm.pdf(d2), discount * norm.cdf(d2)
exact = {
    call: (norm.cdf(d1), SPOT * norm.pdf(d1) * np.sqrt(YEARS), STRIKE * YEARS * chance),
    digital: (
        density / (SPOT * spread),
        -density * d1 / VOLATILITY,
        YEARS * (density / spread - chance),
    ),
}

for payoff, greeks in exact.items():
    estimator = PCGradientEstimator(
        discounted_payoffs,
        args=(payoff,),
        budget=1_000_000,
        bounds=[(0, None), (0, None), (-1, 1)],
        vectorized=True,
        crn=True,
        random_state=0,
    )
    result = estimator.fit([SPOT, VOLATILITY, RATE]).estimate()
    half_widths = result.confidence_interval()[1] - result.gradient
    rows = zip(("delta", "vega", "rho"), result.gradient, half_widths, greeks, strict=True)
    for name, value, half_width, truth in rows:
        print(f"{payoff.__name__:8}{name:6}{value:9.4g} ± {half_width:<8.2g} exact {truth:.4g}")
