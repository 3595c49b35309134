"""The formulas of the paper, which the estimators use too.

From Li, Lam and Peng, "Near-Oracle Robustification of Finite-Difference Stochastic Gradient
Estimators via Cheap Pilot Calibration". Budgets here count calls, as everywhere in pcgrad; the
paper's n counts pairs, and is ``budget / 2``.

`curvature` is the coefficient of the leading bias term of a difference quotient:

- ``method="coordinate"``: ``B_i = f_iii / 6``, one number or one per coordinate. With a one-sided
  `scheme` it is ``f_ii / 2``.
- ``method="simultaneous"``: ``G_i / 6 = (f_iii + 3 sum_{k != i} f_ikk) / 6``, one per coordinate.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from pcgrad._calibration.formulas import balanced_step, difference_mse, pairs_factor
from pcgrad._typing import Array
from pcgrad._validation import as_point, check_between, check_choice

__all__ = [
    "best_beta",
    "kappa",
    "minimax_step",
    "oracle_mse",
    "oracle_step",
    "required_budget",
]


def oracle_step(
    curvature: ArrayLike,
    noise_variance: float,
    budget: float,
    *,
    method: str = "coordinate",
    scheme: str = "central",
) -> float | Array:
    """Return the step that minimises the first-order mean squared error.

    For one central difference it is ``(noise_variance / (4 n B**2)) ** (1 / 6)``.

    Parameters
    ----------
    curvature : float or array_like of shape (p,)
        The leading bias coefficient; see the module's description.
    noise_variance : float
        The variance of one call.
    budget : float
        Calls in all. Coordinate-wise, they are shared equally.
    method : {"coordinate", "simultaneous"}
    scheme : {"central", "forward", "backward"}

    Returns
    -------
    float or ndarray of shape (p,)
        One step per coordinate if they are differenced apart, else a float. It is infinite where
        the curvature is zero.

    Examples
    --------
    >>> round(oracle_step(curvature=5.0, noise_variance=0.05, budget=2000), 4)
    0.0891
    """
    bias, variance, pairs, order = _terms(curvature, noise_variance, budget, method, scheme)
    step = balanced_step(bias, variance, pairs, order)
    return step if np.ndim(curvature) and method == "coordinate" else float(step[0])


def oracle_mse(
    curvature: ArrayLike,
    noise_variance: float,
    budget: float,
    *,
    method: str = "coordinate",
    scheme: str = "central",
) -> float:
    """Return the first-order mean squared error at `oracle_step`, summed over coordinates.

    For one central difference it is ``3 (|B| noise_variance / (4 n)) ** (2 / 3)``. The parameters
    are those of `oracle_step`.

    Examples
    --------
    >>> round(oracle_mse(curvature=5.0, noise_variance=0.05, budget=2000), 5)
    0.00472
    """
    bias, variance, pairs, order = _terms(curvature, noise_variance, budget, method, scheme)
    # Without bias or without noise, the error vanishes as the step goes to its limit.
    bias = bias[bias != 0] if variance > 0 else bias[:0]
    step = balanced_step(bias, variance, pairs, order)
    return float(np.sum(difference_mse(step, bias, variance, pairs, order)))


def required_budget(
    curvature: ArrayLike,
    noise_variance: float,
    rmse: float,
    *,
    method: str = "coordinate",
    scheme: str = "central",
) -> int:
    """Return the least budget at which the square root of `oracle_mse` is at most `rmse`.

    It is a whole number of pairs, and leaves out the pilot. The other parameters are those of
    `oracle_step`.

    Examples
    --------
    >>> required_budget(curvature=5.0, noise_variance=0.05, rmse=0.05)
    5198
    """
    target = check_between("rmse", rmse, 0, math.inf)
    one_pair = math.sqrt(oracle_mse(curvature, noise_variance, 2, method=method, scheme=scheme))
    least = np.size(curvature) if method == "coordinate" else 1
    return 2 * max(math.ceil(pairs_factor(one_pair / target, _bias_order(scheme))), least)


def minimax_step(max_curvature: float, max_noise_variance: float, budget: float) -> float:
    """Return the fixed central step with the least worst-case error (Theorem 1).

    The worst case is over all functions whose ``|f'''| / 6`` and noise variance are at most the
    given values. The error grows with both, so this is the oracle step of that corner.

    Examples
    --------
    >>> round(minimax_step(max_curvature=20.0, max_noise_variance=1.0, budget=2000), 4)
    0.0925
    """
    curvature = check_between("max_curvature", max_curvature, 0, math.inf)
    variance = check_between("max_noise_variance", max_noise_variance, 0, math.inf)
    return float(oracle_step(curvature, variance, budget))


def kappa(beta: float, gamma: float, s: float = math.inf) -> float:
    """Return the rate at which the paper's estimator approaches the oracle (Theorem 3).

    Its mean squared error is the oracle's times ``1 + O(n ** -kappa)``.

    Parameters
    ----------
    beta : float in (-1/6, 0)
        The pilot steps shrink as ``n1 ** beta``.
    gamma : float in (0, 1)
        The pilot takes ``n1 = n ** gamma`` pairs.
    s : float
        The noise variance changes as ``distance ** s`` near the point; infinite if it is constant.

    Examples
    --------
    >>> round(kappa(beta=-0.1, gamma=5 / 7), 4)
    0.2857
    """
    beta = check_between("beta", beta, -1 / 6, 0, "(-1/6, 0)")
    gamma = check_between("gamma", gamma, 0, 1)
    s = _check_smoothness(s)
    return min(1 - gamma, -2 * gamma * min(s, 2) * beta, 1 / 3, s / 6, gamma * (6 * beta + 1))


def best_beta(gamma: float, s: float = math.inf) -> tuple[float, float]:
    """Return the least and the greatest `beta` that maximise `kappa` (Corollary 3).

    The two are equal where the maximiser is unique. The parameters are those of `kappa`.

    Examples
    --------
    >>> best_beta(gamma=0.6)
    (-0.1, -0.1)
    """
    gamma = check_between("gamma", gamma, 0, 1)
    s = min(_check_smoothness(s), 2)
    # One term of kappa rises with beta and one falls. The rest put a ceiling on where they meet.
    crossing = -1 / (2 * s + 6)
    ceiling = min(1 - gamma, s / 6)
    if gamma * (6 * crossing + 1) <= ceiling:
        return crossing, crossing
    return (ceiling / gamma - 1) / 6, -ceiling / (2 * gamma * s)


def _check_smoothness(s: float) -> float:
    return s if s == math.inf else check_between("s", s, 0, math.inf, "(0, inf]")


def _bias_order(scheme: str) -> int:
    return (
        2 if check_choice("scheme", scheme, ("central", "forward", "backward")) == "central" else 1
    )


def _terms(
    curvature: ArrayLike, noise_variance: float, budget: float, method: str, scheme: str
) -> tuple[Array, float, float, int]:
    """Reduce either method to separate differences: bias, variance, pairs for each, order."""
    bias = as_point("curvature", curvature)
    if noise_variance != 0:
        check_between("noise_variance", noise_variance, 0, math.inf, "[0, inf)")
    pairs = check_between("budget", budget, 0, math.inf) / 2
    order = _bias_order(scheme)
    if check_choice("method", method, ("coordinate", "simultaneous")) == "coordinate":
        return bias, noise_variance, pairs / bias.size, order
    if scheme != "central":
        raise ValueError('The simultaneous formulas hold for scheme="central" only.')
    return np.array([np.linalg.norm(bias)]), bias.size * noise_variance, pairs, order
