"""The estimators of gradients and Jacobians, and of second derivatives."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from pcgrad._calibration.analysis import Analysis
from pcgrad._calibration.formulas import PILOT_DEFAULTS
from pcgrad._gradient.base import DerivativeEstimator
from pcgrad._gradient.design import Calibration, Quotients
from pcgrad._gradient.driver import PointRun
from pcgrad._gradient.plan import GradientDesign
from pcgrad._gradient.result import Axes, GradientResult, HessianResult
from pcgrad._typing import Array, PerCoordinate, RandomStateLike


class PCGradientEstimator(DerivativeEstimator):
    """Gradient of a noisy function, by finite differences whose step a pilot calibrates.

    Parameters
    ----------
    func : callable or None
        ``func(x, *args)`` gets its own float64 array of shape (p,). It returns one number, or
        several as an array, tuple, dict or Series, which gives a Jacobian. If it has a parameter
        named ``rng``, it gets a `numpy.random.Generator` there. None is allowed where only the
        pilot design is used, as by `PCSPSA`. If the point is a dict, `func` gets keywords instead,
        and `bounds`, `x_scale`, `min_step` and `max_step` may be dicts of some of the names.
    budget : int, default 2000
        Calls per point, for `fit` and one `estimate` together. It is never exceeded. A smooth
        function without noise needs only some dozens for each coordinate, and gets no more.
    rtol, atol : float or None
        Stop once every 95% half-width is at most ``atol + rtol * abs(gradient)``.
    method : {"auto", "coordinate", "simultaneous"}, default "auto"
        Whether a pair of calls moves one coordinate or all of them.
    delta1 : "auto", float or array_like of shape (p,), default "auto"
        The wider pilot step is ``delta1 * n1**beta``. "auto" finds it by a scale search.
    c : float in (0, 1), default 0.5
        The narrower pilot step over the wider.
    gamma : float in (0, 1), default 5/7
        The pilot has ``n1 = 2 * floor(n**gamma / 2)`` pairs, and at least 4. Here n is
        ``budget // 2``, divided by p if the coordinates are taken one by one.
    beta : float in (-1/6, 0), default -0.1
        How the pilot steps shrink as the pilot grows.
    pilot : {"two_point", "regression"}, default "two_point"
        Two pilot steps, or least squares over four steps in the same range.
    refine : bool, default True
        Use every sample, recalibrate in stages and correct for bias. False gives the algorithms
        of Li, Lam and Peng as published.
    scheme : {"central", "forward", "backward"}, default "central"
        A bound overrides it where it leaves no room.
    bounds : sequence of (low, high), scipy.optimize.Bounds or None
        Where `func` may be called. One pair serves all coordinates; None in a pair is no limit.
        Equal bounds fix a coordinate, whose derivative is then NaN. Without a bound, a coordinate
        keeps its sign unless the calls suggest that zero is no edge.
    x_scale : float, array_like of shape (p,) or None
        About the distance over which the function bends in each coordinate. It saves the scale
        search some calls, which start from ``abs(x)`` and 1 otherwise.
    min_step, max_step : float, array_like of shape (p,) or None
        Limits on the step.
    args : tuple, default ()
        Further arguments of `func`. Beside a dict, use `functools.partial` instead.
    vectorized : bool, default False
        `func` takes shape (m, p) and returns shape (m,) or (m, outputs). Each row counts as a call.
    crn : bool, default False
        Common random numbers: both calls of a pair get the same stream. Needs ``rng``.
    n_jobs : int or None
        Workers, as in joblib.
    batch_size : int or None
        The calls that can run at once. Batches then come in multiples of it, the last aside.
    journal : path or None
        A JSON Lines file that gets each call as it ends. The same command again reuses them.
    on_error : {"raise", "skip"}, default "raise"
        "skip" treats an exception in `func` as NaN: the pair is dropped and counted.
    random_state : int, numpy.random.Generator or None
        Seeds ``rng`` and the random directions.
    verbose : bool, default False
        Show a progress bar.

    Attributes
    ----------
    delta_ : ndarray, shaped like the gradient
        The step that the pilot calibrated.
    curvature_ : ndarray, shaped like the gradient
        The pilot's estimate of the paper's B, where a quotient's bias is ``B * step**2``. It is a
        sixth of the third derivative; for second derivatives see `PCHessianEstimator`. One-sided,
        the bias is ``B * step``. A simultaneous pilot with few pairs gives B's typical size.
    noise_variance_ : ndarray, shaped like the gradient
        The variance of one call. With `crn`, half the variance of a pair's difference.
    n_features_in_ : int
        The number of coordinates, p.
    feature_names_in_ : ndarray of shape (p,)
        The names of the coordinates, if X had any.

    Examples
    --------
    >>> import numpy as np
    >>> def simulate(x, rng):
    ...     return np.sin(x[0]) + x[1] ** 2 + 0.1 * rng.standard_normal()
    >>> result = PCGradientEstimator(simulate, random_state=0).fit([0.0, 1.5]).estimate()
    >>> result.gradient.round(1)
    array([1., 3.])
    >>> low, high = result.confidence_interval(0.99)
    >>> bool(np.all((low < [1, 3]) & ([1, 3] < high)))
    True
    """

    def __init__(
        self,
        func: Callable[..., Any] | None = None,
        *,
        budget: int = 2000,
        rtol: float | None = None,
        atol: float | None = None,
        method: str = "auto",
        delta1: str | ArrayLike = PILOT_DEFAULTS["delta1"],
        c: float = PILOT_DEFAULTS["c"],
        gamma: float = PILOT_DEFAULTS["gamma"],
        beta: float = PILOT_DEFAULTS["beta"],
        pilot: str = PILOT_DEFAULTS["pilot"],
        refine: bool = True,
        scheme: str = "central",
        bounds: Any = None,
        x_scale: PerCoordinate | None = None,
        min_step: PerCoordinate | None = None,
        max_step: PerCoordinate | None = None,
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
        self.budget = budget
        self.rtol = rtol
        self.atol = atol
        self.method = method
        self.delta1 = delta1
        self.c = c
        self.gamma = gamma
        self.beta = beta
        self.pilot = pilot
        self.refine = refine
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

    @property
    def delta_(self) -> Array:
        return self._calibrated()[0]

    @property
    def curvature_(self) -> Array:
        return self._calibrated()[1]

    @property
    def noise_variance_(self) -> Array:
        return self._calibrated()[2]

    def estimate(self, X: PerCoordinate | None = None) -> GradientResult:
        """Spend the rest of the budget at each point, and return the gradient with its errors.

        Each use starts from the same pilot and calls `func` again, with the same streams if
        `random_state` is an integer. A point that was not fitted, or was fitted with other
        parameters, gets a pilot of its own within `budget`.

        Parameters
        ----------
        X : float, array_like of shape (p,) or (m, p), dict, or None
            By default the fitted points.
        """
        return cast(GradientResult, self._estimate_at(X))

    def _shape_at_a_point(self) -> tuple[int, ...]:
        return (*[self._outputs.count] * (self._outputs.count > 1), self._points.dim)

    def _calibrated(self) -> list[Array]:
        """Return the fitted attributes, which take as long as an estimate's fit to work out."""
        check_is_fitted(self)
        if not self._calibration:
            self._calibration += self._points.stack(
                [
                    [*run.plan.merged([own.calibration() for own in _designs(run)], Calibration)]
                    for run in self._runs.values()
                ]
            )
        return self._calibration

    def _pilots(self) -> Iterator[tuple[Array, Array, float, list[Analysis]]]:
        """Yield, for the optimizer, each fitted point with its steps, noise and searches."""
        if self.__sklearn_is_fitted__() and self._outputs.count == 1 and self._has_fresh_pilots():
            steps, noise = (np.atleast_2d(a) for a in (self.delta_, self.noise_variance_))
            for row, run in enumerate(self._runs.values()):
                # Under common random numbers, the noise of one call has not been measured.
                variance = float(np.nanmax(noise[row], initial=0)) * (not self.crn)
                analyses = [found for own in _designs(run) for found in own.analyses()]
                yield run.limits.x, steps[row], variance, analyses

    def _labels(self) -> Axes:
        """Return those of the fitted attributes' axes."""
        check_is_fitted(self)
        outputs = self._outputs.names or range(self._outputs.count)
        return self._points.axes(outputs, self._points.dim)

    def _pilot_of(self, point: int, output: int, coordinate: int) -> tuple[Quotients, float, float]:
        """Return one pilot's quotients, step and curvature, for the calibration plot."""
        shape = (len(self._runs), -1, self._points.dim)
        place = point, output, coordinate
        step, curvature = (np.reshape(a, shape)[place] for a in (self.delta_, self.curvature_))
        for design in _designs(list(self._runs.values())[point]):
            if coordinate in design.index:
                return design.quotients(coordinate, output), float(step), float(curvature)
        name = self._points.names.of(coordinate)
        raise ValueError(f"Coordinate {name} is fixed by its bounds, and has no pilot.")


def _designs(run: PointRun) -> list[GradientDesign]:
    return cast(list[GradientDesign], run.plan.designs)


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
        x_scale: PerCoordinate | None = None,
        min_step: PerCoordinate | None = None,
        max_step: PerCoordinate | None = None,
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

    def estimate(self, X: PerCoordinate | None = None) -> HessianResult:
        """Spend the rest of the budget at each point, and return the Hessian with its errors.

        Parameters
        ----------
        X : float, array_like of shape (p,) or (m, p), dict, or None
            By default the fitted points. Any other gets a pilot of its own within `budget`.
        """
        return cast(HessianResult, self._estimate_at(X))

    def _shape_at_a_point(self) -> tuple[int, ...]:
        return (self._points.dim,) * (1 if self.diagonal else 2)
