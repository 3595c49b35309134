"""`PCSearchCV`: `tune` over the settings of a scikit-learn estimator."""

from __future__ import annotations

import math
import time
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from itertools import islice, product, takewhile
from numbers import Integral, Real
from typing import Any, Self, TypeAlias

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.stats import rankdata
from sklearn import get_config
from sklearn.base import BaseEstimator, MetaEstimatorMixin
from sklearn.exceptions import FitFailedWarning
from sklearn.metrics import check_scoring
from sklearn.model_selection import GroupKFold
from sklearn.utils import get_tags, indexable
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.metaestimators import available_if
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted

from pcgrad._evaluation.evaluator import Progress
from pcgrad._optimizer.budget import LEAST_CALLS
from pcgrad._space.labels import is_number
from pcgrad._space.parameters import Rounded
from pcgrad._space.space import Space
from pcgrad._tuning.cv_fits import (
    Abort,
    Fit,
    Fitter,
    ListedSplits,
    RandomSplits,
    Split,
    configured,
    draw_seed,
    fit_model,
    read_splits,
    stderr_of_mean,
)
from pcgrad._tuning.tune import tune
from pcgrad._typing import Array, RandomStateLike
from pcgrad._validation import check_between, check_count, root_entropy
from pcgrad._warnings import warn

Setting: TypeAlias = dict[str, Any]

