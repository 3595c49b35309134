"""Draw the pictures of the README and of the guides."""

import re
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import norm

from benchmarks import queues
from benchmarks.replicates import mse, replicate
from pcgrad import plotting

DOCS = Path(__file__).parents[1] / "docs"
PAIRS, REPEATS = 1000, 200


def digital(spots, rng):
    return 1.0 * (spots[:, 0] * np.exp(0.2 * rng.standard_normal(len(spots)) - 0.02) > 100)


# Each has a vectorized function, a point, the exact derivative, and the steps that are tried.
PROBLEMS = {
    "a simulated queue": (queues.mm1, 4.0, queues.mm1_slope(4.0), (0.01, 3.8)),
    "a digital option, by Monte Carlo": (digital, 100.0, norm.pdf(0.1) / 20, (0.1, 95)),
}


def steps():
    """Plot the error of a central difference against its step, beside pcgrad's."""
    figure, rng = Figure(figsize=(9, 3.4), layout="constrained"), np.random.default_rng(0)
    for ax, (name, (func, x, truth, ends)) in zip(
        figure.subplots(1, 2, sharey=True), PROBLEMS.items(), strict=True
    ):
        guesses, errors = np.geomspace(*ends, 17), []
        for step in guesses:
            plus, minus = (func(np.full((PAIRS * REPEATS, 1), x + h), rng) for h in (step, -step))
            quotients = (plus - minus).reshape(REPEATS, -1).mean(axis=1) / (2 * step)
            errors.append(np.sqrt(np.mean((quotients / truth - 1) ** 2)))
        ours = mse(replicate(func, [x], PAIRS, REPEATS, bounds=(0.1, None)), truth).value
        ax.loglog(guesses, errors, "o-", color="gray", markersize=4, label="a step that you guess")
        ax.axhline(np.sqrt(ours) / abs(truth), linewidth=2.5, label="pcgrad, told no step")
        ax.set(title=name, xlabel="step")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_major_formatter("{x:.0%}")
    figure.axes[0].set(ylabel=f"error of the derivative,\n{2 * PAIRS:,} calls")
    figure.axes[1].legend()
    figure.savefig(DOCS / "images" / "steps.png", dpi=90)


def _run(page):
    """Return the names that a page's snippets define."""
    names, text = {}, (DOCS / page).read_text("utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    return names


def fit():
    names, figure = _run("fitting.md"), Figure(figsize=(10, 4.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    plotting.plot_fit(names["fit"], ax=left).ax_.set(ylabel="new cases in a week")
    plotting.plot_gradient(names["slopes"], relative=True, ax=right)
    figure.savefig(DOCS / "images" / "fit.png", dpi=80)


def tour():
    names = _run("tutorial.md")
    figure = Figure(figsize=(10, 6), layout="constrained")
    panels = figure.subplots(2, 2).ravel()
    plotting.plot_calibration(names["estimator"], ax=panels[0]).ax_.set_title("the pilot")
    plotting.plot_gradient(names["result"], ax=panels[1]).ax_.set_title("the gradient")
    plotting.plot_check(names["check"], ax=panels[2])
    plotting.plot_optimization(names["best"], ax=panels[3]).ax_.set_title("a run of PCSPSA")
    figure.savefig(DOCS / "images" / "tour.png", dpi=80)


if __name__ == "__main__":
    steps()
    tour()
    fit()
