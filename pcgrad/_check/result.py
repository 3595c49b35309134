"""The outcome of a gradient check."""

from __future__ import annotations

from dataclasses import dataclass

from pcgrad._gradient.result import GradientResult
from pcgrad._gradient.table import brief
from pcgrad._typing import Array, Indices


@dataclass(frozen=True, eq=False, repr=False)
class GradientCheck:
    """The outcome of `check_gradient`. It is true only if it passed, and prints as a report.

    Attributes
    ----------
    verdict : {"pass", "fail", "inconclusive"}
    relative_error : float
        The estimate of ``norm(grad - true) / norm(true)``.
    interval : tuple of float
        Limits that hold the relative error with a confidence of at least 95%.
    worst_coordinates : ndarray of int
        Up to five coordinates whose disagreement stands out from the noise, the largest first.
    required_budget : int or None
        If inconclusive, a budget that should settle it; None if there is no telling.
    nfev : int
        Calls made.
    n_directions : int or None
        The number of random directions tested; None if every coordinate was.
    claimed : ndarray
        The gradient under test, or its slopes along the random directions.
    measured : GradientResult
        The last look's estimate of the same.
    worst_output : int or None
        With several outputs, the one that decided the verdict. `relative_error`, `interval` and
        `worst_coordinates` are about that one.
    """

    verdict: str
    relative_error: float
    interval: tuple[float, float]
    worst_coordinates: Indices
    required_budget: int | None
    nfev: int
    n_directions: int | None
    claimed: Array
    measured: GradientResult
    worst_output: int | None = None

    def __bool__(self) -> bool:
        return self.verdict == "pass"

    def __repr__(self) -> str:
        low, high = self.interval
        lines = [
            f"Gradient check: {self.verdict}. The relative error is {self.relative_error:.2g} "
            f"(between {low:.2g} and {high:.2g}), from {self.nfev} calls."
        ]
        if self.worst_output is not None:
            name = self.measured._axes["output"][self.worst_output]
            lines.append(f"That is for output {name!r}, which agrees least.")
        if self.verdict != "pass" and len(self.worst_coordinates):
            lines.append(f"Coordinates most at fault: {brief(self.worst_coordinates)}.")
        if self.required_budget is not None:
            lines.append(f"A budget of about {self.required_budget:,} calls should settle it.")
        elif self.verdict == "inconclusive":
            lines.append("A gradient of zero has no relative error: pass atol, or move x.")
        if self.n_directions is not None:
            lines.append(
                f"Tested along {self.n_directions} random directions. They can miss a fault in "
                "coordinates that carry little of the gradient's length, and point to the "
                "coordinates at fault only if those are few."
            )
        return "\n".join(lines)
