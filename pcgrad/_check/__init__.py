"""Statistical checking of a hand-written gradient."""

from pcgrad._check.check import check_gradient
from pcgrad._check.result import GradientCheck

__all__ = ["GradientCheck", "check_gradient"]
