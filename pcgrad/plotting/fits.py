"""Plots of a fit to data."""

from __future__ import annotations

from typing import Any

import numpy as np

from pcgrad._typing import Array
from pcgrad.plotting.display import MOST_NAMES, Display, axes_or_new, literal, name_ticks

# Data are drawn this far to the right of their fit, so that the two bars do not hide each other.
_BESIDE = 0.15
# The residuals' panel has this share of the height of the outputs' panel.
_LOWER_PANEL = 0.6
# The band holds 95% of the residuals of a true model.
_BAND = 2.0
# Residuals up to this size are drawn evenly, and larger ones in logarithms.
_EVEN_RESIDUALS = 5.0
# The outputs are drawn in logarithms if the largest is this many times their lower quartile, which
# would then be flattened against the axis.
_UNLIKE = 50.0


def plot_fit(result: Any, *, ax: Any = None) -> Display:
    """Plot the outputs of a fit beside the data, and below them the residuals in standard errors.

    Bars and the band are two standard errors. The residual that lies furthest out is named.

    Parameters
    ----------
    result : scipy.optimize.OptimizeResult
        From `PCSPSA` or `PCSPSAOptimizer`, with `observed`.
    ax : matplotlib.axes.Axes or None
        Its lower part is given to the residuals.

    Returns
    -------
    Display
        With the outputs' axes, and the artists "fitted", "observed" and "residuals".
    """
    if "observed" not in result:
        raise ValueError("result is no fit to data: pass that of a run with observed.")
    ax, lower = _panels(ax)
    places = np.arange(len(result.outputs))
    is_dense = len(places) > MOST_NAMES
    style = {"markersize": 2, "elinewidth": 0.3} if is_dense else {"markersize": 4, "capsize": 3}
    fitted = ax.errorbar(
        places,
        result.outputs,
        2 * result.outputs_stderr,
        fmt="o",
        label="fitted",
        zorder=3,
        **style,
    )
    observed = ax.errorbar(
        places + _BESIDE * (not is_dense),
        result.observed,
        2 * result.observed_stderr,
        fmt="x",
        label="observed",
        **style,
    )
    _set_scale(ax, np.append(result.outputs, result.observed))
    chance = "" if np.isnan(result.p_value) else f", p = {result.p_value:.2g}"
    ax.set_title(f"misfit {result.fun:.4g} on {result.dof} degrees of freedom{chance}")
    ax.tick_params(labelbottom=False)
    ax.legend()
    names = result.output_names or range(len(places))
    residuals = _draw_residuals(lower, result.residuals, names, style["markersize"])
    return Display(ax, ax.figure, {"fitted": fitted, "observed": observed, "residuals": residuals})


def _panels(ax: Any) -> Any:
    if ax is None:
        return axes_or_new(None, nrows=2, sharex=True, height_ratios=[1, _LOWER_PANEL])
    from mpl_toolkits.axes_grid1 import make_axes_locatable

    size = f"{100 * _LOWER_PANEL}%"
    return ax, make_axes_locatable(ax).append_axes("bottom", size, pad="5%", sharex=ax)


def _set_scale(ax: Any, values: Array) -> None:
    values = values[np.isfinite(values)]
    if not len(sizes := np.abs(values[values != 0])):
        return
    if sizes.max() > _UNLIKE * (small := np.quantile(sizes, 0.25)):
        # Far smaller values, such as the tail of a peak, would take up all the decades.
        ax.set_yscale(
            "symlog", linthresh=max(sizes.min(), small / _UNLIKE, sizes.max() / _UNLIKE**5)
        )
        if values.min() >= 0:
            ax.set_ylim(bottom=values.min() / 2)


def _draw_residuals(ax: Any, residuals: Array, names: Any, markersize: float) -> Any:
    ax.axhspan(-_BAND, _BAND, color="0.9")
    ax.axhline(0, color="0.5", linewidth=0.8)
    (points,) = ax.plot(residuals, "o", markersize=markersize)
    sizes = np.nan_to_num(np.abs(residuals))
    if (largest := sizes.max(initial=0)) > 2 * _EVEN_RESIDUALS:
        ax.set_yscale("symlog", linthresh=_EVEN_RESIDUALS, linscale=2)
        marks = np.append(_BAND, 10.0 ** np.arange(1, np.log10(largest) + 0.3))
        ax.yaxis.set_ticks(np.append(-marks, marks))
        ax.yaxis.set_major_formatter("{x:g}")
    if largest > _BAND:
        worst = int(sizes.argmax())
        side = 1 if worst < len(sizes) / 2 else -1
        ax.annotate(
            literal(names[worst]),
            (worst, residuals[worst]),
            (5 * side, 0),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            va="center",
        )
    ax.margins(y=0.1)
    name_ticks(ax.xaxis, names, rotation=30, ha="right")
    ax.set(xlabel="output", ylabel="residual / error")
    return points
