"""The calls of a tuning run, on axes that suit their ranges and their ordinary values."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pcgrad._tuning.chart import Chart, Track
from pcgrad._typing import Array
from pcgrad.plotting.display import literal

# Calls are a faint background to the lines.
CALLS = {"marker": "o", "linestyle": "", "markersize": 3.5, "color": "0.4", "alpha": 0.5, "mew": 0}
# The good calls are those up to this quantile of the costs, which a few lucky ones cannot move.
_GOOD = 0.1
# An axis shows calls up to so many times the gap from those to the median, beyond either. Of
# ordinary calls it leaves out no more bad ones than there are good ones.
_BETTER, _WORSE = 10.0, 1.5
# The margin at each end of an axis, as a share of its length.
_MARGIN = 0.06
# Axes end short of the largest float, since matplotlib multiplies their ends.
_LARGEST = 1e300
# More labels than this run into each other beside a small panel.
_MOST_LABELS = 12
# Labels with more letters than this in all are slanted below a panel.
_LEVEL_LETTERS = 28


def value_limits(chart: Chart, values: Array, shown: ArrayLike) -> tuple[float, float]:
    """Return the range of the `values` that lie near most others, and of those to be `shown`.

    Even those are left out if they are wild.
    """
    costs, kept = (chart.sign * np.ravel(own) for own in (values, shown))
    costs, kept = (own[np.abs(own) < _LARGEST] for own in (costs, kept))
    worst = chart.sign * chart.worst
    kept = kept[kept <= worst + abs(worst - float(costs.min()))] if len(costs) else kept
    if len(costs := costs[costs <= worst]):
        good, median = np.quantile(costs, _GOOD), chart.sign * chart.median
        if (gap := median - good) > 0:
            top = max(median + _WORSE * gap, np.quantile(costs, 1 - _GOOD, method="higher"))
            costs = costs[(good - _BETTER * gap <= costs) & (costs <= top)]
    both = chart.sign * np.append(costs, kept)
    return (float(both.min()), float(both.max())) if len(both) else (0.0, 1.0)


def draw_calls(
    ax: Any, x: Array, values: Array, limits: tuple[float, float], sign: float
) -> dict[str, Any]:
    """Draw the calls within the `limits`, and mark the others and the failed ones at the edge."""
    ax.set_ylim(_with_margins(*limits, is_log=ax.get_yscale() == "log"))
    exists, (low, high) = ~np.isnan(x), ax.get_ylim()
    within = exists & (low <= values) & (values <= high)
    beyond, failed = exists & ~within & ~np.isnan(values), exists & np.isnan(values)
    edge = {"transform": ax.get_xaxis_transform(), "clip_on": False, "ls": "", "ms": 5, "zorder": 3}

    def marks(rows: Any, height: ArrayLike, label: str, **style: Any) -> Any:
        heights = np.broadcast_to(height, x.shape)[rows]
        line = ax.plot(x[rows], heights, label="_" * (not rows.any()) + label, **edge, **style)[0]
        line.set_in_layout(False)
        return line

    return {
        "calls": ax.plot(x[within], values[within], label="calls", **CALLS)[0],
        "beyond": marks(
            beyond,
            1.0 * (values > high),
            "off the scale",
            marker="v^"[sign > 0],
            color="0.3",
            mew=0,
        ),
        "failed": marks(failed, float(sign > 0), "failed", marker="x", color="tab:red", mew=0.8),
    }


def set_range(axis: Any, track: Track) -> None:
    """Give the x or y `axis` a parameter's whole range, on its scale or with its labels."""
    ax, name = axis.axes, axis.axis_name
    if track.ticks is None:
        ax.set(**{f"{name}scale": "log" if track.is_log else "linear"})
        ends = _with_margins(*track.ends, is_log=track.is_log)
        if track.is_log:
            axis.set_tick_params(which="minor", label1On=False)
            if track.ends[1] < 100 * track.ends[0]:
                # Powers of ten alone would leave one label, or none.
                axis.get_major_locator().set_params(subs=(1, 2, 5))
                axis.set_major_formatter("{x:g}")
        else:
            is_whole = np.all(np.nan_to_num(track.calls) % 1 == 0)
            axis.get_major_locator().set_params(nbins=5, integer=bool(is_whole))
    else:
        ticks = list(track.ticks.items())[:: math.ceil(len(track.ticks) / _MOST_LABELS) or 1]
        labels = [literal(label) for _, label in ticks]
        is_slanted = name == "x" and len(labels) * max(map(len, labels), default=0) > _LEVEL_LETTERS
        style = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"} if is_slanted else {}
        axis.set_ticks([place for place, _ in ticks], labels, **style)
        ends = track.ends[0] - 0.5, track.ends[1] + 0.5
    ax.set(**{f"{name}lim": ends})


def _with_margins(low: float, high: float, is_log: bool) -> tuple[float, float]:
    if is_log:
        factor = math.exp(_MARGIN * (math.log(high) - math.log(low) or 1.0))
        return low / factor, high * factor
    margin = _MARGIN * (high - low or abs(high) or 1.0)
    return low - margin, high + margin
