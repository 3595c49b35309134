"""The paper's queueing simulations, vectorized over rows of rates."""

import functools

import numpy as np

# Arrival rate, then for each system its service rates and the paper's reference gradient.
MMP_ARRIVAL_RATE = 10.0
MMP_SYSTEMS = {
    2: ((5.0, 9.0), (-2.140, -1.954)),
    3: ((2.0, 5.0, 8.0), (-2.258, -1.580, -1.426)),
    4: ((1.0, 3.0, 5.0, 7.0), (-3.152, -1.593, -1.212, -1.098)),
    5: ((1.0, 2.0, 3.0, 4.0, 5.0), (-3.641, -2.276, -1.894, -1.614, -1.397)),
}
MM1_SERVICE_RATE = 4.0
MM1_CUSTOMERS, MMP_CUSTOMERS = 10, 50
# Rates must stay positive; this keeps the mean times within reason too.
RATE_BOUNDS = (0.1, None)


def mm1(arrival_rates, rng):
    """Total system time of the first customers of an M/M/1 queue, by Lindley's recursion."""
    rates = arrival_rates[:, 0]
    stay, total = np.zeros((2, len(rates)))
    for _ in range(MM1_CUSTOMERS):
        gap, service = rng.standard_exponential((2, len(rates)))
        stay = np.maximum(stay - gap / rates, 0) + service / MM1_SERVICE_RATE
        total += stay
    return total


def mm1_mean(arrival_rate):
    """The exact mean of `mm1`, from the chain of the queue lengths that arrivals find."""
    served = MM1_SERVICE_RATE / (MM1_SERVICE_RATE + arrival_rate)
    found, total = [1.0], 0.0
    for _ in range(MM1_CUSTOMERS):
        total += sum((ahead + 1) * chance for ahead, chance in enumerate(found)) / MM1_SERVICE_RATE
        following = [0.0] * (len(found) + 1)
        for ahead, chance in enumerate(found):
            for gone in range(ahead + 1):
                following[ahead + 1 - gone] += chance * served**gone * (1 - served)
            following[0] += chance * served ** (ahead + 1)
        found = following
    return total


def mm1_slope(arrival_rate):
    """The exact derivative of `mm1_mean`, by a complex step."""
    return float(np.imag(mm1_mean(arrival_rate + 1e-30j)) / 1e-30)


def mmp(service_rates, rng):
    """Total system time of the first customers of an M/M/p queue.

    The paper leaves the dispatch rule open. Here it is first come first served, to an idle server
    chosen at random.
    """
    count, rows = len(service_rates), np.arange(len(service_rates))
    free_at = np.zeros_like(service_rates)
    now, total = np.zeros((2, count))
    for _ in range(MMP_CUSTOMERS):
        gap, work = rng.standard_exponential((2, count))
        now += gap / MMP_ARRIVAL_RATE
        # Idle servers get negative random keys, which beat every time at which a busy one is free.
        keys = np.where(free_at <= now[:, None], -rng.random(free_at.shape), free_at)
        server = keys.argmin(axis=1)
        done = np.maximum(free_at[rows, server], now) + work / service_rates[rows, server]
        free_at[rows, server] = done
        total += done - now
    return total


def mmp_mean(service_rates):
    """The exact mean of `mmp`, by first-step analysis of its Markov chain.

    A state is the number of arrivals so far, the set of busy servers and the queue's length.
    """
    servers = range(len(service_rates))

    @functools.cache
    def to_come(arrived, busy, waiting):
        if arrived == MMP_CUSTOMERS and not busy:
            return 0.0
        moves = [
            (
                service_rates[k],
                (arrived, busy, waiting - 1) if waiting else (arrived, busy - {k}, 0),
            )
            for k in busy
        ]
        idle = [k for k in servers if k not in busy]
        if arrived < MMP_CUSTOMERS:
            targets = [(arrived + 1, busy | {k}, 0) for k in idle]
            targets = targets or [(arrived + 1, busy, waiting + 1)]
            moves += [(MMP_ARRIVAL_RATE / len(targets), target) for target in targets]
        onward = sum([rate * to_come(*target) for rate, target in moves])
        return (len(busy) + waiting + onward) / sum(rate for rate, _ in moves)

    return to_come(0, frozenset(), 0)


def mmp_gradient(service_rates):
    """The exact gradient of `mmp_mean`, by complex steps."""
    steps = 1e-30j * np.eye(len(service_rates))
    return np.array([np.imag(mmp_mean(service_rates + step)) / 1e-30 for step in steps])
