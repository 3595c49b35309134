"""PCSearchCV does what the users of scikit-learn's searches expect, and its score is honest."""

import pickle
import time
import warnings
from types import SimpleNamespace
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from scipy import sparse, stats
from sklearn import config_context
from sklearn.base import BaseEstimator, ClassifierMixin, clone, is_classifier
from sklearn.datasets import make_classification, make_regression
from sklearn.decomposition import PCA
from sklearn.exceptions import FitFailedWarning, NotFittedError
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    LeaveOneOut,
    RepeatedKFold,
    ShuffleSplit,
    cross_val_score,
    cross_validate,
)
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KernelDensity
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier, ExtraTreeRegressor
from sklearn.utils.estimator_checks import parametrize_with_checks

from pcgrad import PCSearchCV
from pcgrad._tuning.search_cv.fits import RandomSplits, stderr_of_mean
from tests.support import Z

X, LABELS = make_classification(60, 5, random_state=0)
TARGET = X @ np.arange(5.0) + np.random.default_rng(0).normal(size=60)
# Each row holds its own number.
ROWS = np.arange(60.0)[:, None]
ALPHA, A = {"alpha": (0.01, 100.0)}, {"a": (0.0, 1.0)}


class Probe(BaseEstimator):
    """Logs what it is given. It scores the mean of y less (a - 0.3)², and fails above `edge`."""

    log: ClassVar[list] = []

    def __init__(self, a=0.3, rng=None, edge=np.inf):
        self.a, self.rng, self.edge = a, rng, edge

    def fit(self, X, y=None, sample_weight=None, extra=None):
        self.seen_ = {"a": self.a, "train": np.ravel(X), "weights": sample_weight, "extra": extra}
        self.log.append(self.seen_)
        if self.a > self.edge:
            raise ValueError("a is too large")
        return self

    def score(self, X, y, sample_weight=None):
        self.seen_ |= {"test": np.ravel(X), "test_weights": sample_weight}
        return np.mean(y) - (self.a - 0.3) ** 2


class ClassProbe(ClassifierMixin, Probe):
    score = Probe.score


@pytest.fixture
def log():
    Probe.log.clear()
    return Probe.log


def search(estimator, space, **options):
    return PCSearchCV(estimator, space, **{"maxfev": 20, "random_state": 0} | options)


@parametrize_with_checks(
    [
        search(Ridge(), {"alpha": [0.1, 1.0]}, cv=2, error_score="raise"),
        search(LogisticRegression(), {"C": [1.0]}, cv=2, error_score="raise"),
    ]
)
def test_estimator_checks(estimator, check):
    with warnings.catch_warnings(action="ignore"):
        check(estimator)


@pytest.mark.parametrize(
    ("cv", "maxfev"), [(None, 40), (5, 40), (3, 20), (LeaveOneOut(), 45), (ShuffleSplit(1), 30)]
)
def test_the_table_counts_every_fit_and_points_at_the_winner(cv, maxfev, log):
    if isinstance(cv, ShuffleSplit):
        cv.random_state = 0
    found = search(Probe(), A, cv=cv, maxfev=maxfev).fit(ROWS, TARGET / 1000)
    table = pd.DataFrame(found.cv_results_)
    assert table["n_fits"].sum() == len(log) - 1 <= maxfev
    assert table["param_a"].is_unique
    assert set(table["param_a"]) == {own["a"] for own in log}
    best = table.iloc[found.best_index_]
    assert best["params"] == found.best_params_ == found.result_.params == {"a": log[-1]["a"]}
    assert (best["mean_test_score"], best["rank_test_score"]) == (found.best_score_, 1)
    others = table.drop(found.best_index_).sort_values("rank_test_score")
    assert others["mean_test_score"].is_monotonic_decreasing
    assert (table["mean_fit_time"] > 0).all()
    assert found.refit_time_ > 0
    assert len(log[-1]["train"]) == len(ROWS)
    assert abs(found.best_params_["a"] - 0.3) < 0.15


def test_a_small_grid_is_searched_as_by_grid_search():
    space = [{"alpha": [0.1, 10.0, 10.0], "fit_intercept": [True, False]}, {"alpha": range(1, 3)}]
    ours = search(Ridge(), space, cv=3, maxfev=18).fit(X, TARGET)
    theirs = GridSearchCV(Ridge(), [{k: [v] for k, v in p.items()} for p in params_of(ours)], cv=3)
    theirs.fit(X, TARGET)
    assert (len(params_of(ours)), ours.result_.nfev) == (6, 18)
    assert (ours.best_params_, ours.best_score_) == (theirs.best_params_, theirs.best_score_)
    for column in ("mean_test_score", "std_test_score", "rank_test_score"):
        np.testing.assert_allclose(ours.cv_results_[column], theirs.cv_results_[column])


