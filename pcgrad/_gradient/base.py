"""What the two estimators share: reading points, keeping pilots, and scikit-learn's interface."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted, validate_data

from pcgrad._box import check_form, reusable
from pcgrad._calibration.formulas import PILOT_DEFAULTS
from pcgrad._evaluation.fingerprint import Fingerprint
from pcgrad._evaluation.function import function_settings
from pcgrad._gradient.driver import PointRun
from pcgrad._gradient.result import Key, Points
from pcgrad._gradient.run import Earlier, Estimation
from pcgrad._space.names import Names
from pcgrad._typing import Array, PerCoordinate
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

        It takes about a sixth of the budget for one coordinate, and a third for ten.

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
        check_form(self.bounds, points.rows)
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
