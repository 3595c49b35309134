"""Monte Carlo Greeks under common random numbers, beside the Black-Scholes formulas."""

import numpy as np
from scipy.stats import norm

from pcgrad import PCGradientEstimator, PCHessianEstimator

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
gamma = norm.pdf(d1) / (SPOT * spread)


def show(names, result, truths):
    half_widths = np.ravel(result.confidence_interval()[1] - np.asarray(result))
    for row in zip(names, np.ravel(result), half_widths, truths, strict=True):
        print("{:16}{:9.4g} ± {:<8.2g} exact {:.4g}".format(*row))


options = {"budget": 1_000_000, "vectorized": True, "crn": True, "random_state": 0}
for payoff, greeks in exact.items():
    bounds = [(0, None), (0, None), (-1, 1)]
    estimator = PCGradientEstimator(discounted_payoffs, args=(payoff,), bounds=bounds, **options)
    result = estimator.fit([SPOT, VOLATILITY, RATE]).estimate()
    show([f"{payoff.__name__} {greek}" for greek in ("delta", "vega", "rho")], result, greeks)


def call_by_spot(spots, rng):
    others = np.tile([VOLATILITY, RATE], (len(spots), 1))
    return discounted_payoffs(np.hstack([spots, others]), call, rng)


second = PCHessianEstimator(call_by_spot, bounds=(0, None), **options).fit(SPOT).estimate()
show(["call gamma"], second, [gamma])
