"""`PCSearchCV`: `tune` over the settings of a scikit-learn estimator."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, MetaEstimatorMixin
from sklearn.metrics import check_scoring
from sklearn.model_selection import GroupKFold
from sklearn.utils import get_tags, indexable
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from pcgrad._tuning.search_cv.fits import (
    Fitter,
    configured,
    fit_model,
    read_splits,
)
from pcgrad._tuning.search_cv.search import Search
from pcgrad._tuning.search_cv.settings import Settings
from pcgrad._tuning.search_cv.table import cv_results, report_failures
from pcgrad._typing import RandomStateLike
from pcgrad._validation import check_between, check_count, root_entropy


def _delegated(name: str) -> Any:
    """Return a method that calls that of `best_estimator_`, and exists only if that does."""

    def exists(search: PCSearchCV) -> bool:
        search._require_refit(name)
        return callable(getattr(getattr(search, "best_estimator_", search.estimator), name))

    def method(self: PCSearchCV, X: Any) -> Any:
        check_is_fitted(self, "best_estimator_")
        return getattr(self.best_estimator_, name)(X)

    method.__name__, method.__qualname__ = name, f"PCSearchCV.{name}"
    method.__doc__ = f"Call ``{name}`` of `best_estimator_`."
    return available_if(exists)(method)


class PCSearchCV(MetaEstimatorMixin, BaseEstimator):
    """Find the best settings of a scikit-learn estimator, in place of `RandomizedSearchCV`.

    It runs `tune`, where a call is one fit on one split.

    Parameters
    ----------
    estimator : estimator
        It is cloned for each fit. A `random_state` of None within it gets a new seed there, and
        stays None in `best_estimator_`.
    param_distributions : dict or list of dict
        A space of `tune`, or several to choose among. Lists and scipy's distributions mean what
        they do in scikit-learn, but a tuple of two numbers is a range.
    maxfev : int, default=200
        The most fits, the refit aside: what ``n_iter`` times the folds is in `RandomizedSearchCV`.
        At least 20, unless it covers every setting on every split of `cv`.
    scoring : str or callable, optional
        One score, which is maximised. By default the estimator's own.
    cv : int, splitter or iterable, optional
        By default each fit is tested on a fresh random fifth of the data, which keeps `groups`
        whole, or else is stratified for a classifier. With `cv`, it gets one of those splits.
    n_jobs : int, optional
        The workers. The result does not depend on them.
    refit : bool or callable, default=True
        Whether to fit the winner to all the data. A callable picks another row of `cv_results_`
        by its index, and there is then no `best_score_`.
    error_score : float or "raise", default=nan
        What a failed fit counts as in the results. The search avoids failures whatever that is.
    timeout : float, optional
        Seconds after which no fit starts, but for the refit.
    random_state : int, Generator or RandomState, optional
    verbose : int, default=0
        If positive, a progress bar is shown.

    Attributes
    ----------
    best_params_ : dict
    best_score_ : float
        The mean of fresh fits of `best_params_`. With `cv` there is one on each split, or on as
        many as a third of `maxfev` allows.
    best_score_stderr_ : float
        Its standard error as a forecast for new data. It is NaN if `cv` has a single split.
    best_estimator_, best_index_, scorer_, refit_time_, classes_, n_features_in_, feature_names_in_
        As in `RandomizedSearchCV`.
    cv_results_ : dict
        Columns for `pandas.DataFrame`, with a row for each setting: ``params``, ``param_<name>``,
        ``n_fits``, ``mean_test_score``, ``std_test_score``, ``rank_test_score``, and
        ``mean_fit_time`` and ``std_fit_time``, which include the scoring. The winner has rank 1 and
        `best_score_`, although a setting with one lucky fit may show more.
    result_ : scipy.optimize.OptimizeResult
        That of `tune`. If each setting was scored on every split instead, it has only `params`,
        `fun`, `fun_stderr`, `nfev`, `n_failed`, `success` and `message`.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from sklearn.svm import SVC
    >>> X, y = load_iris(return_X_y=True)
    >>> space = {"C": (0.01, 100.0), "gamma": (0.001, 10.0)}
    >>> search = PCSearchCV(SVC(), space, maxfev=40, random_state=0).fit(X, y)
    >>> search.best_score_ > 0.9, search.predict(X[:2]).tolist()
    (True, [0, 0])
    """

    def __init__(
        self,
        estimator: Any,
        param_distributions: Mapping[str, Any] | Sequence[Mapping[str, Any]],
        *,
        maxfev: int = 200,
        scoring: str | Callable[..., float] | None = None,
        cv: Any = None,
        n_jobs: int | None = None,
        refit: bool | Callable[[dict[str, Any]], int] = True,
        error_score: float | str = np.nan,
        timeout: float | None = None,
        random_state: RandomStateLike = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.param_distributions = param_distributions
        self.maxfev = maxfev
        self.scoring = scoring
        self.cv = cv
        self.n_jobs = n_jobs
        self.refit = refit
        self.error_score = error_score
        self.timeout = timeout
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None, **params: Any) -> Self:
        """Search, and fit the winner to all the data.

        `groups` goes to the splits and the other `params` to the estimator's `fit`, cut to the rows
        of a split if they have one for each sample. `sample_weight` weights the scores too. With
        metadata routing, each goes where it is requested.
        """
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        settings, scorer = Settings(self.param_distributions), self._scorer()
        maxfev, seconds, error_score = self._checked_options()
        rng, (X, y) = np.random.default_rng(root_entropy(self.random_state)), indexable(X, y)
        for_fit, for_score, for_split = self._routed(params)
        raises = self.error_score == "raise"
        search = Search(
            Fitter(self.estimator, (X, y), scorer, for_fit, for_score, raises=raises),
            settings,
            read_splits(self.cv, self.estimator, X, y, for_split, rng),
            rng,
            error_score,
            deadline=time.monotonic() + seconds,
            n_jobs=self.n_jobs,
            disp=bool(self.verbose),
        )
        found = search.run(maxfev)
        report_failures(found)
        table, index = cv_results(found, error_score)
        if callable(self.refit):
            index = self.refit(table)
            if not (isinstance(index, Integral) and 0 <= index < len(table["params"])):
                raise ValueError(f"refit must return the index of a row; got {index!r}.")
        else:
            self.best_score_, self.best_score_stderr_ = found.score, found.stderr
        self.result_, self.cv_results_, self.scorer_ = found.result, table, scorer
        self.best_index_, self.best_params_ = index, table["params"][index]
        if self.refit:
            model, started = configured(self.estimator, self.best_params_), time.perf_counter()
            fit_model(model, X, y, **for_fit)
            self.best_estimator_, self.refit_time_ = model, time.perf_counter() - started
        return self

    def score(self, X: Any, y: Any = None, **params: Any) -> float:
        """Return the `scoring` of `best_estimator_`, which gets the `params`."""
        self._require_refit("score")
        check_is_fitted(self, "best_estimator_")
        if get_config()["enable_metadata_routing"] and params:
            params = process_routing(self, "score", **params).scorer.score
        return float(self.scorer_(self.best_estimator_, X, y, **params))

    predict = _delegated("predict")
    predict_proba = _delegated("predict_proba")
    predict_log_proba = _delegated("predict_log_proba")
    decision_function = _delegated("decision_function")
    score_samples = _delegated("score_samples")
    transform = _delegated("transform")
    inverse_transform = _delegated("inverse_transform")

    @property
    def classes_(self) -> Any:
        """The labels of a classifier."""
        return self._learnt("classes_")

    @property
    def n_features_in_(self) -> Any:
        """The number of columns of X."""
        return self._learnt("n_features_in_")

    @property
    def feature_names_in_(self) -> Any:
        """Their names, if X had any."""
        return self._learnt("feature_names_in_")

    def get_metadata_routing(self) -> Any:
        """Return where the parameters of `fit` and `score` go under metadata routing."""
        router = MetadataRouter(owner=type(self).__name__)
        fitting = MethodMapping().add(caller="fit", callee="fit")
        scoring = MethodMapping().add(caller="fit", callee="score")
        scoring.add(caller="score", callee="score")
        splitting = MethodMapping().add(caller="fit", callee="split")
        router.add(estimator=self.estimator, method_mapping=fitting)
        router.add(scorer=self._scorer(), method_mapping=scoring)
        # The random splits take groups, as this splitter does.
        splitter = GroupKFold() if self.cv is None else self.cv
        return router.add(splitter=splitter, method_mapping=splitting)

    def __sklearn_tags__(self) -> Any:
        tags, inner = super().__sklearn_tags__(), deepcopy(get_tags(self.estimator))
        tags.estimator_type = inner.estimator_type
        for kind in ("classifier", "regressor", "transformer", "input", "target"):
            setattr(tags, f"{kind}_tags", getattr(inner, f"{kind}_tags"))
        return tags

    def _scorer(self) -> Any:
        if isinstance(self.scoring, list | tuple | set | Mapping):
            raise ValueError(
                f"scoring must be one metric; got {self.scoring!r}. Give the one that is to choose "
                "the winner, and pass best_estimator_ to cross_validate for the others."
            )
        return check_scoring(self.estimator, self.scoring)

    def _checked_options(self) -> tuple[int, float, float]:
        """Return the budget of fits and of seconds, and what a failed fit counts as."""
        if not (self.error_score == "raise" or isinstance(self.error_score, Real)):
            raise ValueError(f'error_score must be a number or "raise"; got {self.error_score!r}.')
        if not (isinstance(self.refit, np.bool_ | Integral) or callable(self.refit)):
            raise ValueError(f"refit must be True, False or a callable; got {self.refit!r}.")
        seconds = math.inf
        if self.timeout not in (None, math.inf):
            seconds = check_between("timeout", self.timeout, 0, math.inf)
        error_score = math.nan if self.error_score == "raise" else float(self.error_score)
        return check_count("maxfev", self.maxfev), seconds, error_score

    def _routed(self, params: dict[str, Any]) -> tuple[dict[str, Any], ...]:
        """Return the parameters of the estimator's fit, of the scorer and of the splitter."""
        if get_config()["enable_metadata_routing"]:
            routed = process_routing(self, "fit", **params)
            return routed.estimator.fit, routed.scorer.score, routed.splitter.split
        groups, weights = params.pop("groups", None), params.get("sample_weight")
        return params, {} if weights is None else {"sample_weight": weights}, {"groups": groups}

    def _require_refit(self, name: str) -> None:
        if not self.refit:
            raise AttributeError(
                f"{name} needs refit=True. Or fit the estimator with best_params_ yourself."
            )

    def _learnt(self, name: str) -> Any:
        self._require_refit(name)
        check_is_fitted(self, "best_estimator_")
        return getattr(self.best_estimator_, name)
