"""Gradients and minima of noisy black-box functions, with calibrated steps."""

from pcgrad._estimator import PCGradientEstimator
from pcgrad._optimizer import PCSPSA, PCSPSAOptimizer
from pcgrad._result import GradientResult

__all__ = ["PCSPSA", "GradientResult", "PCGradientEstimator", "PCSPSAOptimizer"]

__version__ = "0.1.0"
