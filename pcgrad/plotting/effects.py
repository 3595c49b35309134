"""The plot of what each parameter of a tuning run does."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import Any

import numpy as np

from pcgrad._optimizer.printing import BAND, share_text
from pcgrad._tuning.chart import Track
from pcgrad.plotting.calls import draw_calls, set_range, value_limits
from pcgrad.plotting.display import Display, axes_or_new, literal

# A new figure has no more panels than this, each of this width and height in inches.
_MOST_PANELS, _PANEL = 48, (2.7, 2.1)
# It is at least this large, which the legend needs.
_LEAST_SIZE = (6.4, 3.6)
# The calls of one choice are spread over this share of the way to the next, to either side.
_SPREAD = 0.25
# Multiples of this number, less their whole part, are spread evenly.
_GOLDEN = (5**0.5 - 1) / 2


def plot_effects(result: Any, *, ax: Any = None) -> Display:
    """Plot how the mean changes along each parameter of `tune`, the most important first.

    A curve is the mean over all settings of the other parameters, with a 95% band of its change.
    The calls crowd around the best settings, so most of them are better than the curve. A title has
    the importance and its error, or only an upper limit if it may be zero. There are no curves if
    the calls show no effect at all.

    Parameters
    ----------
    result : scipy.optimize.OptimizeResult
        From `tune`.
    ax : matplotlib.axes.Axes, a sequence of them, or None
        A panel for each of the most important parameters. By default all get one, up to 48.

    Returns
    -------
    Display
        With the artists "curves", "bands", "calls", "beyond", "failed" and "answers". Each is a
        dict by name, and the first two have a list with an entry for each range of that name. Its
        `ax_` is an array, unless one was given.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from pcgrad import tune
    >>> def loss(small, large, rng):
    ...     return small + 3 * large + 0.1 * rng.normal()
    >>> result = tune(loss, {"small": (0.0, 1.0), "large": (0.0, 1.0)}, maxfev=60, random_state=0)
    >>> list(plot_effects(result, ax=Figure().subplots(1, 2)).artists_["curves"])
    ['large', 'small']
    """
    if not (isinstance(result, dict) and "_chart" in result):
        raise ValueError(
            "result has no effects of parameters: pass the result of tune, that of Tuner.result(), "
            "or the result_ of PCSearchCV."
        )
    chart, shares, errors = result["_chart"], result["importance"], result["importance_stderr"]
    names = sorted(shares, key=lambda name: (math.isinf(errors[name]), -shares[name]))
    ax = _new_panels(min(len(names), _MOST_PANELS)) if (is_new := ax is None) else ax
    if not 0 < len(panels := np.ravel(ax)) <= len(names):
        raise ValueError(f"ax must have from 1 to {len(names)} panels, one for each parameter.")
    tracks = {name: chart.tracks[name] for name in names[: len(panels)]}
    means = [own.mean for track in tracks.values() for own in track.curves.values()]
    limits = value_limits(chart, chart.values, np.concatenate([[], *means]))
    artists: dict[str, Any] = defaultdict(dict)
    for panel, (name, track) in zip(panels, tracks.items(), strict=True):
        set_range(panel.xaxis, track)
        offsets = _SPREAD * (2 * (np.arange(len(track.calls)) * _GOLDEN % 1) - 1)
        x = track.calls + offsets * (not track.is_ordered)
        # Earlier calls may lie beyond the range.
        x[(track.calls < track.ends[0]) | (track.calls > track.ends[1])] = np.nan
        drawn = draw_calls(panel, x, chart.values, limits, chart.sign) | _curves(panel, track)
        drawn["answers"] = panel.axvline(track.answer, color="tab:orange", lw=1.2, label="answer")
        for kind, artist in drawn.items():
            artists[kind][name] = artist
        share = share_text(shares[name], errors[name], "±")
        panel.set_title(f"importance {share}", fontsize="medium")
        panel.set_xlabel(literal(f"{name} ({track.condition})" if track.condition else name))
        panel.xaxis.label.set_fontweight("bold")
    if is_new:
        left_out = len(names) - len(panels)
        notes = [chart.caveat, f"{left_out} less important are left out." * bool(left_out)]
        _label_figure(panels, " ".join(notes).strip())
    return Display(ax, panels[0].figure, dict(artists))


def _new_panels(count: int) -> Any:
    """Return the axes of a new figure, row by row."""
    rows = math.ceil(count / max(math.ceil(math.sqrt(count)), 3))
    columns = math.ceil(count / rows)
    size = np.maximum(np.multiply(_PANEL, (columns, rows)) + 0.5, _LEAST_SIZE)
    grid = axes_or_new(None, nrows=rows, ncols=columns, sharey=True, squeeze=False, figsize=size)
    for first in grid[:, 0]:
        first.set_ylabel("value")
    for spare in grid.ravel()[count:]:
        spare.remove()
    return grid.ravel()[:count]


def _curves(ax: Any, track: Track) -> dict[str, Any]:
    """Draw the curve of each of a name's ranges, or for a category a bar at each choice."""
    curves, bands = [], []
    # The second colour is the answer's.
    for k, (x, mean, stderr) in enumerate(track.curves.values()):
        style = {"color": f"C{k + bool(k)}", "zorder": 4}
        ends = mean - BAND * stderr, mean + BAND * stderr
        line = {"lw": 2} if track.is_ordered else {"ls": "", "marker": "o"}
        curves += ax.plot(x, mean, label="mean over the others, 95% band", **line, **style)
        if track.is_ordered:
            bands.append(ax.fill_between(x, *ends, alpha=0.25, linewidth=0, **style))
        else:
            bands.append(ax.vlines(x, *ends, alpha=0.35, linewidth=6, **style))
    if len(curves) > 1:
        ax.legend(curves, [*map(literal, track.curves)], fontsize="small")
    return {"curves": curves, "bands": bands}


def _label_figure(panels: Any, note: str) -> None:
    """Give the figure one legend for all panels, and a `note` below them."""
    handles: dict[str, Any] = {}
    for panel in panels:
        handles = dict(zip(*panel.get_legend_handles_labels()[::-1], strict=True)) | handles
    figure = panels[0].figure
    columns = len(handles) if figure.get_figwidth() > 3 * _PANEL[0] else 3
    figure.legend(
        handles.values(), handles, loc="outside upper center", ncols=columns, frameon=False
    )
    if note:
        figure.supxlabel(note, fontsize="medium")
