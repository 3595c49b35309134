"""What the user should be warned of."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pcgrad._evaluation.outputs import Outputs
from pcgrad._gradient.driver import PointRun
from pcgrad._gradient.schedule import Goal, hides_its_noise
from pcgrad._space.names import Names
from pcgrad._typing import Array, Indices
from pcgrad._warnings import warn


def remarks(runs: Sequence[PointRun], outputs: Outputs, names: Names, cause: str) -> dict[str, str]:
    """Return what is worth a warning, by kind. `cause` is what most failed calls did."""
    found = {}
    for run in (run for run in runs if run.plan.designs):
        findings = zip(*(design.findings() for design in run.plan.designs), strict=True)
        places, edge, constant, rough, tread = map(np.hstack, findings)
        if np.isfinite(edge).any():
            subject, step, index = _least(edge, places, outputs, names)
            found["failures"] = (
                f"{subject} failed at a distance of {step:.3g} in coordinate {index}, which is "
                "taken as the edge of its domain. Pass bounds to keep the calls inside it."
            )
        if np.isfinite(rough).any():
            subject, step, index = _least(rough, places, outputs, names)
            found["rough"] = (
                f"{subject} is deterministic but rough, as from a solver's tolerance, fixed draws "
                "or rounding, so its derivatives are those of its trend. For the local slope "
                f"between its jumps and kinks, set max_step well below {step:.2g}, the step at "
                f"which they show in coordinate {index}."
            )
        if np.isfinite(tread).any():
            subject, step, index = _least(tread, places, outputs, names)
            found["tread"] = (
                f"{subject} does not change at all within {step:.2g} of the point in coordinate "
                f"{index}, but does beyond, and its derivative is that of the flat part. If func "
                "rounds its inputs, set min_step to some ten times their last digit."
            )
        if 1 in constant and 0 not in constant:
            found["constant"] = (
                "func returned the same value at every point tried, so it looks constant and its "
                "derivatives are given as 0. If it varies only rarely or over long distances, "
                "raise budget or x_scale."
            )
    failed = sum(run.n_failed for run in runs)
    if any(run.faults for run in runs) or (failed and "failures" not in found):
        found["failures"] = (
            f"{failed} of {sum(run.nfev for run in runs)} calls of func have failed"
            f"{' in some output' * (outputs.count > 1)}. Most often it {cause}. Their "
            "pairs are dropped; n_failed has the final count. The result is biased if failure "
            "depends on the outcome. " + found.get("failures", "")
        ).strip()
    return found


def report(
    runs: Sequence[PointRun], outputs: Outputs, names: Names, cause: str, said: set[str]
) -> None:
    """Warn once of all whose kind is not in `said`, and add to that."""
    news = {
        kind: text
        for kind, text in remarks(runs, outputs, names, cause).items()
        if kind not in said
    }
    said.update(news)
    if news:
        warn(" ".join(news.values()))


def report_shortfall(result: Any, runs: Sequence[PointRun], budget: int, goal: Goal) -> None:
    """Warn if a result has missed its tolerance, or met it without any noise."""
    if result.converged and (calls := [run.nfev for run in runs if hides_its_noise(run)]):
        warn(
            f"func draws from rng, but showed no noise in {min(calls):,} calls. The tolerance is "
            "met only if no rarer event matters. If one may, leave rtol and atol out and raise "
            "budget."
        )
    if result.converged is False:
        cure = "No budget would meet it: it is below the round-off, or a derivative is zero."
        if result.required_budget is not None:
            cure = f"A budget of about {result.required_budget:,} calls should meet it."
        warn(
            f"The tolerance was not met within the budget of {budget:,} calls. {cure} A derivative "
            f"near zero needs atol. The worst is at {result._furthest(goal.rtol, goal.atol)}."
        )


def _least(steps: Array, places: Indices, outputs: Outputs, names: Names) -> tuple[str, float, str]:
    """Return who has the narrowest of `steps`, that step, and its coordinate."""
    output, index = map(int, np.unravel_index(np.nanargmin(steps), steps.shape))
    name = (outputs.names or range(len(steps)))[output]
    return (
        f"Output {name!r} of func" if len(steps) > 1 else "func",
        steps[output, index],
        names.of(places[index]),
    )
