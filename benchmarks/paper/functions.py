"""The six functions across x.

Fixed steps have an exact MSE under Gaussian noise. The paper's estimator needs only the means and
the variance of its samples, so those are drawn directly, which makes 10,000 replications cheap.
"""

import numpy as np
from scipy.stats import gmean

from benchmarks.curves import PAPER_FUNCTIONS, PAPER_NOISE_VARIANCE, Case
from benchmarks.paper import report
from benchmarks.paper.report import FIXED, values
from benchmarks.replicates import Mse, mse, replicate
from benchmarks.tables import table
from pcgrad import theory

BUDGETS = (40, 500, 5000)
REPLICATIONS, DEFAULT_REPLICATIONS = 10_000, 40
# Each function's range of x, as far as the paper's text shows it, and its three surrogates for B.
SETTINGS = {
    1: (np.linspace(0, 1, 11), (5, 10, 20)),
    2: (np.linspace(0, 1, 11), (3, 6, 9)),
    3: (np.linspace(0, 4, 11), (10, 15, 20)),
    4: (np.linspace(0, 0.8, 9), (3, 6, 9)),
    5: (np.linspace(0, 1, 11), (10, 15, 20)),
    6: (np.linspace(0, 0.9, 10), (10, 15, 20)),
}
# The paper does not give its pilot constants. This delta1 is the kindest to it on these functions,
# and the rest are pcgrad's defaults, as is the truncation of the step.
DELTA1, C, GAMMA, BETA = 0.3, 0.5, 5 / 7, -0.1
TRUNCATION = (1e-3, 10)
# Below this, B is zero but for round-off, and the oracle has no step.
NO_CURVATURE = 1e-6


def pc_cfd_squares(case, pairs, count, rng):
    """Return the squared errors of `count` runs of Algorithms 1 to 3."""
    half = int(pairs**GAMMA / 2)
    rest, variance = pairs - 2 * half, case.sd**2
    wide = DELTA1 * (2 * half) ** BETA
    narrow = C * wide
    y1, y2 = (rng.normal(case.odd(d), np.sqrt(variance / 2 / half), count) for d in (wide, narrow))
    curvature = (narrow * y1 - wide * y2) / (narrow * wide**3 - wide * narrow**3)
    noise = variance * rng.chisquare(half - 1, count) / (half - 1)
    step = np.clip((noise / (4 * rest * curvature**2)) ** (1 / 6), *(wide * t for t in TRUNCATION))
    return (rng.normal(case.odd(step), np.sqrt(variance / 2 / rest)) / step - case.slope) ** 2


def curves(number, pairs, quick):
    xs, surrogates = SETTINGS[number]
    cases, rng = [Case(PAPER_FUNCTIONS[number], x) for x in xs], np.random.default_rng(number)

    def fixed(case, curvature):
        if abs(curvature) < NO_CURVATURE:
            return Mse(np.nan)
        step = theory.oracle_step(curvature, PAPER_NOISE_VARIANCE, 2 * pairs)
        return Mse(case.fixed_step_mse(step, pairs))

    found = {"Oracle-CFD": [fixed(case, case.curvature) for case in cases]}
    for name, surrogate in zip(FIXED, surrogates, strict=True):
        found[name] = [fixed(case, surrogate) for case in cases]
    count = REPLICATIONS // 10 if quick else REPLICATIONS
    found["PC-CFD"] = [Mse.of(pc_cfd_squares(case, pairs, count, rng)) for case in cases]
    if not quick:
        results = (replicate(case.sample, [case.x], pairs, DEFAULT_REPLICATIONS) for case in cases)
        found["pcgrad"] = [mse(r, case.slope) for r, case in zip(results, cases, strict=True)]
    return found


def _claims(found):
    def wins(claim, number, pairs, where, expected=True):
        errors, chosen = found[number, pairs], where(SETTINGS[number][0].round(9))
        won = values(errors["PC-CFD"]) < np.min([values(errors[name]) for name in FIXED], axis=0)
        measured = f"best at {won[chosen].sum()} of {chosen.sum()} points"
        return claim, measured, won[chosen].all() == expected

    def worst(number, pairs, name):
        errors = found[number, pairs]
        return values(errors["PC-CFD"]).max() / values(errors[name]).max()

    at_one = found[1, 500]["CFD-1"][-1].value / found[1, 500]["PC-CFD"][-1].value
    yield wins(
        "1: PC-CFD beats every fixed step for x < 0.3 and x > 0.6",
        1,
        500,
        lambda x: (x < 0.3) | (x > 0.6),
    )
    yield "1: at x = 1, CFD-1's MSE is over 10 times PC-CFD's", f"{at_one:.1f} times", at_one > 10
    yield wins("2: at 40 pairs it does not beat them everywhere", 2, 40, np.isfinite, False)
    yield wins("2: at 500 pairs it does", 2, 500, np.isfinite)
    yield wins("3: it beats them for x > 3", 3, 500, lambda x: x > 3)
    for name, share in (("CFD-3", 0.5), ("CFD-1", 0.1)):
        ratio = worst(4, 500, name)
        yield f"4: its worst MSE is about {share} of {name}'s", f"{ratio:.2f}", ratio < 1.25 * share
    yield wins("5: it beats them for x > 0.8", 5, 500, lambda x: x > 0.8)
    ratios = [worst(6, 40, name) for name in FIXED]
    yield (
        "6: at 40 pairs, of the fixed steps only CFD-3 beats it",
        "its worst MSE over theirs: " + ", ".join(f"{ratio:.2f}" for ratio in ratios),
        max(ratios[:2]) < 1 < ratios[2],
    )
    for name, share in (("CFD-3", 0.5), ("CFD-1", 0.25)):
        ratio = worst(6, 500, name)
        yield (
            f"6: at 500 pairs its worst MSE is below {share} of {name}'s",
            f"{ratio:.2f}",
            ratio < share,
        )


def _summary(found):
    methods = [name for name in found[1, 40] if name != "Oracle-CFD"]
    rows = []
    for pairs in BUDGETS:
        row = [pairs]
        for name in methods:
            every = [found[number, pairs] for number in SETTINGS]
            worst = [values(e[name]).max() / np.nanmax(values(e["PC-CFD"])) for e in every]
            row.append(f"{gmean(worst):.2f}")
        rows.append(row)
    caption = "Worst MSE across x over PC-CFD's, as a geometric mean over the functions:"
    return f"{caption}\n\n{table(['pairs', *methods], rows)}"


def run(options):
    found = {(n, pairs): curves(n, pairs, options.quick) for n in SETTINGS for pairs in BUDGETS}
    panels = {
        f"function {number}, {pairs} pairs": ("x", SETTINGS[number][0], errors)
        for (number, pairs), errors in found.items()
    }
    report.plot(panels, len(BUDGETS), options.plots / "paper-functions.png")
    return f"{report.claims(_claims(found))}\n{_summary(found)}"
