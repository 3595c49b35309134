"""Plots of an optimizer's path."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pcgrad._typing import Array
from pcgrad.plotting.display import (
    Display,
    axes_or_new,
    literal,
)

# A column holds this many panels, each of this width and height in inches.
_MOST_PANELS, _PANEL = 6, (3.2, 1.2)
# Standard errors in a 95% band.
_BAND = 1.96
# A positive path that spans this factor gets a logarithmic axis.
_LOG_RANGE = 30.0


def plot_optimization(result: Any, *, ax: Any = None) -> Display:
    """Plot the estimated value at each iterate of a `PCSPSA` run against the calls spent.

    The band is two standard errors.

    Parameters
    ----------
    result : scipy.optimize.OptimizeResult
        From `PCSPSA`, `PCSPSAOptimizer` or `tune`.
    ax : matplotlib.axes.Axes or None

    Returns
    -------
    Display
        With the artists "value", "band" and "result".
    """
    history, ax = _history(result), axes_or_new(ax)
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

    The band is 1.96 times `x_stderr`. It fills the panel where the data could not tell. A
    parameter of `tune` that exists at no iterate is left out.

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
        With the lists of artists "paths" and "bands". Its `ax_` is an array, unless one was given.
    """
    history = _history(result)
    if "params" in history:
        tracks = {
            name: track
            for name, track in history["params"].items()
            if name in result.params or any(own is not None for own in track)
        }
        errors = [history["params_stderr"][name] for name in tracks]
    else:
        own = result.get("params") or [f"x[{k}]" for k in range(len(result.x))]
        tracks = dict(zip(own, history["x"].T, strict=True))
        errors = history["x_stderr"].T
    dim, labels = len(tracks), [*map(literal, tracks if names is None else names)]
    if ax is None:
        columns = math.ceil(dim / _MOST_PANELS)
        rows = math.ceil(dim / columns)
        size = max(_PANEL[0] * columns, 2 * _PANEL[0]), _PANEL[1] * (rows + 1)
        grid = axes_or_new(
            None, nrows=rows, ncols=columns, sharex=True, squeeze=False, figsize=size
        ).T.ravel()
        ax = grid[:dim]
        for spare in grid[dim:]:
            spare.remove()
    panels = np.ravel(ax)
    if len(labels) != dim or len(panels) not in {1, dim}:
        raise ValueError(f"names and ax must have one entry for each of the {dim} coordinates.")
    artists: dict[str, Any] = {"paths": [], "bands": []}
    for panel, label, track, error in zip(
        np.resize(panels, dim), labels, tracks.values(), errors, strict=True
    ):
        path, band = _path(panel, history["nfev"], track, error, alone=len(panels) == dim)
        path.set_label(label)
        artists["paths"].append(path)
        artists["bands"].append(band)
        if len(panels) == dim:
            panel.set(ylabel=label)
    panels[-1].set(xlabel="calls")
    if len(panels) < dim:
        panels[0].legend(artists["paths"], labels)
    return Display(ax, panels[0].figure, artists)


def _path(ax: Any, calls: Array, track: Any, stderr: Array, alone: bool) -> tuple[Any, Any]:
    """Draw one parameter's path and its band. If it is `alone`, it sets the axis too."""
    if len(track) and np.isnan(stderr).all():
        # A category has no error.
        shown = [literal(getattr(choice, "__name__", choice)) for choice in track]
        choices = list(dict.fromkeys(shown))
        track, stderr = [*map(choices.index, shown)], np.zeros(len(shown))
        if alone:
            ax.set_yticks(range(len(choices)), choices)
    # A parameter that does not exist under an iterate's choices is None, and leaves a gap.
    path_x, half = np.asarray(track, dtype=np.float64), _BAND * stderr
    x = path_x[~np.isnan(path_x)]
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
    return path, ax.fill_between(calls, *ends, **style)


def _history(result: Any) -> Any:
    if "history" not in result:
        raise ValueError(
            "result has no history: pass the result of PCSPSA, PCSPSAOptimizer or tune."
        )
    return result.history
