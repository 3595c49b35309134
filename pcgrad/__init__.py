"""Gradients and minima of noisy black-box functions, with calibrated steps."""

from pcgrad._optimizer import PCSPSA, PCSPSAOptimizer

__all__ = ["PCSPSA", "PCSPSAOptimizer"]

__version__ = "0.1.0"
