"""Plots of a fit to data."""

from __future__ import annotations

from typing import Any

import numpy as np

from pcgrad.plotting.display import (
    Display,
    axes_or_new,
    draw_intervals,
)

# Data are drawn this far to the right of their fit, so that the two bars do not hide each other.
_BESIDE = 0.15


def plot_fit(result: Any, *, ax: Any = None) -> Display:
    """Plot the outputs of a fit with `observed` beside the data. Bars are two standard errors.

    Parameters
    ----------
    result : scipy.optimize.OptimizeResult
        From `PCSPSA` or `PCSPSAOptimizer`.
    ax : matplotlib.axes.Axes or None

    Returns
    -------
    Display
        With the artists "fitted" and "observed".
    """
    if "observed" not in result:
        raise ValueError("result is no fit to data: pass that of a run with observed.")
    ax, places = axes_or_new(ax), np.arange(len(result.outputs))
    names = result.output_names or range(len(places))
    fitted = draw_intervals(ax, result.outputs, 2 * result.outputs_stderr, names)
    fitted.set_label("fitted")
    observed = ax.errorbar(
        places + _BESIDE, result.observed, 2 * result.observed_stderr, fmt="x", label="observed"
    )
    ax.set(xlabel="output", title=f"misfit {result.fun:.3g} ± {2 * result.fun_stderr:.2g}")
    ax.legend()
    return Display(ax, ax.figure, {"fitted": fitted, "observed": observed})
