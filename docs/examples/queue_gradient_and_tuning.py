"""Differentiate a simulated M/M/1 queue, then tune its service rate."""

from scipy.optimize import minimize

from pcgrad import PCSPSA, PCGradientEstimator

CUSTOMERS = 10
# What one unit of service rate costs, in units of customers' time.
RATE_COST = 1.0


def total_system_time(arrival_rate, service_rate, rng):
    """Simulate the time that the first customers spend waiting and being served."""
    stay = total = 0.0
    for _ in range(CUSTOMERS):
        wait = max(stay - rng.exponential(1 / arrival_rate), 0.0)
        stay = wait + rng.exponential(1 / service_rate)
        total += stay
    return total


def time_at_arrival_rate(x, rng):
    return total_system_time(x[0], 4.0, rng)


def cost_at_service_rate(x, rng):
    return total_system_time(4.0, x[0], rng) + RATE_COST * x[0]


estimator = PCGradientEstimator(
    time_at_arrival_rate, budget=100_000, bounds=(0.1, None), random_state=0
)
result = estimator.fit(4.0).estimate()
low, high = result.confidence_interval(0.95)
print(
    f"Derivative in the arrival rate: {result.gradient:.3f}, 95% interval [{low:.3f}, {high:.3f}]"
)
print(f"  from {result.nfev} simulations at a step of {result.step:.2f}; the exact value is 0.948")

options = {"maxfev": 5000, "random_state": 0}
best = minimize(cost_at_service_rate, [9.0], method=PCSPSA, bounds=[(0.5, 20)], options=options)
print(f"Best service rate: {best.x[0]:.2f}, at a cost of {best.fun:.2f} ± {best.fun_stderr:.2f}")
