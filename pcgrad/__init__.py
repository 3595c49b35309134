"""Gradients and minima of noisy black-box functions, with calibrated steps."""

from pcgrad import plotting, theory
from pcgrad._check import GradientCheck, check_gradient
from pcgrad._estimator import PCGradientEstimator
from pcgrad._optimizer import PCSPSA, PCSPSAOptimizer
from pcgrad._result import GradientResult

__all__ = [
    "PCSPSA",
    "GradientCheck",
    "GradientResult",
    "PCGradientEstimator",
    "PCSPSAOptimizer",
    "check_gradient",
    "plotting",
    "theory",
]

__version__ = "0.1.0"
