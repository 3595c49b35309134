"""Statistical checking of a hand-written gradient."""

from pcgrad._check.check import GradientCheck, check_gradient

__all__ = ["GradientCheck", "check_gradient"]
