"""The splits of a data set, and one fit of a scikit-learn estimator on one of them."""

from __future__ import annotations

import math
import os
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import issparse
from sklearn import config_context, get_config
from sklearn.base import clone, is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils import get_tags, indexable
from sklearn.utils.multiclass import type_of_target

from pcgrad._evaluation.faults import Fault
from pcgrad._typing import Array, Indices
from pcgrad._warnings import warn

# The rows to train on, and those to test on.
Split: TypeAlias = tuple[Indices, Indices]

# A random split tests on this share, so its scores compare with those of scikit-learn's five folds.
_TEST_SHARE = 0.2
# It tests on so many rows at least, without which R² is undefined.
_LEAST_TESTED = 2
# Seeds lie below this, since some libraries keep them in a signed 32-bit integer.
_SEEDS = 2**31 - 1


class RandomSplits:
    """Endless random splits, which keep `groups` whole, or else the shares of the `classes`."""

    def __init__(self, rows: int, classes: Any, groups: Any) -> None:
        # A unit is a row or a group. Each stratum has some units, of which so many are tested.
        self._units = np.arange(rows) if groups is None else _codes("groups", groups, rows)
        if (count := int(self._units.max(initial=-1)) + 1) < 2:
            found = f"n_samples={rows}" if groups is None else f"{count} group"
            raise ValueError(f"A split needs at least two samples or groups; got {found}.")
        self._strata = [(np.arange(count), _tested(count, _LEAST_TESTED if groups is None else 1))]
        if groups is None and classes is not None:
            codes = _codes("y", classes, rows)
            members = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
            self._strata = [(m, _tested(len(m), 1)) for m in members if len(m) > 1] or self._strata
        self._share = sum(tested for _, tested in self._strata) / count

    def draw(self, rng: np.random.Generator) -> tuple[Split, int]:
        """Return a split, and a seed for the estimator."""
        units = [rng.choice(members, tested, replace=False) for members, tested in self._strata]
        is_tested = np.isin(self._units, np.concatenate(units))
        return (np.flatnonzero(~is_tested), np.flatnonzero(is_tested)), draw_seed(rng)

    def stderr(self, scores: Array, over_splits: float) -> float:
        """Return the error on new data of a mean whose error `over_splits` of these data is known.

        However many splits there are, they test on the same rows (Nadeau and Bengio's correction).
        """
        variance = max(_variance(scores) * len(scores) / max(len(scores) - 1, 1), over_splits**2)
        return math.sqrt(over_splits**2 + variance * self._share / (1 - self._share))


class ListedSplits:
    """The `splits` of a `cv`."""

    def __init__(self, splits: list[Split], rng: np.random.Generator) -> None:
        if not splits:
            raise ValueError("cv has no splits. A generator is used up by one fit: give a list.")
        self.splits, self._seed = splits, draw_seed(rng)

    def draw(self, rng: np.random.Generator) -> tuple[Split, int]:
        """Return a split, and a seed for the estimator."""
        if len(self.splits) == 1:
            # If the rng is left alone, `tune` can see that there is no noise, and spares repeats.
            return self.splits[0], self._seed
        return self.splits[rng.integers(len(self.splits))], draw_seed(rng)


def read_splits(
    cv: Any, estimator: Any, X: Any, y: Any, params: Mapping[str, Any], rng: np.random.Generator
) -> RandomSplits | ListedSplits:
    """Return the splits that `cv` stands for, given the `params` of its method `split`."""
    if (rows := _length(X)) is None:
        raise TypeError(f"X must have a row for each sample; got {X!r}.")
    if cv is None:
        has_classes = is_classifier(estimator) and y is not None
        has_classes = has_classes and type_of_target(y, "y") in ("binary", "multiclass")
        return RandomSplits(rows, y if has_classes else None, params.get("groups"))
    splitter, places = check_cv(cv, y, classifier=is_classifier(estimator)), np.arange(rows)
    splits = splitter.split(X, y, **params)
    return ListedSplits([(places[np.asarray(a)], places[np.asarray(b)]) for a, b in splits], rng)


