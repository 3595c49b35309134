"""Panels of MSE curves, and the table of claims."""

import numpy as np

from benchmarks.tables import table

STYLES = {
    "Oracle-CFD": {"color": "black", "linestyle": ":"},
    "best fixed step": {"color": "black", "linestyle": ":"},
    "CFD-1": {"color": "0.3", "linewidth": 0.8},
    "CFD-2": {"color": "0.55", "linewidth": 0.8},
    "CFD-3": {"color": "0.75", "linewidth": 0.8},
    "PC-CFD": {"color": "tab:blue"},
    "PC-CFD, simultaneous": {"color": "tab:green"},
    "pcgrad": {"color": "tab:red"},
}
FIXED = ("CFD-1", "CFD-2", "CFD-3")


def plot(panels, columns, path):
    """Draw {title: (x label, xs, {method: [Mse]})} in a grid. Bars are one standard error."""
    from matplotlib.figure import Figure

    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(10, 0.6 + (2.1 if rows > 1 else 3.2) * rows), layout="constrained")
    axes, handles = np.ravel(figure.subplots(rows, columns)), {}
    for ax, (title, (label, xs, curves)) in zip(axes, panels.items(), strict=False):
        for method, errors in curves.items():
            handles[method] = ax.errorbar(xs, *np.transpose(errors), **STYLES[method])
        ax.set(yscale="log", xscale="log" if label == "pairs" else "linear", xlabel=label)
        ax.set_title(title, fontsize=10)
        ax.tick_params(labelsize=8, which="both")
    figure.supylabel("mean squared error")
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=len(handles))
    figure.savefig(path, dpi=75)


def claims(rows):
    """Return a table from rows of (claim, measurement, whether the claim holds)."""
    verdicts = {True: "yes", False: "**no**"}
    rows = [(claim, measured, verdicts[bool(holds)]) for claim, measured, holds in rows]
    return table(["the paper", "measured", "holds"], rows)


def values(errors):
    return np.array([error.value for error in errors])