def params_of(found):
    return found.cv_results_["params"]


def test_with_cv_the_score_is_the_winners_cross_validation():
    splits = list(KFold(4).split(X))
    found = search(Ridge(), ALPHA, cv=iter(splits), maxfev=30).fit(X, TARGET)
    scores = cross_val_score(Ridge(**found.best_params_), X, TARGET, cv=splits)
    assert found.best_score_ == pytest.approx(scores.mean())
    assert found.best_score_stderr_ == pytest.approx(stats.sem(scores))


def test_the_same_split_again_is_no_new_evidence():
    splits, scores = list(KFold(3).split(X)), np.array([0.1, 0.5, 0.6])
    assert stderr_of_mean(np.tile(scores, 4), splits * 4) == pytest.approx(stats.sem(scores))
    for copies in (1, 3):
        assert np.isnan(
            search(Probe(), A, cv=splits[:1] * copies).fit(X, TARGET).best_score_stderr_
        )


@pytest.mark.parametrize(
    "cv", [RepeatedKFold(n_repeats=4, random_state=0), ShuffleSplit(20, random_state=0)]
)
def test_the_error_of_overlapping_splits_is_that_on_new_data(cv):
    splits, data = list(cv.split(ROWS)), np.random.default_rng(0).normal(size=(400, len(ROWS)))
    scores = np.column_stack([data[:, test].mean(axis=1) for _, test in splits])
    excess = scores.mean(axis=1) ** 2 - [stderr_of_mean(own, splits) ** 2 for own in scores]
    assert abs(excess.mean()) < Z * stats.sem(excess)


def test_the_score_on_random_splits_is_not_the_luckiest():
    # All settings are alike, and the true score is 0.
    misses, errors = [], []
    for seed in range(12):
        y = np.random.default_rng(seed).normal(size=len(ROWS))
        found = search(Probe(), {"rng": [*"abcd"]}, maxfev=40, random_state=seed).fit(ROWS, y)
        assert found.best_estimator_.rng == found.best_params_["rng"]
        misses.append(found.best_score_)
        errors.append(found.best_score_stderr_)
    error = np.sqrt(np.mean(np.square(errors)))
    assert abs(np.mean(misses)) < Z * error / np.sqrt(len(misses))
    assert abs(np.log(np.std(misses) / error)) < Z / np.sqrt(2 * len(misses))


def test_a_pipeline_takes_estimators_from_a_list_of_spaces_and_leaves_them_unfitted():
    svm, tree, scaler = SVC(), DecisionTreeClassifier(), StandardScaler()
    spaces = [
        {"model": [svm], "model__C": stats.loguniform(0.1, 10), "scale": [scaler, "passthrough"]},
        {"model": [tree], "model__max_depth": [None, 2]},
        {},
    ]
    pipeline = Pipeline([("scale", None), ("model", GaussianNB())])
    found = search(pipeline, spaces, maxfev=30).fit(X, LABELS)
    assert {frozenset(own) for own in params_of(found)} == set(map(frozenset, spaces))
    is_absent = ["model__max_depth" not in own for own in params_of(found)]
    assert found.cv_results_["param_model__max_depth"].mask.tolist() == is_absent
    for own in (svm, tree, scaler, pipeline["model"]):
        assert vars(own) == vars(clone(own))
    assert found.score(X, LABELS) == found.best_estimator_.score(X, LABELS) > 0.8


def test_it_delegates_only_what_the_estimator_has():
    frame, names = pd.DataFrame(X, columns=[*"abcde"], index=range(60, 0, -1)), np.array(["n", "y"])
    found = search(SVC(), {"C": (0.1, 10.0)}, scoring="roc_auc")
    assert is_classifier(found)
    with pytest.raises(NotFittedError):
        found.predict(X)
    found = pickle.loads(pickle.dumps(found.fit(frame, pd.Series(names[LABELS], frame.index))))
    assert not any(hasattr(found, name) for name in ("predict_proba", "transform"))
    expected = SVC(**found.best_params_).fit(X, LABELS).decision_function(X)
    np.testing.assert_allclose(found.decision_function(frame), expected)
    assert [*found.classes_, *found.feature_names_in_, found.n_features_in_] == [*"nyabcde", 5]
    found.set_params(refit=False).fit(X, LABELS)
    assert not any(hasattr(found, name) for name in ("best_estimator_", "predict", "classes_"))


def test_a_callable_refit_picks_the_row():
    found = search(Ridge(), {"alpha": [0.1, 1e4]}, cv=2, refit=lambda table: 1).fit(X, TARGET)
    assert (found.best_index_, found.best_estimator_.alpha) == (1, 1e4)
    assert not hasattr(found, "best_score_")