def stderr_of_mean(scores: Array, splits: Sequence[Split]) -> float:
    """Return the error on new data of the mean of `scores`, one from each of the `splits`.

    Let each row have its own error. The variance of the mean is then a share of that of one score:
    1/k for k folds, more if rows are tested repeatedly, and all of it for copies of one split. The
    scatter of the scores shows the rest.
    """
    if len(splits) < 2:
        return math.nan
    counts = np.bincount(np.concatenate([test for _, test in splits]))
    share = float(counts @ counts / (counts.sum() * len(splits)))
    return math.sqrt(_variance(scores) * share / (1 - share)) if share < 1 else math.nan


def draw_seed(rng: np.random.Generator) -> int:
    """Return a seed for an estimator."""
    return int(rng.integers(_SEEDS))


def configured(estimator: Any, setting: Mapping[str, Any]) -> Any:
    """Return a clone with a `setting`, whose values are cloned too: they may be estimators."""
    return clone(estimator).set_params(**clone(dict(setting), safe=False))


def fit_model(model: Any, X: Any, y: Any = None, /, **params: Any) -> None:
    """Fit `model`. If it needs a y and there is none, it gets None and can say so itself."""
    is_passed = y is not None or get_tags(model).target_tags.required
    model.fit(*((X, y) if is_passed else (X,)), **params)


class Fit(NamedTuple):
    """One fit and its scoring. The `score` is NaN if either has failed."""

    setting: dict[str, Any]
    score: float
    seconds: float
    error: str | None


class Abort(BaseException):
    """Carries a `Fault` out of `tune`, which may take an ordinary exception for a failed call."""


class Fitter:
    """Fits and scores settings of an `estimator`, here or in a worker.

    If it `raises`, a failed fit ends the search. A setting that cannot be made always does.
    """

    def __init__(
        self,
        estimator: Any,
        data: tuple[Any, Any],
        scorer: Any,
        fit_params: Mapping[str, Any],
        score_params: Mapping[str, Any],
        *,
        raises: bool,
    ) -> None:
        self._estimator, (self._X, self._y), self._scorer = clone(estimator), data, scorer
        self._fit_params, self._score_params, self.raises = fit_params, score_params, raises
        self._config, self._filters, self._home = get_config(), [*warnings.filters], os.getpid()

    def score(self, setting: Mapping[str, Any], split: Split, seed: int) -> float:
        """Return the score on one split. Raise `Abort`, or an exception that is a failed fit."""
        is_fatal = True
        try:
            with self._as_at_home():
                model = _seeded(configured(self._estimator, setting), seed)
                train, test = (self._part(model, rows, split[0]) for rows in split)
                is_fatal = self.raises
                fit_model(model, *train, **self._sliced(self._fit_params, split[0]))
                score = self._scored(model, test, self._sliced(self._score_params, split[1]))
            is_fatal = True
            return _as_score(score)
        except Exception as error:
            if is_fatal:
                raise Abort(Fault(error)) from None
            raise

    def timed(
        self, setting: Mapping[str, Any], split: Split, seed: int
    ) -> tuple[float, float, str | None]:
        """Return the score, the seconds and the text of a failure. What is fatal is raised."""
        started = time.perf_counter()
        try:
            score, text = self.score(setting, split, seed), None
        except Abort as abort:
            fatal = abort.args[0].error
            raise fatal from fatal.__cause__
        except Exception as error:
            score, text = math.nan, f"{type(error).__name__}: {error}"
        return score, time.perf_counter() - started, text

    @contextmanager
    def _as_at_home(self) -> Iterator[None]:
        """Give a worker the caller's configuration of scikit-learn, and its filters of warnings."""
        with config_context(**self._config), ExitStack() as stack:
            if os.getpid() != self._home:
                stack.enter_context(warnings.catch_warnings())
                warnings.filters = [*self._filters]
            yield

    def _part(self, model: Any, rows: Indices, train: Indices) -> tuple[Any, ...]:
        """Return X and any y at some `rows`. A precomputed kernel keeps the columns of `train`."""
        X = self._X
        if get_tags(model).input_tags.pairwise:
            X = X if issparse(X) else np.asarray(X)
            if X.ndim != 2 or X.shape[0] != X.shape[1]:
                raise ValueError(
                    f"A precomputed kernel or distance matrix must be square; got {X.shape}."
                )
            X = X[np.ix_(rows, train)]
        else:
            X = _take(X, rows)
        return (X,) if self._y is None else (X, _take(self._y, rows))

    def _sliced(self, params: Mapping[str, Any], rows: Indices) -> dict[str, Any]:
        """Return `params`, with only some `rows` of those that have an entry for each sample."""
        count = _length(self._X)
        return {
            name: _take(indexable(own)[0], rows) if _length(own) == count else own
            for name, own in params.items()
        }

    def _scored(self, model: Any, test: tuple[Any, ...], params: Mapping[str, Any]) -> Any:
        try:
            return self._scorer(model, *test, **params)
        except TypeError as error:
            # Without routing, only a call shows whether the metric within a scorer takes weights.
            is_offered = params and not self._config["enable_metadata_routing"]
            if not (is_offered and "keyword argument 'sample_weight'" in str(error)):
                raise
        self._score_params = {}
        warn("The scoring takes no sample_weight, so only the fits are weighted.", UserWarning)
        return self._scorer(model, *test)


