"""Plots of an optimizer's path."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from pcgrad._optimizer.printing import BAND
from pcgrad._tuning.chart import Chart, Track
from pcgrad._typing import Array
from pcgrad.plotting.calls import CALLS, draw_calls, set_range, value_limits
from pcgrad.plotting.display import (
    Display,
    axes_or_new,
    literal,
)

# A column holds this many panels, or more if the figure would be too wide. Each has this width and
# height in inches.
_MOST_PANELS, _PANEL = 6, (3.2, 1.2)
# A positive path that spans this factor gets a logarithmic axis.
_LOG_RANGE = 30.0
# A name of this length no longer fits beside a panel at full size.
_LONG_NAME = 14


def plot_optimization(result: Any, *, ax: Any = None) -> Display:
    """Plot the estimated value at each iterate of a `PCSPSA` run against the calls spent.

    The band is two standard errors. A run of `tune` also shows each call and the start's level.
    Its calls that failed, or lie far beyond the others, are marked at the edge.

    Parameters
    ----------
    result : scipy.optimize.OptimizeResult
        From `PCSPSA`, `PCSPSAOptimizer` or `tune`.
    ax : matplotlib.axes.Axes or None

    Returns
    -------
    Display
        With the artists "value", "band" and "result", and for `tune` also "calls", "beyond",
        "failed" and "start".
    """
    history, ax = _history(result), axes_or_new(ax)
    calls, value, error = (history[name] for name in ("nfev", "fun", "fun_stderr"))
    chart = result.get("_chart")
    artists = {} if chart is None else _tuning_calls(ax, result, chart)
    if ax.get_yscale() == "log":
        # An estimate may be negative where no call is.
        value = np.where(value > 0, value, np.nan)
    (line,) = ax.plot(calls, value, ".-", label="iterates" if chart is None else "best so far")
    band = ax.fill_between(
        calls, value - 2 * error, value + 2 * error, color=line.get_color(), alpha=0.25, linewidth=0
    )
    label = f"result, {result.fun:.4g} ± {2 * result.fun_stderr:.2g} (two errors)"
    final = ax.errorbar(result.nfev, result.fun, 2 * result.fun_stderr, fmt="o", label=label)
    ax.set(xlabel="calls", ylabel="estimated value" if chart is None else "value")
    # Inside the axes it would hide calls.
    above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 3, "frameon": False}
    ax.legend(**({} if chart is None else above | {"fontsize": "small", "columnspacing": 1}))
    return Display(ax, ax.figure, {"value": line, "band": band, "result": final, **artists})


def _tuning_calls(ax: Any, result: Any, chart: Chart) -> dict[str, Any]:
    """Draw the calls and the start's level, and set the axis to suit them."""
    values = np.array(result.trials["value"], dtype=np.float64)
    low, high = value_limits(chart, values, [result.fun, chart.start])
    # A cost that falls by decades would lie flat on the axis.
    if chart.sign > 0 and low > 0 and chart.median > _LOG_RANGE * result.fun > 0:
        ax.set_yscale("log")
    artists = draw_calls(ax, np.arange(1.0, len(values) + 1), values, (low, high), chart.sign)
    label = "_" * math.isnan(chart.start) + f"start, {chart.start:.4g}"
    label += " (off the scale)" * (not low <= chart.start <= high)
    return artists | {"start": ax.axhline(chart.start, color="0.2", ls="--", lw=1, label=label)}


def plot_parameters(result: Any, *, names: Sequence[str] | None = None, ax: Any = None) -> Display:
    """Plot each parameter's path in a `PCSPSA` run, with the band that may hold the minimum.

    The band is 1.96 times `x_stderr`. It fills the panel where the data could not tell. A run
    of `tune` also shows each call and the start, over the whole range and on its scale. A parameter
    that exists at no iterate is left out.

    Parameters
    ----------
    result : scipy.optimize.OptimizeResult
        From `PCSPSA`, `PCSPSAOptimizer` or `tune`.
    names : sequence of str, optional
        One for each coordinate. By default those of `params`, if the result has them.
    ax : matplotlib.axes.Axes, a sequence of them, or None
        One for each coordinate, or one for all. By default each gets a panel.

    Returns
    -------
    Display
        With the lists of artists "paths" and "bands", and for `tune` also "calls" and "starts" if
        each parameter has a panel. Its `ax_` is an array, unless one was given.
    """
    history = _history(result)
    chart, iterates = result.get("_chart"), history["nfev"]
    if chart is not None:
        own = {
            name: track
            for name, track in chart.tracks.items()
            if name in result.params or not np.isnan(track.path).all()
        }
        tracks = {name: (track.path, track.path_stderr) for name, track in own.items()}
    else:
        keys = result.get("params") or [f"x[{k}]" for k in range(len(result.x))]
        paths = zip(history["x"].T, history["x_stderr"].T, strict=True)
        tracks = dict(zip(keys, paths, strict=True))
    dim, labels = len(tracks), [*map(literal, tracks if names is None else names)]
    ax = _new_panels(dim) if (is_new := ax is None) else ax
    panels = np.ravel(ax)
    if len(labels) != dim or len(panels) not in {1, dim}:
        raise ValueError(f"names and ax must have one entry for each of the {dim} coordinates.")
    artists, alone = defaultdict(list), len(panels) == dim
    for panel, label, name in zip(np.resize(panels, dim), labels, tracks, strict=True):
        if chart is not None and alone:
            drawn = _tuned_path(panel, iterates, own[name], len(result.trials["value"]))
        else:
            drawn = _path(panel, iterates, *tracks[name], alone=alone)
        drawn["paths"].set_label(label)
        for kind, artist in drawn.items():
            artists[kind].append(artist)
        if alone:
            panel.set(ylabel=label)
    panels[-1].set(xlabel="calls")
    if not alone:
        panels[0].legend(artists["paths"], labels)
    elif chart is not None and is_new:
        _label_tuning(panels, artists)
    return Display(ax, panels[0].figure, dict(artists))


