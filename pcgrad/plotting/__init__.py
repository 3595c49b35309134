"""Plots of pcgrad's results. They need matplotlib, which the ``plot`` extra installs.

As with scikit-learn's displays, each function draws on `ax`, or on a new figure, and returns an
object that holds the axes and the artists.
"""

from pcgrad.plotting.derivatives import plot_calibration, plot_check, plot_gradient
from pcgrad.plotting.display import Display
from pcgrad.plotting.effects import plot_effects
from pcgrad.plotting.fits import plot_fit
from pcgrad.plotting.runs import plot_optimization, plot_parameters

__all__ = [
    "Display",
    "plot_calibration",
    "plot_check",
    "plot_effects",
    "plot_fit",
    "plot_gradient",
    "plot_optimization",
    "plot_parameters",
]

# Pickles and help() know these by their public place, whichever file holds them.
for _name in __all__:
    globals()[_name].__module__ = __name__