def _seeded(model: Any, seed: int) -> Any:
    """Give each part of `model` whose `random_state` is None a seed of its own."""
    rng = np.random.default_rng(seed)
    unset = [name for name, own in model.get_params().items() if own is None]
    seeds = {name: draw_seed(rng) for name in unset if name.split("__")[-1] == "random_state"}
    return model.set_params(**seeds)


def _as_score(score: Any) -> float:
    number = score.item() if getattr(score, "shape", None) in ((), (1,)) else score
    if not isinstance(number, Real):
        raise ValueError(f"scoring must return one number, for the search to raise; got {score!r}.")
    return float(number) if math.isfinite(number) else math.nan


def _variance(scores: Array) -> float:
    """Return 0 for no scores, and NaN if an infinite `error_score` is among them."""
    with np.errstate(invalid="ignore"):
        return float(np.var(scores)) if len(scores) else 0.0


def _tested(units: int, least: int) -> int:
    """Return how many of some `units` a split tests on. At least half are left to train on."""
    return min(max(round(_TEST_SHARE * units), least), units // 2)


def _codes(name: str, labels: Any, rows: int) -> Indices:
    """Number the distinct `labels` from 0."""
    if (flat := np.ravel(np.asarray(labels))).shape != (rows,):
        raise ValueError(f"{name} must have one label for each of {rows} samples; got {flat.size}.")
    return np.unique(flat, return_inverse=True)[1]


def _length(value: Any) -> int | None:
    """Return the number of rows, or None for what has no rows."""
    if isinstance(value, str | bytes | Mapping):
        return None
    if (shape := getattr(value, "shape", None)) is not None:
        return int(shape[0]) if len(shape) else None
    if hasattr(value, "__len__") and hasattr(value, "__getitem__"):
        return len(value)
    return len(np.asarray(value)) if hasattr(value, "__array__") else None


def _take(data: Any, rows: Indices) -> Any:
    """Return some `rows` of an array, a sparse matrix, a table or a list, as the same kind."""
    if hasattr(data, "iloc") or hasattr(data, "num_rows"):
        # The tables of pandas and of Arrow take an index for a column.
        return data.take(rows)
    return data[rows] if hasattr(data, "shape") else [data[row] for row in rows.tolist()]
