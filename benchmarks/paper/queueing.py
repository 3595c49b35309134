"""The M/M/1 and M/M/p queues.

Their means are known exactly, so a fixed step's MSE needs only the simulated variance of one call.
"""

import numpy as np

from benchmarks import queues
from benchmarks.paper import report
from benchmarks.paper.report import FIXED, values
from benchmarks.replicates import Mse, mse, replicate
from benchmarks.tables import table
from pcgrad import theory

# The paper's surrogates for B, each with a noise variance of 1.
SURROGATES = dict(zip(FIXED, (5, 10, 20), strict=True))
# The paper gives no pilot constants; a step of 1 is of the size of the rates.
PAPER = {"refine": False, "delta1": 1.0, "bounds": queues.RATE_BOUNDS}
DEFAULT = {"bounds": queues.RATE_BOUNDS}
MM1_BUDGETS, MM1_RATES, MMP_BUDGETS = (100, 300, 1000, 3000), (1, 2, 3, 4, 5, 6), (1000, 2500, 5000)
# Replications, by how long one takes. The paper's headline setting gets its own 10,000.
MM1_HEADLINE_RUNS, MM1_RUNS, MMP_RUNS, DEFAULT_RUNS, QUICK_RUNS = 10_000, 1000, 100, 50, 3
# Calls that estimate a variance to within a percent or two.
VARIANCE_CALLS = 50_000
# A relative difference of this size from a printed reference counts as agreement.
AGREEMENT = 0.03


class Queue:
    """A simulation at a point, with its exact mean and gradient."""

    def __init__(self, simulate, mean, x, gradient, quick):
        self.simulate, self.mean, self.quick = simulate, mean, quick
        self.x, self.gradient = np.array(x, dtype=float), np.array(gradient)
        calls = np.tile(self.x, (VARIANCE_CALLS // (10 if quick else 1), 1))
        self.variance = simulate(calls, np.random.default_rng(0)).var()

    def fixed(self, step, pairs):
        """The MSE of central differences that share `pairs` equally, at the variance at x."""
        moves = step * np.eye(len(self.x))
        quotients = [(self.mean(self.x + m) - self.mean(self.x - m)) / (2 * step) for m in moves]
        noise = len(self.x) ** 2 * self.variance / (2 * pairs * step**2)
        return Mse(np.sum((quotients - self.gradient) ** 2) + noise)

    def errors(self, pairs, runs):
        found = {
            name: self.fixed(theory.oracle_step(b, 1.0, 2 * pairs / len(self.x)), pairs)
            for name, b in SURROGATES.items()
        }
        found["PC-CFD"] = self.measured(pairs, runs, method="coordinate", **PAPER)
        if len(self.x) > 1:
            found["PC-CFD, simultaneous"] = self.measured(
                pairs, runs, method="simultaneous", **PAPER
            )
        else:
            steps = np.linspace(0.05, 0.95, 19) * self.x[0]
            found["best fixed step"] = min(self.fixed(step, pairs) for step in steps)
        return found | {"pcgrad": self.measured(pairs, DEFAULT_RUNS, **DEFAULT)}

    def measured(self, pairs, runs, **params):
        runs = QUICK_RUNS if self.quick else runs
        return mse(replicate(self.simulate, self.x, pairs, runs, **params), self.gradient)


def _curves(rows):
    return {name: [row[name] for row in rows] for name in rows[0]}


def _best_fixed(errors):
    return min(errors[name].value for name in FIXED)


def mm1(options):
    def queue(rate):
        slope = [queues.mm1_slope(rate)]
        return Queue(queues.mm1, lambda x: queues.mm1_mean(x[0]), [rate], slope, options.quick)

    headline = queue(4).errors(1000, MM1_HEADLINE_RUNS)
    by_budget = [headline if n == 1000 else queue(4).errors(n, MM1_RUNS) for n in MM1_BUDGETS]
    by_rate = _curves([headline if r == 4 else queue(r).errors(1000, MM1_RUNS) for r in MM1_RATES])
    panels = {
        "arrival rate 4": ("pairs", MM1_BUDGETS, _curves(by_budget)),
        "1000 pairs": ("arrival rate", MM1_RATES, by_rate),
    }
    report.plot(panels, 2, options.plots / "paper-mm1.png")
    ours, slope, fixed = values(by_rate["PC-CFD"]), queues.mm1_slope(4), _best_fixed(headline)
    wins = ours < np.min([values(by_rate[name]) for name in FIXED], axis=0)
    over = ours / values(by_rate["best fixed step"])
    claims = [
        ("the derivative is 0.946", f"{slope:.4f}, exactly", abs(slope / 0.946 - 1) < AGREEMENT),
        ("PC-CFD's MSE at 1000 pairs is 0.13", headline["PC-CFD"], headline["PC-CFD"].value < 0.14),
        ("the fixed steps' is 0.36 or more", f"{fixed:.2f} or more", fixed >= 0.355),
        ("PC-CFD beats them at every arrival rate", f"at {wins.sum()} of {len(wins)}", wins.all()),
        (
            "and nearly matches the best step at each",
            f"{over.min():.1f} to {over.max():.1f} times its MSE",
            over.max() < 2,
        ),
    ]
    return f"{report.claims(claims)}\nAt 1000 pairs and rate 4, pcgrad: {headline['pcgrad']}.\n"


def mmp(options):
    budgets = MMP_BUDGETS[:1] if options.quick else MMP_BUDGETS
    panels, rows, last, gaps = {}, [], [], []
    for servers, (rates, printed) in list(queues.MMP_SYSTEMS.items())[
        : 1 if options.quick else None
    ]:
        exact = queues.mmp_gradient(np.array(rates))
        queue = Queue(queues.mmp, queues.mmp_mean, rates, exact, options.quick)
        errors = [queue.errors(pairs, MMP_RUNS) for pairs in budgets]
        panels[f"{servers} servers"] = ("pairs", budgets, _curves(errors))
        last.append(errors[-1])
        gaps.append(np.abs(printed / exact - 1).max())
        shown = (", ".join(f"{g:.3f}" for g in gradient) for gradient in (printed, exact))
        rows.append(
            [servers, *shown, f"{_best_fixed(errors[-1]):.2g}", *list(errors[-1].values())[3:]]
        )
    report.plot(panels, 2, options.plots / "paper-mmp.png")

    def listed(ratios):
        return ", ".join(f"{ratio:.2f}" for ratio in ratios)

    to_fixed = [e["PC-CFD"].value / _best_fixed(e) for e in last]
    to_joint = [e["PC-CFD"].value / e["PC-CFD, simultaneous"].value for e in last]
    to_worst = [e["PC-CFD, simultaneous"].value / max(e[n].value for n in FIXED) for e in last]
    claims = [
        (
            "the reference gradients",
            "off by up to " + ", ".join(f"{g:.0%}" for g in gaps),
            max(gaps) < AGREEMENT,
        ),
        ("PC-CFD's MSE is below half the fixed steps'", listed(to_fixed), max(to_fixed) < 0.5),
        ("coordinate-wise beats simultaneous", f"ratios {listed(to_joint)}", max(to_joint) < 1),
        (
            "simultaneous beats the worst fixed step",
            f"ratios {listed(to_worst)}",
            max(to_worst) < 1,
        ),
    ]
    header = [
        "servers",
        "printed gradient",
        "exact gradient",
        "best of CFD-1 to 3",
        *list(last[0])[3:],
    ]
    return f"{report.claims(claims)}\nMSE at {budgets[-1]} pairs:\n\n{table(header, rows)}"
