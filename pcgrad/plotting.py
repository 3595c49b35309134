"""Plots of pcgrad's results. They need matplotlib, which the ``plot`` extra installs.

As with scikit-learn's displays, each function draws on `ax`, or on a new figure, and returns an
object that holds the axes and the artists.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcgrad._check import GradientCheck
from pcgrad._gradient.estimators import PCGradientEstimator
from pcgrad._gradient.result import GradientResult
from pcgrad._gradient.table import Axes
from pcgrad._typing import Array

__all__ = [
    "Display",
    "plot_calibration",
    "plot_check",
    "plot_gradient",
    "plot_optimization",
    "plot_parameters",
]

# The fit is drawn up to this multiple of the chosen step, and the axis starts this far below it.
# Steps beyond the square of the first are left out, since their quotients may dwarf the rest.
_FIT_REACH, _AXIS_REACH = 4.0, 6.0
# Enough points for a smooth curve.
_CURVE_POINTS = 100
# More names than this would overlap on an axis.
_MOST_NAMES = 30
# A column holds this many panels, each of this width and height in inches.
_MOST_PANELS, _PANEL = 6, (3.2, 1.2)
# Standard errors in a 95% band.
_BAND = 1.96


@dataclass(frozen=True)
class Display:
    """What a plot drew.

    Attributes
    ----------
    ax_ : matplotlib.axes.Axes
    figure_ : matplotlib.figure.Figure
    artists_ : dict
        The artists, under the names that the plotting function lists.
    """

    ax_: Any
    figure_: Any
    artists_: dict[str, Any]


def plot_calibration(
    estimator: PCGradientEstimator,
    *,
    coordinate: int | str = 0,
    output: int | str = 0,
    point: int = 0,
    ax: Any = None,
) -> Display:
    """Plot a pilot's difference quotients against the step, with the fit and the chosen step.

    On the left the noise rules, and on the right the bias. Bars are two standard errors. It makes
    no calls.

    Parameters
    ----------
    estimator : PCGradientEstimator
        A fitted one.
    coordinate, output : int or str, default 0
        Which derivative, by number or by name.
    point : int, default 0
        At which of the fitted points.
    ax : matplotlib.axes.Axes or None

    Returns
    -------
    Display
        With the artists "quotients", "fit" and "step".
    """
    labels = estimator._labels()
    place = [_place(labels, "point", point), _place(labels, "output", output)]
    place.append(_place(labels, "input", coordinate, "coordinate"))
    pilot, step, curvature = estimator._pilot_of(*place)
    ax = _axes(ax)
    near = pilot.steps <= max(_FIT_REACH * step, pilot.steps[0])
    corrected = pilot.quotients - curvature * pilot.steps**pilot.order
    errors = np.maximum(pilot.errors, np.finfo(float).tiny)[near]
    slope = np.average(corrected[near], weights=(errors.min() / errors) ** 2)
    shown = pilot.steps >= min(step / _AXIS_REACH, pilot.steps[-1])
    shown &= pilot.steps <= max(_FIT_REACH**2 * step, pilot.steps[shown][0])
    grid = np.geomspace(min(pilot.steps[shown][0], step), _FIT_REACH * step, _CURVE_POINTS)
    grid = grid[grid <= max(pilot.steps[-1], step)]
    artists = {
        "quotients": ax.errorbar(
            pilot.steps[shown],
            pilot.quotients[shown],
            2 * pilot.errors[shown],
            fmt="o",
            label="pilot",
        ),
        "fit": ax.plot(grid, slope + curvature * grid**pilot.order, label="fit")[0],
        "step": ax.axvline(step, color="gray", linestyle="--", label=f"chosen step, {step:.2g}"),
    }
    name = labels["input"][place[2]]
    ax.set(
        xscale="log",
        xlabel=_text(f"step in {name}") if isinstance(name, str) else "step",
        ylabel="difference quotient",
    )
    _name_output(ax, labels, place[1])
    # The default labels of a short logarithmic axis run into each other.
    ax.locator_params(axis="x", subs=(1, 3))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    ax.legend()
    return Display(ax, ax.figure, artists)


def plot_gradient(
    result: GradientResult,
    *,
    level: float = 0.95,
    point: int = 0,
    output: int | str = 0,
    ax: Any = None,
) -> Display:
    """Plot each partial derivative with its confidence interval.

    Parameters
    ----------
    result : GradientResult
    level : float in (0, 1), default 0.95
    point : int, default 0
        The row to plot, if the result holds several points.
    output : int or str, default 0
        The output to plot, by number or by name. Each has units of its own, and so needs own axes.
    ax : matplotlib.axes.Axes or None

    Returns
    -------
    Display
        With the artists "gradient" and "zero".
    """
    labels = result._axes
    place = _place(labels, "point", point), _place(labels, "output", output)
    shape = -1, len(labels.get("output", [0])), len(labels["input"])
    values, half_widths = (
        np.reshape(a, shape)[place] for a in (result.gradient, result._half_width(level))
    )
    ax = _axes(ax)
    artists = {
        "gradient": _intervals(ax, values, half_widths, labels["input"]),
        "zero": ax.axhline(0, color="gray", linewidth=0.8),
    }
    _name_output(ax, labels, place[1])
    ax.set(xlabel="coordinate", ylabel=f"derivative, {100 * level:g}% interval")
    return Display(ax, ax.figure, artists)


def plot_optimization(result: Any, *, ax: Any = None) -> Display:
    """Plot the estimated value at each iterate of a `PCSPSA` run against the calls spent.

    The band is two standard errors.

    Parameters
    ----------
    result : scipy.optimize.OptimizeResult
        From `PCSPSA` or `PCSPSAOptimizer`.
    ax : matplotlib.axes.Axes or None

    Returns
    -------
    Display
        With the artists "value", "band" and "result".
    """
    history, ax = _history(result), _axes(ax)
    calls, value, error = (history[name] for name in ("nfev", "fun", "fun_stderr"))
    (line,) = ax.plot(calls, value, ".-", label="iterates")
    band = ax.fill_between(
        calls, value - 2 * error, value + 2 * error, color=line.get_color(), alpha=0.25, linewidth=0
    )
    label = f"result, {result.fun:.4g} ± {2 * result.fun_stderr:.2g}"
    final = ax.errorbar(result.nfev, result.fun, 2 * result.fun_stderr, fmt="o", label=label)
    ax.set(xlabel="calls", ylabel="estimated value")
    ax.legend()
    return Display(ax, ax.figure, {"value": line, "band": band, "result": final})


def plot_parameters(result: Any, *, names: Sequence[str] | None = None, ax: Any = None) -> Display:
    """Plot each parameter's path in a `PCSPSA` run, with the band that may hold the minimum.

    The band is 1.96 times `x_stderr`. It fills the panel where the data could not tell.

    Parameters
    ----------
    result : scipy.optimize.OptimizeResult
        From `PCSPSA` or `PCSPSAOptimizer`.
    names : sequence of str, optional
        One for each coordinate.
    ax : matplotlib.axes.Axes, a sequence of them, or None
        One for each coordinate, or one for all. By default each gets a panel.

    Returns
    -------
    Display
        With the lists of artists "paths" and "bands". Its `ax_` is an array, unless one was given.
    """
    history, dim = _history(result), len(result.x)
    labels = [f"x[{k}]" for k in range(dim)] if names is None else [*map(_text, names)]
    if ax is None:
        columns = math.ceil(dim / _MOST_PANELS)
        rows = math.ceil(dim / columns)
        size = max(_PANEL[0] * columns, 2 * _PANEL[0]), _PANEL[1] * (rows + 1)
        grid = _axes(
            None, nrows=rows, ncols=columns, sharex=True, squeeze=False, figsize=size
        ).T.ravel()
        ax = grid[:dim]
        for spare in grid[dim:]:
            spare.remove()
    panels = np.ravel(ax)
    if len(labels) != dim or len(panels) not in {1, dim}:
        raise ValueError(f"names and ax must have one entry for each of the {dim} coordinates.")
    calls, paths, bands = history["nfev"], [], []
    for k, panel in enumerate(np.resize(panels, dim)):
        x, half = history["x"][:, k], _BAND * history["x_stderr"][:, k]
        known = half[np.isfinite(half)]
        # An infinite band would leave no room to see the path.
        room = max(np.ptp(x) if len(x) else 0, 2 * np.median(known) if len(known) else 0) or 1.0
        low, high = (x.min() - room / 2, x.max() + room / 2) if len(x) else (0, 1)
        paths += panel.plot(calls, x, ".-", label=labels[k])
        style = {"color": paths[-1].get_color(), "alpha": 0.25, "linewidth": 0}
        bands.append(
            panel.fill_between(calls, np.fmax(x - half, low), np.fmin(x + half, high), **style)
        )
        if len(panels) == dim:
            panel.set(ylabel=labels[k], ylim=(low, high))
    panels[-1].set(xlabel="calls")
    if len(panels) < dim:
        panels[0].legend(paths, labels)
    return Display(ax, panels[0].figure, {"paths": paths, "bands": bands})


def plot_check(check: GradientCheck, *, level: float = 0.95, ax: Any = None) -> Display:
    """Plot how far each claimed derivative lies from the measured one, with the interval.

    An interval that misses zero marks a disagreement. Of several outputs, the worst is shown.

    Parameters
    ----------
    check : GradientCheck
    level : float in (0, 1), default 0.95
    ax : matplotlib.axes.Axes or None

    Returns
    -------
    Display
        With the artists "differences", "zero" and "worst".
    """
    ax = _axes(ax)
    measured, row = check.measured, check.worst_output or 0
    differences = np.atleast_2d(check.claimed - measured.gradient)[row]
    half_widths = np.atleast_2d(measured._half_width(level))[row]
    of = "" if check.worst_output is None else f" in output {measured._axes['output'][row]}"
    by_coordinate = check.n_directions is None
    worst = check.worst_coordinates if by_coordinate and not check else check.worst_coordinates[:0]
    artists = {
        "differences": _intervals(ax, differences, half_widths, measured._axes["input"]),
        "zero": ax.axhline(0, color="gray", linewidth=0.8),
        "worst": ax.plot(worst, differences[worst], "o", color="tab:red", zorder=3)[0],
    }
    ax.set(
        xlabel="coordinate" if by_coordinate else "random direction",
        ylabel="claimed minus measured",
        title=_text(f"{check.verdict}: relative error {check.relative_error:.2g}{of}"),
    )
    return Display(ax, ax.figure, artists)


def _history(result: Any) -> Any:
    if "history" not in result:
        raise ValueError("result has no history: pass the result of PCSPSA or PCSPSAOptimizer.")
    return result.history


def _axes(ax: Any, **grid: Any) -> Any:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("pcgrad's plots need matplotlib: pip install matplotlib") from error
    return plt.subplots(layout="constrained", **grid)[1]


def _place(labels: Axes, axis: str, chosen: int | str, name: str = "") -> int:
    """Return the place on an axis that a number or a label names."""
    known = list(labels.get(axis, [0]))
    if isinstance(chosen, str) and chosen in known:
        return known.index(chosen)
    if chosen not in range(-len(known), len(known)):
        names = f", or one of {known}" if isinstance(known[0], str) else ""
        raise ValueError(
            f"{name or axis} must be a whole number from 0 to {len(known) - 1}{names}; got "
            f"{chosen!r}."
        )
    return int(chosen) % len(known)


def _text(name: object) -> str:
    """Return a name that matplotlib shows as it is, and does not take for mathematics."""
    return str(name).replace("$", r"\$")


def _name_output(ax: Any, labels: Axes, output: int) -> None:
    if "output" in labels:
        ax.set_title(_text(f"output {labels['output'][output]}"))


def _intervals(ax: Any, values: Array, half_widths: Array, names: Sequence[Any]) -> Any:
    if isinstance(names, range) or len(names) > _MOST_NAMES:
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    else:
        ax.set_xticks(range(len(names)), map(_text, names), rotation=30, ha="right")
    return ax.errorbar(
        np.arange(len(values)), values, half_widths, fmt="o", markersize=4, capsize=3
    )