# The category that chooses among a list of spaces. No estimator has a parameter of such a name.
_WHICH = "space number"
# What a parameter named rng is called in `tune`, which keeps that name for the generator.
_RNG = "estimator's rng"
# Scoring the winner on the splits of `cv` takes at most this share of the fits, which has room for
# ten folds from the least budget that leaves `tune` its own.
_MOST_MEASURED = 1 / 3
# It is left this share of a timeout: enough for five folds if there is time for 25 fits in all.
_MEASURING_TIME = 0.2
# A message about failed fits quotes so many of their errors.
_QUOTED = 3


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
        settings, scorer = _Settings(self.param_distributions), self._scorer()
        maxfev, seconds, error_score = self._checked_options()
        rng, (X, y) = np.random.default_rng(root_entropy(self.random_state)), indexable(X, y)
        for_fit, for_score, for_split = self._routed(params)
        raises = self.error_score == "raise"
        search = _Search(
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
        _report_failures(found)
        table, index = _cv_results(found, error_score)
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


class _Settings:
    """The user's `param_distributions` as one `space` of `tune`."""

    def __init__(self, given: Any) -> None:
        spaces = [given] if isinstance(given, Mapping) else given
        is_list = isinstance(spaces, list | tuple) and len(spaces) > 0
        if not (is_list and all(isinstance(own, Mapping) for own in spaces)):
            raise TypeError(
                f"param_distributions must be a dict or a list of dicts; got {given!r}."
            )
        spaces = [*map(_translated, spaces)]
        is_single = len(spaces) == 1 and spaces[0]
        self.space = spaces[0] if is_single else {_WHICH: dict(enumerate(spaces))}
        try:
            self._read = Space(self.space)
        except (TypeError, ValueError) as error:
            text = str(error).replace(f"space[{_WHICH!r}]", "param_distributions")
            raise type(error)(text.replace("space[", "param_distributions[")) from None

    def of(self, row: Mapping[str, Any]) -> Setting:
        """Return the setting in a `row` of `tune`'s, which may have names that do not exist."""
        names = _existing(self.space, row)
        return {"rng" if name == _RNG else name: row[name] for name in names if name != _WHICH}

    def all(self, most: int) -> list[Setting] | None:
        """Return every setting, or None if there are more than the `most`."""
        points = list(islice(self._grid(np.full(len(self._read.names), np.nan), most), most + 1))
        return _distinct(map(self._at, points)) if len(points) <= most else None

    def some(self, count: int, rng: np.random.Generator) -> list[Setting]:
        """Return up to `count` settings that are spread over each range, as a Latin hypercube."""
        columns = []
        for own in self._read.parameters:
            shares = (rng.permutation(count) + rng.random(count)) / count
            if own.is_whole:
                columns.append(own.low + np.floor(shares * (own.high - own.low + 1)))
            elif own.is_log:
                columns.append(own.low * (own.high / own.low) ** shares)
            else:
                columns.append(own.low + shares * (own.high - own.low))
        return _distinct(map(self._at, np.column_stack(columns)))

    def _at(self, x: Array) -> Setting:
        return self.of(self._read.params(x))

    def _grid(self, x: Array, most: int) -> Iterator[Array]:
        """Yield the points that complete x. A real range gives more values than the `most`."""
        unset = (k for k in range(len(x)) if np.isnan(x[k]) and self._read.exists(k, x))
        if (k := next(unset, None)) is None:
            yield x
            return
        own = self._read.parameters[k]
        values: Any = range(round(own.low), round(own.high) + 1)
        if isinstance(own, Rounded):
            values = own.choices
        elif not own.is_whole:
            values = [own.low] if own.low == own.high else range(most + 1)
        for value in values:
            yield from self._grid(np.where(np.arange(len(x)) == k, value, x), most)


def _translated(space: Mapping[str, Any]) -> dict[str, Any]:
    """Return a space without the name rng, and with each number of a list once."""
    found = {}
    for name, entry in space.items():
        if isinstance(entry, Mapping):
            entry = {c: _translated(s) if isinstance(s, Mapping) else s for c, s in entry.items()}
        elif isinstance(entry, list) or getattr(entry, "ndim", 0) == 1:
            is_numeric = all(map(is_number, entry))
            entry = [*{(type(own), own): own for own in entry}.values()] if is_numeric else entry
        found[_RNG if name == "rng" else name] = entry
    return found


def _existing(space: Mapping[str, Any], row: Mapping[str, Any]) -> Iterator[str]:
    for name, entry in space.items():
        yield name
        if isinstance(entry, Mapping):
            yield from _existing(entry[row[name]], row)


def _key(setting: Setting) -> Hashable:
    """Return what tells a setting from others. Choices that are objects are known by identity."""
    return frozenset(
        (name, type(own), own if isinstance(own, Real | str) and own == own else id(own))
        for name, own in setting.items()
    )


def _distinct(settings: Iterable[Setting]) -> list[Setting]:
    return [*{_key(own): own for own in settings}.values()]


@dataclass(frozen=True)
class _Found:
    """All the `fits`, and the `best` setting with its `score`."""

    fits: list[Fit]
    best: Setting
    score: float
    stderr: float
    result: OptimizeResult


@dataclass(frozen=True)
class _Search:
    """One search: by `tune`, or by scoring each of a few settings on the same splits."""

    fitter: Fitter
    settings: _Settings
    splits: RandomSplits | ListedSplits
    rng: np.random.Generator
    error_score: float
    deadline: float
    n_jobs: int | None
    disp: bool

    def run(self, maxfev: int) -> _Found:
        """Search with at most `maxfev` fits."""
        listed = self.splits.splits if isinstance(self.splits, ListedSplits) else []
        if listed and (grid := self.settings.all(maxfev // len(listed))):
            if math.isfinite(self.deadline):
                # In their own order, the settings that fit in the time would all lie in one corner.
                grid = [grid[place] for place in self.rng.permutation(len(grid))]
            return self._compared(grid, listed, "Every setting was scored on every split.")
        if maxfev < LEAST_CALLS:
            raise ValueError(
                f"maxfev must be at least {LEAST_CALLS}; got {maxfev}. It counts fits and not "
                "settings: for n_iter=10 with five folds, give maxfev=50."
            )
        if isinstance(self.splits, RandomSplits):
            return self._on_random_splits(self.splits, maxfev)
        places = np.sort(self.rng.permutation(len(listed))[: int(_MOST_MEASURED * maxfev)])
        splits = [listed[place] for place in places]
        if maxfev - len(splits) < LEAST_CALLS:
            some = self.settings.some(maxfev // len(splits), self.rng)
            return self._compared(some, splits, "maxfev allowed only a few random settings.")
        result, fits = self._tuned(maxfev - len(splits), 1 - _MEASURING_TIME)
        best = self.settings.of(result.params)
        measured = self._crossed([best], splits)
        score, stderr = self._mean(measured, splits) if measured else (result.fun, math.nan)
        return _Found(fits + measured, best, score, stderr, result)

    def _on_random_splits(self, splits: RandomSplits, maxfev: int) -> _Found:
        result, fits = self._tuned(maxfev, 1.0)
        key = _key(best := self.settings.of(result.params))
        own = [fit for fit in fits if _key(fit.setting) == key]
        scores, score, stderr = _scores(own, self.error_score), result.fun, result.fun_stderr
        scores = scores[~np.isnan(scores)]
        if len(scores) > sum(not math.isnan(fit.score) for fit in own):
            # `tune` has left out failures that are to count.
            score, stderr = _moments(scores)
            stderr /= math.sqrt(max(len(scores) - 1, 1))
        return _Found(fits, best, float(score), splits.stderr(scores, stderr), result)

    def _tuned(self, maxfev: int, time_share: float) -> tuple[OptimizeResult, list[Fit]]:
        """Run `tune` for a share of the time that is left, and return its result and its fits."""
        options: dict[str, Any] = {"maxfev": maxfev, "n_jobs": self.n_jobs, "disp": self.disp}
        # Each fit draws its own split: sharing them by crn found no better settings.
        options["on_error"] = "raise" if self.fitter.raises else "skip"
        if math.isfinite(self.deadline):
            options["timeout"] = time_share * max(self.deadline - time.monotonic(), math.ulp(1))
        func, fault = partial(_call, self.fitter, self.settings, self.splits), None
        try:
            with warnings.catch_warnings():
                # One warning at the end takes the place of those that speak of func.
                warnings.filterwarnings("ignore", "(?s)func .* calls that have failed")
                space, seed = self.settings.space, draw_seed(self.rng)
                result = tune(func, space, maximize=True, random_state=seed, **options)
        except Abort as abort:
            fault = abort.args[0]
        except RuntimeError as error:
            # `tune` gives up if most calls fail, but the others may still have found a winner.
            result = getattr(error, "partial_result", None)
            if result is None or result.message != str(error):
                raise
        if fault is not None:
            raise fault.error
        named = [name for name in result.trials if name.startswith("param_")]
        rows = zip(*(result.trials[name] for name in named), strict=True)
        names = [name.removeprefix("param_") for name in named]
        settings = (self.settings.of(dict(zip(names, row, strict=True))) for row in rows)
        outcomes = (result.trials[name] for name in ("value", "duration", "error"))
        return result, [*map(Fit, settings, *outcomes)]

    def _compared(self, settings: list[Setting], splits: list[Split], message: str) -> _Found:
        """Score each of the `settings` on each of the `splits`, and take the best mean."""
        fits, count = self._crossed(settings, splits), len(splits)
        if len(fits) < len(settings) * count:
            done = f"{len(fits) // count} of {len(settings)} settings"
            message = f"The timeout ended the search after {done}."
            if fits:
                warn(f"{message} Raise it, or lower maxfev so that tune chooses the settings.")
        # A setting that the timeout has cut short competes only if it is the first.
        parts = [fits[k * count : (k + 1) * count] for k in range(max(len(fits) // count, 1))]
        means = [self._mean(own, splits) for own in parts]
        lacking = [np.isnan(_scores(own, self.error_score)).sum() for own in parts]
        never = [all(math.isnan(fit.score) for fit in own) for own in parts]
        winner = min(range(len(parts)), key=lambda k: (never[k], lacking[k], -means[k][0]))
        best, (score, stderr) = settings[winner], means[winner]
        result = OptimizeResult(params=best, fun=score, fun_stderr=stderr, nfev=len(fits))
        failed = sum(math.isnan(fit.score) for fit in fits)
        result.update(n_failed=failed, success=failed < len(fits), message=message)
        return _Found(fits, best, score, stderr, result)

    def _crossed(self, settings: list[Setting], splits: list[Split]) -> list[Fit]:
        """Fit one setting after another on all the `splits`, until the deadline."""
        seeded = [(split, draw_seed(self.rng)) for split in splits]
        pairs = [*product(settings, seeded)]
        with Progress(self.disp, len(pairs), "PCSearchCV") as bar:

            def tasks() -> Iterator[Any]:
                for setting, own in takewhile(lambda _: time.monotonic() < self.deadline, pairs):
                    yield delayed(self.fitter.timed)(setting, *own)
                    bar.advance(1)

            # With any other mmap_mode than that of `tune`, joblib would start its workers anew.
            pool = Parallel(self.n_jobs, pre_dispatch="n_jobs", batch_size=1, mmap_mode="c")
            outcomes = pool(tasks())
        return [Fit(setting, *own) for (setting, _), own in zip(pairs, outcomes, strict=False)]

    def _mean(self, fits: list[Fit], splits: list[Split]) -> tuple[float, float]:
        """Return the mean score of `fits` on the first of the `splits`, and its error."""
        scores = _scores(fits, self.error_score)
        kept = np.flatnonzero(~np.isnan(scores))
        return _moments(scores[kept])[0], stderr_of_mean(scores[kept], [splits[k] for k in kept])


def _call(
    fitter: Fitter,
    settings: _Settings,
    splits: RandomSplits | ListedSplits,
    /,
    rng: np.random.Generator,
    **params: Any,
) -> float:
    return fitter.score(settings.of(params), *splits.draw(rng))


def _scores(fits: list[Fit], error_score: float) -> Array:
    return np.array([error_score if math.isnan(fit.score) else fit.score for fit in fits], float)


def _moments(values: Array) -> tuple[float, float]:
    """Return the mean and the standard deviation of values that may be none, or infinite."""
    with np.errstate(invalid="ignore"):
        return (float(values.mean()), float(values.std())) if len(values) else (math.nan, math.nan)


def _report_failures(found: _Found) -> None:
    """Warn once of failed fits, or raise if none has worked."""
    if not found.fits:
        warn("The timeout left no time for a fit, so best_params_ is untested. Raise it.")
    if not (failed := [fit for fit in found.fits if math.isnan(fit.score)]):
        return
    causes = Counter(fit.error or "The score is not finite." for fit in failed)
    quoted = "".join(f"\n{count} of them: {text}" for text, count in causes.most_common(_QUOTED))
    cure = 'Set error_score="raise" to see a traceback.'
    if len(failed) == len(found.fits):
        raise ValueError(f"All the {len(failed)} fits failed. {cure}{quoted}")
    if own := sum(_key(fit.setting) == _key(found.best) for fit in failed):
        cure = f"{own} were of best_params_, and best_score_ leaves out a score of NaN. {cure}"
    text = f"{len(failed)} fits failed of {len(found.fits)}, and count as error_score."
    warn(f"{text} {cure}{quoted}", FitFailedWarning)


def _cv_results(found: _Found, error_score: float) -> tuple[dict[str, Any], int]:
    """Return the table of the settings, and the winner's row."""
    settings = _distinct([*(fit.setting for fit in found.fits), found.best])
    rows: dict[Hashable, list[Fit]] = {_key(own): [] for own in settings}
    for fit in found.fits:
        rows[_key(fit.setting)].append(fit)
    best = [*rows].index(_key(found.best))
    table: dict[str, Any] = {"params": settings}
    for name in dict.fromkeys(name for own in settings for name in own):
        table[f"param_{name}"] = _column(name, settings)
    table["n_fits"] = np.array([*map(len, rows.values())])
    scores = [_moments(_scores(own, error_score)) for own in rows.values()]
    means, table["std_test_score"] = np.array(scores).T.copy()
    means[best] = found.score
    order = np.where(np.isnan(means), np.inf, -means)
    order[best] = -np.inf
    table["mean_test_score"] = means
    table["rank_test_score"] = rankdata(order, method="min").astype(np.int32)
    times = [_moments(np.array([fit.seconds for fit in own])) for own in rows.values()]
    table["mean_fit_time"], table["std_fit_time"] = np.array(times).T.copy()
    return table, best


def _column(name: str, settings: list[Setting]) -> Any:
    """Return a parameter's values, masked where it does not exist."""
    kinds = {type(own[name]) for own in settings if name in own}
    values = np.zeros(len(settings), kinds.pop() if kinds in ({int}, {float}) else object)
    for row, own in enumerate(settings):
        values[row] = own.get(name, 0)
    return np.ma.MaskedArray(values, [name not in own for own in settings])
