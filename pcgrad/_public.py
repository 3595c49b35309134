"""The exported classes and functions, which a worker process imports only at their first use."""

from pcgrad._check import GradientCheck, check_gradient
from pcgrad._gradient.estimators import PCGradientEstimator, PCHessianEstimator
from pcgrad._gradient.result import GradientResult, HessianResult
from pcgrad._optimizer.api import PCSPSA
from pcgrad._optimizer.ask_tell import PCSPSAOptimizer
from pcgrad._tuning.search_cv.estimator import PCSearchCV
from pcgrad._tuning.tune import tune
from pcgrad._tuning.tuner import Trial, Tuner

__all__ = [
    "PCSPSA",
    "GradientCheck",
    "GradientResult",
    "HessianResult",
    "PCGradientEstimator",
    "PCHessianEstimator",
    "PCSPSAOptimizer",
    "PCSearchCV",
    "Trial",
    "Tuner",
    "check_gradient",
    "tune",
]
