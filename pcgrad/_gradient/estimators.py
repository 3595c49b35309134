"""The estimators of gradients and Jacobians, and of second derivatives."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Iterator
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted, validate_data

from pcgrad._box import reusable
from pcgrad._calibration.analysis import Analysis
from pcgrad._calibration.formulas import PILOT_DEFAULTS
from pcgrad._evaluation.fingerprint import Fingerprint
from pcgrad._evaluation.function import function_settings
from pcgrad._gradient.design import Calibration, Quotients
from pcgrad._gradient.driver import PointRun
from pcgrad._gradient.plan import GradientDesign
from pcgrad._gradient.result import Axes, GradientResult, HessianResult, Key, Points
from pcgrad._gradient.run import Earlier, Estimation
from pcgrad._space.names import Names
from pcgrad._typing import Array, PerCoordinate, RandomStateLike
from pcgrad._validation import as_point, as_real_array, labels_of, require_order
from pcgrad._warnings import warn

# Changing one of these leaves a fitted pilot valid.
_RUNNING_PARAMS = (
    *("n_jobs", "batch_size", "journal", "verbose"),
    *("random_state", "on_error", "rtol", "atol"),
)
# What `score` estimates its reference with, whatever design is being scored.
_REFERENCE_DESIGN = {**PILOT_DEFAULTS, "refine": True, "method": "auto", "rtol": None, "atol": None}
# A budget that this design accepts for any point, in case the design being scored needs less.
_LEAST_REFERENCE = 64


class DerivativeEstimator(BaseEstimator):
    """A pilot in `fit`, and the rest of the budget in `estimate`."""

    func: Callable[..., Any] | None
    args: Any
    bounds: Any

    def fit(self, X: PerCoordinate, y: ArrayLike | None = None) -> Self:
        """Run the pilot at each point.

        It takes about a fifth of the budget for one coordinate, and half from ten coordinates on.

        Parameters
        ----------
        X : float or array_like of shape (p,) or (m, p), dict, or list of dicts
            One point, or points in rows. A Series or a DataFrame gives the coordinates names. With
            a dict, `func` gets them as keywords, and arrays keep the dict's order.
        y : ignored

        Returns
        -------
        self
        """
        # A fit that fails must not leave the previous one's pilots behind.
        self._runs: dict[Key, PointRun] = {}
        points = self._read_points(X, reset=True)
        estimation = Estimation(self._params(), points, Earlier())
        runs = estimation.start()
        estimation.pilot(runs)
        self._calibration: list[Array] = []
        self._points, self._outputs = points, estimation.function.outputs
        self._identity, self._uses = estimation.earlier.identity, 0
        self._said = estimation.earlier.said
        self._fitted_problem, self._runs = self._problem(), runs
        return self

    def predict(self, X: PerCoordinate) -> Array:
        """Return the bare array of ``estimate(X)``, as `scipy.optimize.minimize` takes it."""
        return np.array(self._estimate_at(X))[()]

    def score(self, X: PerCoordinate, y: Any = None) -> float:
        """Return minus the mean squared error of the derivatives at X.

        Parameters
        ----------
        X : float or array_like of shape (p,) or (m, p)
        y : array_like shaped like the estimate, or None
            The true derivatives. Without them, the reference is an independent estimate at the
            default pilot design, which costs `budget` more calls per point. Its own error lowers
            all designs' scores alike.
        """
        check_is_fitted(self)
        points = self._read_points(X, reset=False)
        y = points.names.in_order("y", y)
        require_order(points.names.labels, y=y)
        reference = _truth(y, (len(points.rows), *self._shape_at_a_point()))
        if reference is None:
            params: dict[str, Any] = self._params() | _REFERENCE_DESIGN
            params["budget"] = max(params["budget"], _LEAST_REFERENCE)
            estimation = Estimation(params, points, Earlier(2 * self._uses + 1))
            reference = np.asarray(estimation.finish(estimation.start()))
        return -float(np.nanmean((np.ravel(self._estimate(points)) - reference.ravel()) ** 2))

    def set_params(self, **params: Any) -> Self:
        """Set parameters. Those of `func` are set on a copy, and your own object stays as it is."""
        if any(name.startswith("func__") for name in params):
            params["func"] = _own_copy(params.get("func", self.func))
        super().set_params(**params)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return bool(getattr(self, "_runs", None))

    def __sklearn_clone__(self) -> Self:
        # A copy of func or args would repeat the noise of any generator that they hold.
        shared = {"func": self.func, "args": self.args}
        own = {name: value for name, value in self._params().items() if name not in shared}
        return type(self)(**shared, **{name: clone(v, safe=False) for name, v in own.items()})

    def _shape_at_a_point(self) -> tuple[int, ...]:
        raise NotImplementedError

    def _params(self) -> dict[str, Any]:
        self.bounds = reusable(self.bounds)
        return dict(self.get_params(deep=False))

    def _problem(self) -> tuple[object, object]:
        """Return all that a pilot depends on: func itself, and the contents of the settings."""
        params = self._params()
        func, args = params.pop("func"), params.pop("args")
        settings = {name: value for name, value in params.items() if name not in _RUNNING_PARAMS}
        found = Fingerprint([settings, function_settings(func, args)])
        return func, (found.text, [*map(id, found.opaque)])

    def _has_fresh_pilots(self) -> bool:
        (func, settings), (before, settings_before) = self._problem(), self._fitted_problem
        # Each look at a bound method gives a new object, which is equal to the last.
        return settings == settings_before and (func is before or (func == before) is True)

    def _estimate_at(self, X: PerCoordinate | None) -> Any:
        check_is_fitted(self)
        return self._estimate(self._points if X is None else self._read_points(X, reset=False))

    def _estimate(self, points: Points) -> Any:
        earlier, fresh = Earlier(), self._has_fresh_pilots()
        if fresh:
            noisy = any(run.account.noisy for run in self._runs.values())
            earlier = Earlier(0, copy.copy(self._outputs), {*self._said}, noisy, self._identity)
        # A journal repeats the entropy that None stands for, yet estimates must differ.
        params = self._params()
        counted = params["random_state"] is None and params["journal"] is not None
        earlier.use = 2 * self._uses * counted
        estimation = Estimation(params, points, earlier)
        try:
            result = estimation.finish(estimation.start(self._runs if fresh else None))
        finally:
            if fresh:
                # What func does to its own args, as by counting its calls, is no new setting.
                self._fitted_problem = self._problem()
        self._uses += counted
        return result

    def _read_points(self, X: Any, reset: bool) -> Points:
        if reset or not self._points.names.labels:
            names, X = Names.read("X", X)
            if names.are_keywords and not reset:
                raise TypeError(
                    "X is a dict, but the estimator was fitted without names. Fit it on a dict too."
                )
        else:
            names, X = self._points.names, self._points.names.in_order("X", X)
        shape = tuple(X.shape if hasattr(X, "shape") else np.asarray(X).shape)
        if names.are_keywords or (names.labels and isinstance(X, list) and not reset):
            return self._named_points(X, shape, names)
        if len(shape) >= 2:
            rows = validate_data(self, X, reset=reset, dtype=np.float64, ensure_all_finite=False)
            shape, rows = rows.shape, _finite_rows(rows, names)
        else:
            rows = _finite_rows([X], names)
            if labels_of(X) and (reset or hasattr(self, "feature_names_in_")):
                validate_data(self, X.to_frame().T, reset=reset, skip_check_array=True)
            elif reset or rows.shape[1] != self.n_features_in_:
                validate_data(self, rows, reset=reset)
        require_order(names.labels, X=X)
        return Points(rows, shape, names)

    def _named_points(self, X: Any, shape: tuple[int, ...], names: Names) -> Points:
        """Read numbers in the order of `names`. scikit-learn knows names from data frames alone."""
        rows = _finite_rows(np.asarray(X) if len(shape) == 2 else [X], names)
        if rows.shape[1] != len(names.names):
            raise ValueError(f"X must have a number for each of {names.names}; got shape {shape}.")
        if names.are_keywords:
            self.n_features_in_ = rows.shape[1]
            self.feature_names_in_ = np.array(names.names, dtype=object)
        return Points(rows, shape, names)


def _finite_rows(rows: Any, names: Names) -> Array:
    with names.in_errors():
        return np.array([as_point("X", row) for row in rows])


def _own_copy(value: Any) -> Any:
    """Copy an object with parameters and those nested in it, but share all else that it holds."""
    if type(value) in (list, tuple):
        return type(value)(map(_own_copy, value))
    if not hasattr(value, "get_params") or isinstance(value, type):
        return value
    twin = copy.copy(value)
    for name, own in value.get_params(deep=False).items():
        if name in vars(twin):
            setattr(twin, name, _own_copy(own))
    return twin


def _truth(y: ArrayLike | None, shape: tuple[int, ...]) -> Array | None:
    """Return `y` in the shape of the estimate, or None if it gives no derivatives."""
    if y is None:
        return None
    values = as_real_array("y", y)
    if np.squeeze(values).shape == tuple(length for length in shape if length != 1):
        return as_point("y", values.ravel()).reshape(shape)
    problem = f"y must hold the true gradients or Hessians, of shape {shape}; got {values.shape}."
    if values.shape != shape[:1]:
        raise ValueError(problem)
    # scikit-learn's tools hand one target per row to any estimator, which must put up with it.
    warn(f"{problem} It is ignored, and the score is against an estimated reference.", UserWarning)
    return None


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
