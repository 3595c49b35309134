"""Plots of derivatives: their calibration, their intervals and their checks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pcgrad._check import GradientCheck
from pcgrad._gradient.estimators import PCGradientEstimator
from pcgrad._gradient.result import Axes, GradientResult
from pcgrad._typing import Array
from pcgrad.plotting.display import (
    MOST_NAMES,
    Display,
    axes_or_new,
    literal,
    name_ticks,
)

# The fit is drawn up to this multiple of the chosen step, and the axis starts this far below it.
# Steps beyond the square of the first are left out, since their quotients may dwarf the rest.
_FIT_REACH, _AXIS_REACH = 4.0, 6.0
# Enough points for a smooth curve.
_CURVE_POINTS = 100
# A heat map with more rows or columns has no room for numbers.
_MOST_NUMBERS = 12
# It marks what the noise leaves in doubt, also in print without colour.
_HATCH = "///"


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
    if isinstance(estimator, GradientResult):
        raise TypeError("plot_calibration needs the fitted estimator, and not its result.")
    labels = estimator._labels()
    place = [_place(labels, "point", point), _place(labels, "output", output)]
    place.append(_place(labels, "input", coordinate, "coordinate"))
    pilot, step, curvature = estimator._pilot_of(*place)
    ax = axes_or_new(ax)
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
        xlabel=literal(f"step in {name}") if isinstance(name, str) else "step",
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
    output: int | str | None = None,
    relative: bool = False,
    ax: Any = None,
) -> Display:
    """Plot each partial derivative with its confidence interval, or the elasticities.

    Parameters
    ----------
    result : GradientResult
    level : float in (0, 1), default 0.95
    point : int, default 0
        The row to plot, if the result holds several points.
    output : int or str, optional
        The output to plot, by number or by name. By default the first, or with `relative` all.
    relative : bool, default False
        Plot the slopes times ``x / value``, which can be compared: as a tornado chart for one
        output, and as a heat map for several. Those whose interval holds zero are hatched.
    ax : matplotlib.axes.Axes or None

    Returns
    -------
    Display
        With the artists "gradient", "zero" unless it is a heat map, and with `relative` the list
        "doubtful".
    """
    if isinstance(result, PCGradientEstimator):
        raise TypeError("plot_gradient needs the estimator's result: pass estimator.estimate().")
    result, labels = result._relative() if relative else result, result._axes
    row, column = _place(labels, "point", point), _place(labels, "output", output or 0)
    shape = -1, len(labels.get("output", [0])), len(labels["input"])
    values, half_widths = (
        np.reshape(a, shape)[row] for a in (result.gradient, result._half_width(level))
    )
    ax = axes_or_new(ax)
    if relative and output is None and len(values) > 1:
        return Display(ax, ax.figure, _heat_map(ax, values, half_widths, labels, level))
    values, half_widths = values[column], half_widths[column]
    _name_output(ax, labels, column)
    if relative:
        return Display(ax, ax.figure, _tornado(ax, values, half_widths, labels["input"], level))
    artists = {
        "gradient": _intervals(ax, values, half_widths, labels["input"]),
        "zero": ax.axhline(0, color="gray", linewidth=0.8),
    }
    ax.set(xlabel="coordinate", ylabel=f"derivative, {100 * level:g}% interval")
    return Display(ax, ax.figure, artists)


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
    ax = axes_or_new(ax)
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
        title=literal(f"{check.verdict}: relative error {check.relative_error:.2g}{of}"),
    )
    return Display(ax, ax.figure, artists)


def _tornado(
    ax: Any, values: Array, half_widths: Array, names: Sequence[Any], level: float
) -> dict[str, Any]:
    order = np.argsort(np.nan_to_num(np.abs(values), nan=-1))[-MOST_NAMES:]
    values, half_widths = np.where(np.isfinite(values), values, np.nan)[order], half_widths[order]
    colors = np.where(values > 0, "tab:red", "tab:blue")
    errors = np.where(np.isfinite(half_widths), half_widths, np.nan)
    bars = ax.barh(range(len(order)), values, xerr=errors, color=colors, capsize=3)
    clear = np.abs(values) > half_widths
    doubtful = [bar for bar, is_clear in zip(bars, clear, strict=True) if not is_clear]
    for bar in doubtful:
        bar.set(hatch=_HATCH, facecolor="white", edgecolor="gray")
    ax.set_yticks(range(len(order)), [literal(names[k]) for k in order])
    ax.set_xlabel(f"elasticity, {100 * level:g}% interval; hatched if that holds zero")
    zero = ax.axvline(0, color="gray", linewidth=0.8)
    return {"gradient": bars, "zero": zero, "doubtful": doubtful}


def _heat_map(
    ax: Any, values: Array, half_widths: Array, labels: Axes, level: float
) -> dict[str, Any]:
    clear = np.abs(values) > half_widths
    # A doubtful ratio may be huge, and must not set the colours.
    most = np.abs(values[clear]).max(initial=0) or 1.0
    shown = np.ma.masked_invalid(values)
    image = ax.imshow(shown, cmap="RdBu_r", vmin=-most, vmax=most, aspect="auto")
    style = {"hatch": _HATCH, "fill": False, "edgecolor": "gray", "linewidth": 0}
    rows, columns = np.nonzero(~clear)
    doubtful = list(ax.bar(columns, 1, 1, rows - 0.5, **style))
    for (row, column), value in np.ndenumerate(
        values if max(values.shape) <= _MOST_NUMBERS else np.empty((0, 0))
    ):
        box = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
        ax.text(column, row, f"{value:.2g}", ha="center", va="center", bbox=box)
    name_ticks(ax.xaxis, labels["input"], rotation=30, ha="right")
    name_ticks(ax.yaxis, labels["output"])
    ax.set(
        xlabel="input", ylabel="output", xlim=image.get_extent()[:2], ylim=image.get_extent()[2:]
    )
    label = f"elasticity\nhatched if its {100 * level:g}% interval holds zero"
    ax.figure.colorbar(image, ax=ax, label=label)
    return {"gradient": image, "doubtful": doubtful}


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


def _name_output(ax: Any, labels: Axes, output: int) -> None:
    if "output" in labels:
        ax.set_title(literal(f"output {labels['output'][output]}"))


def _intervals(ax: Any, values: Array, half_widths: Array, names: Sequence[Any]) -> Any:
    """Draw a named point with its error bar for each of the `values`."""
    name_ticks(ax.xaxis, names, rotation=30, ha="right")
    return ax.errorbar(
        np.arange(len(values)), values, half_widths, fmt="o", markersize=4, capsize=3
    )
