"""Estimators of one derivative. Each returns estimates, and half-widths of 95% intervals.

The peers run at their defaults. They have no budget, so each of their calls is the mean of as many
replicates as makes the whole come to the budget. Their half-width is twice their error estimate.
"""

import numpy as np

from benchmarks.replicates import replicate

# Runs that count an adaptive peer's calls, and times that the count is updated for the new noise.
COUNTING_RUNS, COUNTING_ROUNDS = 3, 2


def pcgrad(**params):
    def estimates(case, pairs, count):
        result = replicate(case.sample, [case.x * case.x_unit], pairs, count, **params)
        unit = case.x_unit / case.f_unit
        half_width = result.confidence_interval(0.95)[1] - result.gradient
        return result.gradient[:, 0] * unit, half_width[:, 0] * unit

    return estimates


def _numdifftools(f, x):
    import numdifftools

    result = numdifftools.Derivative(f, full_output=True)(x)
    return result.estimate, result.error_estimate


def _jacobi(f, x):
    import jacobi

    return jacobi.jacobi(f, x)


def _scipy(f, x):
    from scipy.differentiate import derivative

    result = derivative(f, x)
    return result.df, result.error


def averaging(differentiate):
    def estimates(case, pairs, count):
        rng, replicates, calls = np.random.default_rng(0), 1.0, 0

        def mean_of_replicates(x):
            nonlocal calls
            calls += np.size(x)
            return case.f(x) + case.sd / np.sqrt(replicates) * rng.standard_normal(np.shape(x))

        def run():
            with np.errstate(all="ignore"):
                return [float(part) for part in differentiate(mean_of_replicates, float(case.x))]

        for _ in range(COUNTING_ROUNDS):
            calls = 0
            for _ in range(COUNTING_RUNS):
                run()
            replicates = 2 * pairs * COUNTING_RUNS / calls
        values, errors = np.transpose([run() for _ in range(count)])
        return values, 2 * errors

    return estimates


ESTIMATORS = {
    "pcgrad": pcgrad(),
    "the paper's, `delta1=1`": pcgrad(refine=False, delta1=1.0),
    "numdifftools": averaging(_numdifftools),
    "jacobi": averaging(_jacobi),
    "scipy.differentiate": averaging(_scipy),
}
