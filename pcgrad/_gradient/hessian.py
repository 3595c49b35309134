"""The estimator of second derivatives."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from pcgrad._calibration.samples.region import Region
from pcgrad._evaluation import Outputs
from pcgrad._gradient.base import DerivativeEstimator
from pcgrad._gradient.designs.interface import Sampler
from pcgrad._gradient.designs.plan import Choices
from pcgrad._gradient.designs.second import SecondDerivatives, entries
from pcgrad._gradient.driver import PointRun
from pcgrad._gradient.estimation import Task, gradient_result
from pcgrad._gradient.points import Points
from pcgrad._gradient.result import HessianResult
from pcgrad._typing import RandomStateLike
from pcgrad._validation import check_flag


class PCHessianEstimator(DerivativeEstimator):
    """Second derivatives of a noisy function, by second differences with calibrated steps.

    Parameters
    ----------
    func : callable
        As for `PCGradientEstimator`, but with one output.
    diagonal : bool, default False
        Leave the mixed derivatives out.
    budget : int, default 2000
        Calls per point, for `fit` and one `estimate` together. It is never exceeded. The least is
        48 for each of the ``p * (p + 1) / 2`` entries and 32 for each coordinate. Some hundreds per
        entry are usual.
    rtol, atol, scheme, bounds, x_scale, min_step, max_step, args, vectorized, crn
        As for `PCGradientEstimator`. With `crn`, all calls of a second difference share a stream.
    n_jobs, batch_size, journal, on_error, random_state, verbose
        As for `PCGradientEstimator`.

    Attributes
    ----------
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (p,)
        The names of the coordinates, if X had any.

    Examples
    --------
    >>> import numpy as np
    >>> def simulate(x, rng):
    ...     return np.exp(x[0]) + 2 * x[0] * x[1] + 0.001 * rng.standard_normal()
    >>> result = PCHessianEstimator(simulate, random_state=0).fit([0.0, 1.0]).estimate()
    >>> np.allclose(result.hessian, [[1, 2], [2, 0]], atol=0.01)
    True
    >>> result.gradient.gradient.round(2) + 0
    array([3., 0.])
    """

    def __init__(
        self,
        func: Callable[..., Any] | None = None,
        *,
        diagonal: bool = False,
        budget: int = 2000,
        rtol: float | None = None,
        atol: float | None = None,
        scheme: str = "central",
        bounds: Any = None,
        x_scale: ArrayLike | None = None,
        min_step: ArrayLike | None = None,
        max_step: ArrayLike | None = None,
        args: Any = (),
        vectorized: bool = False,
        crn: bool = False,
        n_jobs: int | None = None,
        batch_size: int | None = None,
        journal: str | os.PathLike[str] | None = None,
        on_error: str = "raise",
        random_state: RandomStateLike = None,
        verbose: bool = False,
    ) -> None:
        self.func = func
        self.diagonal = diagonal
        self.budget = budget
        self.rtol = rtol
        self.atol = atol
        self.scheme = scheme
        self.bounds = bounds
        self.x_scale = x_scale
        self.min_step = min_step
        self.max_step = max_step
        self.args = args
        self.vectorized = vectorized
        self.crn = crn
        self.n_jobs = n_jobs
        self.batch_size = batch_size
        self.journal = journal
        self.on_error = on_error
        self.random_state = random_state
        self.verbose = verbose

    def estimate(self, X: ArrayLike | None = None) -> HessianResult:
        """Spend the rest of the budget at each point, and return the Hessian with its errors.

        Parameters
        ----------
        X : float, array_like of shape (p,) or (m, p), or None
            By default the fitted points. Any other gets a pilot of its own within `budget`.
        """
        return cast(HessianResult, self._estimate_at(X))

    def _task(self) -> Task:
        return _Hessian(check_flag("diagonal", self.diagonal))

    def _shape_at_a_point(self) -> tuple[int, ...]:
        return (self._points.dim,) * (1 if self.diagonal else 2)


class _Hessian:
    label = "hessian"

    def __init__(self, diagonal: bool) -> None:
        self._diagonal = diagonal

    def outputs(self) -> Outputs:
        return Outputs(1, fixed="A Hessian needs one: select it in a wrapper of func.")

    def slopes(self, dim: int) -> int:
        # An entry takes twice the calls of a slope.
        return dim + 2 * (dim if self._diagonal else dim * (dim + 1) // 2)

    def plan(self, region: Region, choices: Choices) -> Sampler:
        return SecondDerivatives(region, choices, self._diagonal)

    def result(self, runs: Sequence[PointRun], points: Points, outputs: Outputs) -> HessianResult:
        designs = [cast(SecondDerivatives, run.design) for run in runs]
        found = np.array([design.estimate() for design in designs])[:, :, 0].swapaxes(0, 1)
        gradient = gradient_result([design.gradient() for design in designs], runs, points, outputs)
        axes = dict(gradient._axes)
        if not self._diagonal:
            places, (rows, columns) = np.empty((points.dim,) * 2, int), entries(points.dim, False)
            places[rows, columns] = places[columns, rows] = np.arange(len(rows))
            found, axes["second_input"] = found[..., places], axes["input"]
        hessian, stderr, bias, _, dof = found if "point" in axes else found[:, 0]
        counts = gradient.nfev, gradient.n_failed
        return HessianResult(hessian, stderr, bias, *counts, gradient, _dof=dof, _axes=axes)