@pytest.mark.parametrize("form", [sparse.coo_matrix, sparse.csc_array, np.ndarray.tolist])
def test_the_form_of_the_data_changes_nothing(form):
    found = search(SVC(), {"C": [0.01, 1.0]}, cv=2)
    expected = found.fit(X, LABELS).cv_results_["mean_test_score"]
    assert [*found.fit(form(X), [*LABELS]).cv_results_["mean_test_score"]] == [*expected]


def test_a_precomputed_kernel_is_cut_both_ways_also_in_nested_cross_validation():
    scores = [
        cross_val_score(search(SVC(kernel=kernel), {"C": (0.01, 1.0)}), data, LABELS, cv=2).tolist()
        for kernel, data in [("linear", X), ("precomputed", X @ X.T)]
    ]
    assert scores[0] == scores[1]


def test_y_may_be_absent_or_have_several_columns():
    found = search(KernelDensity(), {"bandwidth": (0.01, 100.0)}).fit(X)
    assert 0.2 < found.best_params_["bandwidth"] < 2
    assert search(PCA(), {"n_components": [2]}, cv=2).fit(X).transform(X).shape == (60, 2)
    data, Y = make_regression(40, 3, n_targets=2, random_state=0)
    assert search(Ridge(), ALPHA).fit(data, Y).score(data, Y) > 0.99
    found = search(DecisionTreeClassifier(random_state=0), {}).fit(data, Y > 0)
    assert found.predict(data).shape == (40, 2)


def test_random_splits_are_stratified_and_keep_rare_classes_in_training(log):
    y = np.repeat([0, 1, 2, 3], [40, 17, 2, 1])
    search(ClassProbe(), A, refit=False).fit(ROWS, y)
    for own in log:
        assert np.bincount(y[own["test"].astype(int)]).tolist() == [8, 3, 1]
        assert sorted([*own["train"], *own["test"]]) == [*range(60)]
    assert len({own["test"].tobytes() for own in log}) >= len(log) // 2


@pytest.mark.parametrize(("rows", "classes", "tested"), [(2, None, 1), (5, None, 2), (3, "abc", 1)])
def test_tiny_data_are_split(rows, classes, tested):
    splits = RandomSplits(rows, classes and [*classes], None)
    (train, test), _ = splits.draw(np.random.default_rng(0))
    assert (len(train), len(test)) == (rows - tested, tested)


@pytest.mark.parametrize("cv", [None, GroupKFold(3)])
@pytest.mark.parametrize("routing", [False, True])
def test_groups_stay_whole_and_parameters_follow_their_rows(cv, routing, log):
    groups = [f"g{row % 10}" for row in range(60)]
    params = {"groups": groups, "sample_weight": pd.Series(ROWS[:, 0], groups), "extra": [1, 2]}
    with config_context(enable_metadata_routing=routing):
        probe = Probe()
        if routing:
            probe.set_fit_request(sample_weight=True, extra=True)
            probe.set_score_request(sample_weight=True)
        search(probe, A, cv=cv).fit(ROWS, TARGET, **params)
    for own in log:
        assert ([*own["weights"]], own["extra"]) == ([*own["train"]], [1, 2])
    for own in log[:-1]:
        assert [*own["test_weights"]] == [*own["test"]]
        assert not {*own["train"] % 10} & {*own["test"] % 10}


def test_routing_brings_groups_into_a_nested_search_and_heeds_a_refusal(log):
    params = {"groups": np.arange(60) % 10, "sample_weight": ROWS[:, 0]}
    with config_context(enable_metadata_routing=True):
        probe = Probe().set_fit_request(sample_weight=True).set_score_request(sample_weight=False)
        cross_validate(search(probe, A), ROWS, TARGET, cv=GroupKFold(2), params=params)
    for own in log:
        assert own["test_weights"] is None
        assert [*own["weights"]] == [*own["train"]]
        assert not {*own["train"] % 10} & {*own["test"] % 10}


def test_a_scoring_without_weights_is_used_without_them():
    found = search(Probe(), A, scoring=lambda model, X, y: -model.a)
    with pytest.warns(UserWarning, match="takes no sample_weight") as caught:
        found.fit(ROWS, TARGET, sample_weight=np.ones(60))
    assert len(caught) == 1
    assert found.score(ROWS) == pytest.approx(found.best_score_, abs=1e-9)


@pytest.mark.parametrize(("cv", "error_score"), [(None, np.nan), (2, np.nan), (None, -5.0)])
def test_failed_fits_warn_once_and_never_win(cv, error_score):
    found = search(Probe(edge=0.4), A, cv=cv, error_score=error_score)
    with pytest.warns(FitFailedWarning, match="ValueError: a is too large") as caught:
        found.fit(ROWS, TARGET / 1000)
    assert len(caught) == 1
    failed = found.cv_results_["param_a"] > 0.4
    np.testing.assert_array_equal(found.cv_results_["mean_test_score"][failed], error_score)
    assert found.cv_results_["rank_test_score"][failed].min() > np.sum(~failed)
    assert found.best_params_["a"] <= 0.4


