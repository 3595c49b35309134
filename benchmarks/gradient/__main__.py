"""Measure the accuracy of gradients beside other libraries, and print it as Markdown."""

import numpy as np
from scipy.stats import gmean

from benchmarks import command, queues
from benchmarks.gradient import checks, derivatives, models, population, problems, programs
from benchmarks.gradient.peers import ESTIMATORS
from benchmarks.replicates import coverage, mse, replicate
from benchmarks.tables import table
from pcgrad import theory

REPEATS, QUICK_REPEATS = 100, 2
SCORE_HEADER = ["MSE ratio", "worst case", "coverage", "lowest coverage", "half-width / RMSE"]
FRESH = "15 fresh cases"
METHODS = ("auto", "coordinate", "simultaneous")


def score(estimator, cases, pairs, options):
    """Sum up the MSE over that of the best fixed step, and the intervals."""
    ratios, covered, widths = [], [], []
    for case in cases[:2] if options.quick else cases:
        values, half_widths = ESTIMATORS[estimator](case, pairs, _repeats(options))
        errors = np.abs(values - case.slope)
        ratios.append(np.mean(errors**2) / case.best_fixed_mse(pairs))
        covered.append(np.mean(errors <= half_widths))
        widths.append(np.median(half_widths) / np.sqrt(np.mean(errors**2)))
    shares = (f"{share:.2f}" for share in (np.mean(covered), min(covered)))
    return [f"{gmean(ratios):.3g}", f"{max(ratios):.2g}", *shares, f"{np.median(widths):.2g}"]


def peers(options):
    names = list(ESTIMATORS)[:2] if options.quick else ESTIMATORS
    rows = [
        [pairs, name, *score(name, problems.paper_cases(), pairs, options)]
        for pairs in (15, 100, 1000, 10000)
        for name in names
    ]
    return table(["pairs", "estimator", *SCORE_HEADER], rows)


def others(options):
    sets = {
        "x in units of 1e-3, f of 1e6": problems.paper_cases(1e-3, 1e6),
        "x in units of 1e3, f of 1e-6": problems.paper_cases(1e3, 1e-6),
        FRESH: problems.fresh_cases(),
    }
    rows = [[name, *score("pcgrad", cases, 1000, options)] for name, cases in sets.items()]
    for name in () if options.quick else ("pcgrad", "Shi, Xie, Xuan and Nocedal"):
        rows.append([f"the same at 15 pairs: {name}", *score(name, sets[FRESH], 15, options)])
    return table(["cases", *SCORE_HEADER], rows)


def awkward(options):
    rows = []
    for name, (func, x, truth, params) in problems.AWKWARD.items():
        result = replicate(func, [x], count=2 * _repeats(options), **{"pairs": 1000, **params})
        error = mse(result, truth)
        relative = f"{np.sqrt(error.value) / truth:.2g}"
        rows.append([name, error, relative, f"{coverage(result, truth):.2f}"])
    return table(["function", "MSE", "relative RMSE", "coverage"], rows)


def dimensions(options):
    rows = []
    for dim, pairs, sd in problems.SINES[: 1 if options.quick else None]:
        x = np.linspace(-1, 1, dim)
        oracle = theory.oracle_mse(np.cos(x) / 6, sd**2, 2 * pairs, method="simultaneous")
        # Many coordinates average their errors, so few repeats give a precise MSE.
        counts = {"auto": 20, "coordinate": 3, "simultaneous": 20}
        row, errors = _methods(problems.sines(sd), x, np.cos(x) + 1, pairs, counts, options)
        rows.append([f"{dim} sines", pairs, *row, f"{errors['simultaneous'].value / oracle:.2f}"])
    for servers in () if options.quick else queues.MMP_SYSTEMS:
        rates = np.array(queues.MMP_SYSTEMS[servers][0])
        truth, counts = queues.mmp_gradient(rates), dict.fromkeys(METHODS, 50)
        row, _ = _methods(
            queues.mmp, rates, truth, 5000, counts, options, bounds=queues.RATE_BOUNDS
        )
        rows.append([f"M/M/{servers}", 5000, *row, ""])
    return table(["problem", "pairs", *METHODS, "coverage", "simultaneous / its oracle"], rows)


def _methods(func, x, truth, pairs, counts, options, **params):
    results = {
        method: replicate(func, x, pairs, min(count, _repeats(options)), method=method, **params)
        for method, count in counts.items()
    }
    errors = {method: mse(result, truth) for method, result in results.items()}
    return [*errors.values(), f"{coverage(results['auto'], truth):.2f}"], errors


def _repeats(options):
    return QUICK_REPEATS if options.quick else REPEATS


PARTS = {
    "models": models.sensitivities,
    "population": population.tails,
    "peers": peers,
    "others": others,
    "awkward": awkward,
    "dimensions": dimensions,
    "jacobians": derivatives.jacobians,
    "hessians": derivatives.hessians,
    "tolerances": derivatives.tolerances,
    "programs": programs.tails,
    "checks": checks.error_rates,
}


def main(arguments=None):
    command.run("gradient", __doc__, PARTS, arguments)


if __name__ == "__main__":
    main()
