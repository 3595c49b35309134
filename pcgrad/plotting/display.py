"""What all plots share: the object that they return, their axes and their labels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

# More names than this would overlap on an axis.
MOST_NAMES = 30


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


def axes_or_new(ax: Any, **grid: Any) -> Any:
    """Return `ax`, or else the axes of a new figure with that `grid`."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("pcgrad's plots need matplotlib: pip install matplotlib") from error
    return plt.subplots(layout="constrained", **grid)[1]


def literal(name: object) -> str:
    """Return a name that matplotlib shows as it is, and does not take for mathematics."""
    return str(name).replace("$", r"\$")


def name_ticks(axis: Any, names: Sequence[Any], **style: Any) -> None:
    """Label the ticks with `names`, or with numbers if those are many."""
    if isinstance(names, range) or len(names) > MOST_NAMES:
        axis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    else:
        axis.set_ticks(range(len(names)), [*map(literal, names)], **style)