def _new_panels(count: int) -> Any:
    """Return the axes of a new figure, column by column."""
    columns = math.ceil(count / max(_MOST_PANELS, math.sqrt(2 * count)))
    rows = math.ceil(count / columns)
    size = max(_PANEL[0] * columns, 2 * _PANEL[0]) + columns - 1, _PANEL[1] * (rows + 1)
    grid = axes_or_new(None, nrows=rows, ncols=columns, sharex=True, squeeze=False, figsize=size)
    grid = grid.T.ravel()
    for spare in grid[count:]:
        spare.remove()
    for lowest in (*grid[rows - 1 : count : rows], grid[count - 1]):
        lowest.set_xlabel("calls")
        lowest.tick_params(labelbottom=True)
    return grid[:count]


def _label_tuning(panels: Any, artists: dict[str, Any]) -> None:
    """Give the figure a legend, and make the names fit."""
    kinds = {
        "calls": "calls",
        "paths": "best so far",
        "bands": "may hold the best",
        "starts": "start",
    }
    handles = [artists[kind][0] for kind in kinds]
    figure = panels[0].figure
    figure.legend(handles, kinds.values(), loc="outside upper center", ncols=4, frameon=False)
    for panel in panels:
        panel.yaxis.label.set_fontsize(
            "medium" if len(panel.get_ylabel()) < _LONG_NAME else "small"
        )


def _tuned_path(ax: Any, iterates: Array, track: Track, count: int) -> dict[str, Any]:
    """Draw a parameter of `tune` in the last `count` calls, with its path, band and start."""
    set_range(ax.yaxis, track)
    own = track.calls[len(track.calls) - count :]
    (calls,) = ax.plot(1 + np.arange(count), own, **CALLS)
    (path,) = ax.plot(iterates, track.path, ".-", drawstyle="steps-post", markersize=4)
    half = BAND * track.path_stderr
    with np.errstate(over="ignore"):
        factors = np.exp(half / track.path) if track.is_log else None
        ends = (
            [track.path - half, track.path + half]
            if factors is None
            else [track.path / factors, track.path * factors]
        )
    style = {"color": path.get_color(), "alpha": 0.15, "linewidth": 0, "step": "post"}
    band = ax.fill_between(iterates, *np.clip(ends, *ax.get_ylim()), **style)
    start = ax.axhline(track.start, color="0.2", linestyle="--", linewidth=1)
    return {"paths": path, "bands": band, "calls": calls, "starts": start}


def _path(ax: Any, calls: Array, path_x: Array, stderr: Array, alone: bool) -> dict[str, Any]:
    """Draw one parameter's path and its band. If it is `alone`, it sets the axis too."""
    half, x = BAND * stderr, path_x[~np.isnan(path_x)]
    known = half[np.isfinite(half)]
    # An infinite band would leave no room to see the path.
    room = max(np.ptp(x) if len(x) else 0, 2 * np.median(known) if len(known) else 0) or 1.0
    low, high = (x.min() - room / 2, x.max() + room / 2) if len(x) else (0, 1)
    if alone and len(x) and x.max() > _LOG_RANGE * x.min() > 0:
        ax.set_yscale("log")
        low = x.min() / 2
    if alone:
        ax.set_ylim(low, high)
    (path,) = ax.plot(calls, path_x, ".-")
    style = {"color": path.get_color(), "alpha": 0.25, "linewidth": 0}
    ends = np.maximum(path_x - half, low), np.minimum(path_x + half, high)
    return {"paths": path, "bands": ax.fill_between(calls, *ends, **style)}


def _history(result: Any) -> Any:
    if not {"x", "_chart"} & set(result) or "history" not in result:
        raise ValueError(
            "result has no history: pass the result of PCSPSA, PCSPSAOptimizer or tune."
        )
    return result.history
