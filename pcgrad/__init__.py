"""Gradients and minima of noisy black-box functions, with calibrated steps."""

__version__ = "0.1.0"
