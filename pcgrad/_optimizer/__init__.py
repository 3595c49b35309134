"""The optimizer: a trust-region method on pilot-calibrated simultaneous perturbations."""

from pcgrad._optimizer.ask_tell import PCSPSAOptimizer
from pcgrad._optimizer.scipy_method import PCSPSA

__all__ = ["PCSPSA", "PCSPSAOptimizer"]
