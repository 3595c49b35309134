"""Derivatives, best parameters and fits to data for noisy black-box functions."""

from importlib import import_module as _import_module
from multiprocessing import parent_process as _parent_process
from typing import TYPE_CHECKING

if TYPE_CHECKING or _parent_process() is None:
    from pcgrad import plotting, theory
    from pcgrad._public import *  # noqa: F403
else:
    # A worker imports this file, and needs only `_evaluation`. The rest would bring scipy and
    # scikit-learn, and make its start six times as long. So that waits for the first public name.
    def __getattr__(name):
        if name in ("plotting", "theory"):
            return _import_module(f"pcgrad.{name}")
        if name not in __all__:
            raise AttributeError(f"module 'pcgrad' has no attribute {name!r}")
        public = _import_module("pcgrad._public")
        globals().update({own: getattr(public, own) for own in public.__all__})
        return globals()[name]

    def __dir__():
        return sorted({*globals(), *__all__})


# ruff: noqa: F405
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
    "plotting",
    "theory",
    "tune",
]

__version__ = "0.4.0"
