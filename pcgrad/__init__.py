"""Derivatives, best parameters and fits to data for noisy black-box functions."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

# Every worker imports this file, and needs only `_evaluation`. The rest would bring scipy and
# scikit-learn, and make its start six times as long. So each name is imported at its first use.
_HOMES = {
    "PCSPSA": "_optimizer.api",
    "GradientCheck": "_check",
    "GradientResult": "_gradient.result",
    "HessianResult": "_gradient.result",
    "PCGradientEstimator": "_gradient.estimators",
    "PCHessianEstimator": "_gradient.estimators",
    "PCSPSAOptimizer": "_optimizer.ask_tell",
    "check_gradient": "_check",
    "plotting": "plotting",
    "theory": "theory",
    "tune": "_tuning.tune",
}

if TYPE_CHECKING:
    from pcgrad import plotting, theory
    from pcgrad._check import GradientCheck, check_gradient
    from pcgrad._gradient.estimators import PCGradientEstimator, PCHessianEstimator
    from pcgrad._gradient.result import GradientResult, HessianResult
    from pcgrad._optimizer.api import PCSPSA
    from pcgrad._optimizer.ask_tell import PCSPSAOptimizer
    from pcgrad._tuning.tune import tune
else:

    def __getattr__(name):
        if name not in _HOMES:
            raise AttributeError(f"module 'pcgrad' has no attribute {name!r}")
        home = _import_module(f"pcgrad.{_HOMES[name]}")
        return globals().setdefault(name, home if name == _HOMES[name] else getattr(home, name))

    def __dir__():
        return sorted({*globals(), *_HOMES})


__all__ = [
    "PCSPSA",
    "GradientCheck",
    "GradientResult",
    "HessianResult",
    "PCGradientEstimator",
    "PCHessianEstimator",
    "PCSPSAOptimizer",
    "check_gradient",
    "plotting",
    "theory",
    "tune",
]

__version__ = "0.3.0"