@pytest.mark.parametrize("cv", [None, 2])
def test_failures_raise_if_all_fail_or_if_asked_to(cv, log):
    with pytest.raises(ValueError, match=r"(?s)All the \d+ fits failed.*a is too large"):
        search(Probe(edge=-1), A, cv=cv).fit(ROWS, TARGET)
    log.clear()
    with pytest.raises(ValueError, match=r"^a is too large"):
        search(Probe(edge=0.6), A, cv=cv, error_score="raise").fit(ROWS, TARGET)
    assert [own["a"] > 0.6 for own in log] == [False] * (len(log) - 1) + [True]


def test_a_seed_fixes_an_unseeded_estimator_too_whatever_the_workers():
    def means(**options):
        found = search(ExtraTreeRegressor(), {"max_depth": range(1, 9)}, maxfev=24, cv=3, **options)
        assert found.fit(X, TARGET).best_estimator_.random_state is None
        return found.cv_results_["mean_test_score"].tolist()

    expected = means(random_state=np.random.RandomState(0))
    with parallel_config("threading"):
        assert means(random_state=np.random.RandomState(0), n_jobs=2) == expected
    assert means(random_state=1) != expected


def test_workers_get_the_configuration_and_send_errors_back():
    def scoring(model, X, y):
        import sklearn

        return sklearn.get_config()["working_memory"] + model.score(X, y)

    found = search(
        ExtraTreeRegressor(), {"ccp_alpha": (0.0, 1.0)}, scoring=scoring, cv=2, maxfev=22
    )
    with config_context(working_memory=7):
        scores = [found.set_params(n_jobs=n).fit(X, TARGET).best_score_ for n in (1, 2)]
    assert scores[0] == scores[1] < 8
    with pytest.raises(ValueError, match="'alpha' parameter"):
        search(Ridge(), {"alpha": (-1.0, 2.0)}, error_score="raise", n_jobs=2).fit(X, TARGET)


@pytest.mark.parametrize("cv", [None, 2])
def test_verbose_shows_a_bar(cv, capsys):
    search(Probe(), A, cv=cv, verbose=1).fit(ROWS, TARGET)
    assert "20/20" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"maxfev": 10}, "counts fits and not settings"),
        ({"scoring": ["r2", "max_error"]}, "must be one metric"),
        ({"scoring": lambda *given: {"r2": 1.0}}, "must return one number"),
        ({"refit": "r2"}, "refit must be"),
        ({"error_score": "skip"}, "error_score must be"),
        ({"timeout": -1}, "timeout must be"),
        ({"cv": []}, "cv has no splits"),
        ({"param_distributions": {"b": [1, 2]}}, "Invalid parameter 'b'"),
        ({"param_distributions": [A, {"a": (1, 9)}]}, r"param_distributions\[1\]\['a'\] is"),
        ({"param_distributions": []}, "a dict or a list of dicts"),
    ],
)
def test_bad_options_are_refused_at_once(options, message, log):
    with pytest.raises((ValueError, TypeError), match=message):
        search(Probe(), A).set_params(**options).fit(ROWS, TARGET)
    assert len(log) <= 1


@pytest.mark.parametrize(("cv", "maxfev"), [(None, 40), (3, 40), (3, 20)])
def test_a_timeout_without_room_for_a_fit_leaves_only_the_refit(cv, maxfev, log):
    found = search(Probe(), A, cv=cv, maxfev=maxfev, timeout=1e-9)
    with pytest.warns(RuntimeWarning, match="no time for a fit"):
        found.fit(ROWS, TARGET)
    assert [own["a"] for own in log] == [found.best_params_["a"]]
    assert np.isnan([found.best_score_, found.best_score_stderr_]).all()
    assert found.cv_results_["n_fits"].tolist() == [0]


def test_a_grid_that_the_timeout_cuts_is_tried_all_over_and_warned_of(log, monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: len(log), perf_counter=time.perf_counter)
    for module in ("estimator", "search"):
        monkeypatch.setattr(f"pcgrad._tuning.search_cv.{module}.time", clock)
    found = search(Probe(), {"a": np.linspace(-2, 2, 40)}, cv=2, maxfev=80, timeout=20)
    with pytest.warns(RuntimeWarning, match="after 10 of 40 settings"):
        found.fit(ROWS, TARGET)
    assert np.ptp(found.cv_results_["param_a"]) > 2
